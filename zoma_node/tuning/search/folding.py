"""A box as a smooth map from all of space, so that a method without constraints stays inside it.

The map is the identity in the middle of the box, a parabola near each bound, and is mirrored beyond. A
minimum at a bound thereby becomes a smooth minimum like any other. It is that of Hansen's `BoundTransform`.
Entries whose two bounds are equal are left out of that space, since they would look like a plateau.
"""

from dataclasses import dataclass

import numpy as np

from zoma_node.tuning.common.algebra import Indices, Matrix, Vector
from zoma_node.tuning.search.region import Region
from zoma_node.tuning.search.task import MeanObjective

_MARGIN = 0.2  # in scales: the distance from a bound at which the parabola begins
_MOST_MARGIN = 0.25  # of the box's width


@dataclass
class Folding:
    corner: Vector  # of the box, which has the fixed entries
    entries: Indices  # the others, to which the rest belongs
    low: Vector
    high: Vector
    margins: Vector

    @classmethod
    def of(cls, region: Region, scales: Vector) -> "Folding":
        margins = np.minimum(_MARGIN * scales, _MOST_MARGIN * region.widths)
        entries = np.flatnonzero(region.widths)
        return cls(region.low, entries, region.low[entries], region.high[entries], margins[entries])

    def spread_out(self, values: Vector, others: Vector | float = 0.0) -> Vector:
        """From a number for each of the `entries` to one for every entry of the box."""
        whole = np.full((*values.shape[:-1], len(self.corner)), others)
        whole[..., self.entries] = values
        return whole

    def folded(self, points: Vector) -> Vector:
        """The points of the box that these stand for."""
        first = self.low - self.margins
        last = self.high + self.margins
        is_two_sided = np.isfinite(last - first)
        period = np.where(is_two_sided, 2 * (last - first), 1.0)
        is_far = is_two_sided & ((points < first) | (points > last))
        points = np.where(is_far, first + np.mod(points - np.where(is_two_sided, first, 0.0), period), points)
        from_first = np.abs(points - first)
        from_last = np.abs(points - last)
        mirrored = np.where(
            points < first, first + from_first, np.where(points > last, last - from_last, points)
        )
        from_first = mirrored - first
        from_last = last - mirrored
        near_low = self.low + from_first * from_first / (4 * self.margins)
        near_high = self.high - from_last * from_last / (4 * self.margins)
        inside = np.where(from_first < 2 * self.margins, near_low, mirrored)
        inside = np.where(from_last < 2 * self.margins, near_high, inside)
        return self.spread_out(inside.clip(self.low, self.high), self.corner)

    def unfolded(self, point: Vector) -> Vector:
        """A point that stands for this one of the box."""
        point = point[self.entries]
        above = point - self.low
        below = self.high - point
        near_low = self.low - self.margins + 2 * np.sqrt(self.margins * above)
        near_high = self.high + self.margins - 2 * np.sqrt(self.margins * below)
        return np.where(above < self.margins, near_low, np.where(below < self.margins, near_high, point))


@dataclass(frozen=True)
class Folded:
    """J at the folded points."""

    inner: MeanObjective
    folding: Folding
    region: Region

    def at(self, points: Matrix) -> Vector:
        return self.inner.at(self.region.rounded(self.folding.folded(points)))

    def along_axes(self, point: Vector, entries: Indices, settings: Vector) -> Vector:
        raise NotImplementedError("the methods for noise ask for whole points")
