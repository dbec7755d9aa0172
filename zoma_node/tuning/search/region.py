"""The points that a search may go to: those within the constraints that the run's precision can hold.

The projections are those of `method/constraints.py`, in float64 and in arithmetic that all hosts share. A
search also needs the face of the region on which a point lies, to move along that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zoma_node.method.constraints import Ball, Box, Constraint, Simplex, bounds_in, checked_vector
from zoma_node.tuning.common.algebra import Mask, Matrix, Vector, dot, norm

_ROUNDINGS = 16  # of the radius, within which a point counts as lying on a ball's surface


class Face(NamedTuple):
    """The directions in which a point can move while the constraints that hold it stay active."""

    free: Mask  # the entries that are not held at a bound
    normals: Sequence[Vector] = ()  # unit vectors, orthogonal to the face and to each other
    curvature: float = 0.0  # that a ball's surface adds to the objective's, along the face

    def tangent(self, vector: Vector) -> Vector:
        """The part of the vector that lies along the face."""
        along: Vector = vector * self.free
        for normal in self.normals:
            along -= dot(normal, along) * normal
        return along

    def projector(self) -> Matrix:
        """`tangent` as a matrix."""
        return np.array([self.tangent(axis) for axis in np.eye(len(self.free))])


@dataclass(frozen=True)
class _OnSimplex:
    span: slice

    def project(self, v: Vector) -> Vector:
        shifts = (np.sort(v)[::-1].cumsum() - 1) / np.arange(1, len(v) + 1)
        projected: Vector = np.maximum(v - shifts.max(), 0.0)
        return projected

    def face(self, point: Vector, gradient: Vector) -> Face:
        """An entry at 0 is held if its slope is above the mean slope of the free ones."""
        free = np.ones(len(point), bool)
        while True:
            held = free & (point <= 0) & (gradient > gradient[free].mean())
            if not held.any():
                return Face(free, [free / math.sqrt(free.sum())])
            free &= ~held

    def derivative(self, v: Vector) -> Matrix:
        free = self.project(v) > 0
        return Face(free, [free / math.sqrt(free.sum())]).projector()

    def gap(self, point: Vector, gradient: Vector) -> float:
        return dot(point, gradient - gradient.min())


@dataclass(frozen=True)
class _InBall:
    span: slice
    center: Vector
    radius: float
    eps: float

    def project(self, v: Vector) -> Vector:
        distance = norm(v - self.center)
        return v if distance <= self.radius else self.center + (v - self.center) * (self.radius / distance)

    def face(self, point: Vector, gradient: Vector) -> Face:
        free = np.ones(len(point), bool)
        offset = point - self.center
        rounding = _ROUNDINGS * self.eps * (self.radius + norm(self.center))
        if norm(offset) < self.radius - rounding or dot(gradient, offset) >= 0:
            return Face(free)
        outward = offset / norm(offset)
        return Face(free, [outward], curvature=-dot(gradient, outward) / self.radius)

    def derivative(self, v: Vector) -> Matrix:
        distance = norm(v - self.center)
        if distance <= self.radius:
            return np.eye(len(v))
        outward = (v - self.center) / distance
        return (np.eye(len(v)) - outward[:, None] * outward) * (self.radius / distance)

    def gap(self, point: Vector, gradient: Vector) -> float:
        return max(0.0, dot(point - self.center, gradient) + self.radius * norm(gradient))


class Region:
    def __init__(
        self, constraints: Sequence[Constraint | None], dims: Sequence[int], dtype: np.dtype[np.floating]
    ) -> None:
        """There is a constraint and a size for x, and likewise for y."""
        self._constraints = constraints
        self._dims = dims
        self._dtype = dtype
        self.eps = float(np.finfo(dtype).eps)
        size = sum(dims)
        self.low = np.full(size, -math.inf)
        self.high = np.full(size, math.inf)
        self.widths = np.full(size, math.inf)
        """How far each entry can range, under any kind of constraint. `low` and `high` are a box's alone."""
        self._coupled: list[_OnSimplex | _InBall] = []
        for constraint, span in zip(constraints, [slice(0, dims[0]), slice(dims[0], size)], strict=True):
            entries = span.stop - span.start
            if isinstance(constraint, Box):
                self.low[span], self.high[span] = bounds_in(constraint, entries, dtype)
                self.widths[span] = self.high[span] - self.low[span]
            elif isinstance(constraint, Simplex):
                self._coupled.append(_OnSimplex(span))
                self.widths[span] = 1.0
            elif isinstance(constraint, Ball):
                center = checked_vector(constraint.center, entries, "center").astype(float)
                self._coupled.append(_InBall(span, center, float(constraint.radius), self.eps))
                self.widths[span] = 2 * constraint.radius

    @property
    def is_box(self) -> bool:
        """Whether each entry is constrained by itself, if at all."""
        return not self._coupled

    def description(self) -> bytes:
        """Equal for equal regions."""
        kinds = [type(constraint).__name__ for constraint in self._constraints]
        centers = [block.center for block in self._coupled if isinstance(block, _InBall)]
        return (
            repr(kinds).encode()
            + np.concatenate([self.low, self.widths, self.high, *centers]).astype("<f8").tobytes()
        )

    def of_block(self, block: int) -> "Region":
        """That of x alone for 0, and of y alone for 1."""
        return Region([self._constraints[block], None], [self._dims[block], 0], self._dtype)

    @classmethod
    def everywhere(cls, size: int) -> "Region":
        return cls([None, None], [size, 0], np.dtype(np.float64))

    def rounded(self, points: Vector) -> Vector:
        """As the objective will get them, in the run's precision."""
        return points.astype(self._dtype).astype(float)

    def nearest(self, point: Vector) -> Vector:
        """The nearest point that a search may go to."""
        return self.rounded(self.project(point))

    def project(self, point: Vector) -> Vector:
        projected: Vector = np.minimum(np.maximum(point, self.low), self.high)
        for block in self._coupled:
            projected[block.span] = block.project(projected[block.span])
        return projected

    def derivative_of_projection(self, point: Vector) -> Matrix:
        derivative = np.diag(((self.low < point) & (point < self.high)).astype(float))
        for block in self._coupled:
            derivative[block.span, block.span] = block.derivative(point[block.span])
        return derivative

    def face(self, point: Vector, gradient: Vector, level: Mask | None = None) -> Face:
        """The face against which a step along −gradient presses the point.

        A bound does not hold the entries that are `level`, since their curvature may lead them away from it.
        """
        held = ((point <= self.low) & (gradient >= 0)) | ((point >= self.high) & (gradient <= 0))
        free = ~held if level is None else ~held | (level & (self.widths > 0))
        normals = []
        curvature = 0.0
        for block in self._coupled:
            in_block = block.face(point[block.span], gradient[block.span])
            free[block.span] = in_block.free
            curvature += in_block.curvature
            for normal in in_block.normals:
                normals.append(np.pad(normal, (block.span.start, len(point) - block.span.stop)))
        return Face(free, normals, curvature)

    def gap(self, point: Vector, gradient: Vector, scales: Vector) -> float:
        """The Frank-Wolfe gap: the most that a linear function with this gradient can fall from the point.

        An entry moves by one scale at most, or else anywhere in its ball or simplex.
        """
        room = np.where(gradient > 0, point - self.low, self.high - point)
        falls = np.abs(gradient) * np.minimum(room, scales)
        for block in self._coupled:
            falls[block.span] = 0.0
            falls[block.span.start] = block.gap(point[block.span], gradient[block.span])
        return float(falls.sum())

    def evened(self, by_entry: Vector) -> Vector:
        """With one number for all entries of a ball or a simplex, whose projections treat them alike."""
        evened = by_entry.copy()
        for block in self._coupled:
            evened[block.span] = by_entry[block.span].max()
        return evened
