"""What a run sets about a node's probes: which way is downhill, their weight, and a box to stay in."""

from collections.abc import Sequence
from typing import NamedTuple

from zoma_node.method.arrays import Array, Arrays
from zoma_node.method.constraints import Box, Constraint, bounds_in


class _BlockBounds(NamedTuple):
    block: slice
    low: Array  # one number for all entries, or one for each
    high: Array

    def within(self, span: slice) -> "_BlockBounds":
        """The bounds of the entries in that span of z, with the block counted from the span's start."""
        start = max(span.start, self.block.start)
        stop = max(start, min(span.stop, self.block.stop))
        part = slice(start - self.block.start, stop - self.block.start)
        low, high = (bound if len(bound) == 1 else bound[part] for bound in (self.low, self.high))
        return _BlockBounds(slice(start - span.start, stop - span.start), low, high)


class ProbeBox:
    """The boxes among the constraints on x and y."""

    def __init__(self, constraints: Sequence[Constraint | None], dims: Sequence[int], arrays: Arrays) -> None:
        self._bounds = []
        for constraint, start, size in zip(constraints, (0, dims[0]), dims, strict=True):
            if isinstance(constraint, Box):
                low, high = bounds_in(constraint, size, arrays.host_dtype)
                self._bounds.append(
                    _BlockBounds(slice(start, start + size), arrays.put(low), arrays.put(high))
                )

    @property
    def bounds_x(self) -> bool:
        return any(bounds.block.start == 0 for bounds in self._bounds)

    def clip_part(self, part: Array, span: slice) -> Array:
        """Move the entries in that span of a point, or of each row, into the box. This works in place."""
        for block, low, high in (bounds.within(span) for bounds in self._bounds):
            if block.stop > block.start:
                part[..., block] = part[..., block].clip(low, high)
        return part

    def clipped(self, points: Array) -> Array:
        return self.clip_part(points * 1, slice(0, points.shape[-1]))

    def holds(self, points: Array) -> bool:
        return not float(abs(self.clipped(points) - points).max())

    def inset(self, z: Array, margins: Sequence[float]) -> Array:
        """z, moved from the bounds by the margin of its block, or to the middle of a narrow box."""
        inset = z * 1
        for block, low, high in self._bounds:
            margin = ((high - low) / 2).clip(None, margins[block.start > 0])
            inset[block] = inset[block].clip(low + margin, high - margin)
        return inset


class Probing(NamedTuple):
    sign: float = 1.0  # −1 under `problem.maximize`. The method always minimises sign·Q over x
    box: ProbeBox | None = None
    weight: float = 1.0  # of this node's objective in the mean of all. The nodes' weights average 1

    @property
    def factor(self) -> float:
        """What the method multiplies the node's values by."""
        return self.sign * self.weight

    def inside(self, points: Array) -> Array:
        """The points, or their nearest ones in the box."""
        return self.box.clipped(points) if self.box else points

    def inset(self, z: Array, margins: Sequence[float]) -> Array:
        """A point near z whose probes no bound cuts short. A cut would look like curvature."""
        return self.box.inset(z, margins) if self.box else z


PLAIN = Probing()
