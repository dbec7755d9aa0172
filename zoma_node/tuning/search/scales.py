"""The scale of each entry: by how much it may be expected to change. All lengths are measured in these units.

The user's `scale_x` and `scale_y` come first. Otherwise a scale is the entry's size, at the start or now,
whichever is greater, as in Dennis and Schnabel (1983, section 7.1). A box corrects that guess, and so does
the curvature once it is measured.
"""

from dataclasses import dataclass, replace

import numpy as np

from zoma_node.tuning.common.algebra import Mask, Vector
from zoma_node.tuning.search.region import Region
from zoma_node.tuning.search.slopes import Slopes

_FORMAL_WIDTH = 1e4  # times an entry's size. Bounds that wide stand for infinity, and say nothing
_LEAST_SHARE = 0.1  # of a box's width, for a scale. A start near 0 in a wide box is no hint
_GREATEST_SHARE = 0.5
_RAISE = 100.0  # for the scale of an entry whose curvature does not show
_FAR_SMALLER = 1e-4  # the curvature lowers a guessed scale only if it is that far off
_BLIND_SPREAD = 0.5
_HINTED_SPREAD = 0.25  # so that hardly any point has an entry of the other sign
_FINEST = 1e-4  # of its scale: an entry below that is resolved as if it were that large


@dataclass
class Scales:
    typical: Vector
    is_given: Mask  # by the user
    is_guessed: Mask  # as 1, since neither the start nor a bound says anything

    @classmethod
    def from_start(cls, start: Vector, region: Region, given: Vector) -> "Scales":
        """`given` is 0 where the user has set no scale."""
        sizes = np.where(start, np.abs(start), 1.0)
        is_bounded = (region.widths > 0) & (region.widths < _FORMAL_WIDTH * np.maximum(sizes, 1.0))
        in_bounds = np.abs(start).clip(_LEAST_SHARE * region.widths, _GREATEST_SHARE * region.widths)
        typical = np.where(given, given, np.where(is_bounded, in_bounds, sizes))
        return cls(typical, is_given=given > 0, is_guessed=(start == 0) & ~is_bounded & (given == 0))

    def at(self, point: Vector, region: Region) -> Vector:
        sizes = np.minimum(np.abs(point), _GREATEST_SHARE * region.widths)
        return region.evened(np.where(self.is_given, self.typical, np.maximum(self.typical, sizes)))

    def copy(self) -> "Scales":
        return replace(self)  # its arrays are never changed in place

    def first_spread(self) -> Vector:
        """The standard deviations for a first population. A start is a better hint than 0, and gets less."""
        return self.typical * np.where(self.is_guessed | self.is_given, _BLIND_SPREAD, _HINTED_SPREAD)

    def resolution(self, point: Vector, region: Region) -> Vector:
        """The units in which a move counts as small. An entry may end far below its scale."""
        scales = self.at(point, region)
        return np.abs(point).clip(_FINEST * scales, scales)

    def lower_by_curvature(self, slopes: Slopes, value: float) -> None:
        """Correct the guesses that were far too large. An entry that starts at 0 may belong at 1e-9."""
        curvature = np.where(slopes.curvature, np.abs(slopes.curvature), 1.0)
        # The distance over which the entry's parabola rises by the value, or that to its lowest point.
        lengths = np.maximum(np.sqrt(abs(value) / curvature), np.abs(slopes.gradient) / curvature)
        is_far_smaller = (slopes.curvature != 0) & (lengths > 0) & (lengths < _FAR_SMALLER)
        self.typical = np.where(self.is_guessed & is_far_smaller, lengths, self.typical)
        self.is_guessed = self.is_guessed & (slopes.curvature == 0)

    def raise_unfelt(self, unfelt: Mask, region: Region) -> bool:
        """Raise the small scales of entries whose curvature is `unfelt`, and say if there were any.

        A start of 1e-8 may well stand for 0.
        """
        ceiling = np.where(np.isfinite(region.widths), 0.0, 1.0)
        is_raised = unfelt & (self.typical < ceiling) & ~self.is_given
        self.typical = np.where(is_raised, np.minimum(_RAISE * self.typical, ceiling), self.typical)
        return bool(is_raised.any())
