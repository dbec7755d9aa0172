"""The saddle point of a quadratic model within the constraints. Finding it costs no value of the objective.

With the field F = (∇ₓJ, −∇ᵧJ) and its derivative M, the point solves the variational inequality of

    G(z) = F + (M + λI)(z − z₀)

in scaled units. The blocks of M are first shifted until the model is convex in x and concave in y, so there
is just one solution. It is found by Newton's method on Robinson's normal map (1992), G(Πv) + v − Πv, whose
zero v projects on the solution. That method may cycle among the faces if λ is small. It then follows the
solutions down from a greater λ.
"""

from dataclasses import dataclass

import numpy as np

from zoma_node.tuning.common import algebra
from zoma_node.tuning.common.algebra import Matrix, Vector, largest, norm, times
from zoma_node.tuning.search.region import Region

_MOST_NEWTON_STEPS = 12  # for one λ. A step ends on the solution as soon as it has the right face
_MOST_HALVINGS = 8  # of a Newton step that does not lower the map's norm
_SOLVED = 1e-11  # of the map's first norm
_ROUNDINGS = 64  # that the map may have at the solution
_PATH_RATIO = 4.0  # between one λ and the next
_LEAST_SHIFT = 1e-9  # of the model's size. A smaller negative curvature is an error of the differences
_SHIFT_RATIO = 4.0  # between one shift that is tried and the next


@dataclass(frozen=True)
class ModelGame:
    """Its numbers are in scaled units, and relative to the model's `size`."""

    region: Region
    center: Vector  # z₀
    units: Vector
    field: Vector
    derivative: Matrix
    size: float  # the greatest slope or curvature, as a change of J over one scale

    @classmethod
    def at(
        cls, region: Region, center: Vector, units: Vector, gradient: Vector, hessian: Matrix, dim_x: int
    ) -> "ModelGame":
        signed_units = units * signs(len(center), dim_x)
        field = signed_units * gradient
        derivative = signed_units[:, None] * hessian * units
        size = max(largest(field), largest(derivative)) or 1.0
        derivative /= size
        free = region.face(center, field).free
        for block in (slice(0, dim_x), slice(dim_x, None)):
            derivative[block, block] = _made_convex(derivative[block, block], free[block])
        return cls(region, center, units, field / size, derivative, size)

    def saddle_point(self, damping: float) -> Vector:
        """For λ = `damping`, in the objective's units. If that fails, for the least λ that works."""
        path = [damping / self.size]
        start = -self.field
        solution = self._zero_of_normal_map(path[0], start)
        if solution is None:
            while path[-1] < 1:
                path.append(_PATH_RATIO * path[-1])
            solution = start / (1 + path[-1])
            for relative_damping in reversed(path):
                nearer = self._zero_of_normal_map(relative_damping, solution)
                if nearer is None:
                    break
                solution = nearer
        return self.region.nearest(self.center + self.units * solution)

    def _zero_of_normal_map(self, damping: float, v: Vector) -> Vector | None:
        identity = np.eye(len(v))
        damped = self.derivative + damping * identity

        def normal_map(v: Vector) -> Vector:
            step = (self.region.project(self.center + self.units * v) - self.center) / self.units
            return self.field + times(damped, step) + v - step

        residual = normal_map(v)
        rounding = _ROUNDINGS * float(np.finfo(float).eps) * (1 + norm(self.center / self.units))
        goal = max(_SOLVED * norm(residual), rounding)
        for _ in range(_MOST_NEWTON_STEPS):
            if norm(residual) <= goal:
                return v
            projector = self.region.derivative_of_projection(self.center + self.units * v)
            inverse = algebra.inverse(algebra.product(damped, projector) + identity - projector)
            if inverse is None:
                return None
            correction = times(inverse, residual)
            for _ in range(_MOST_HALVINGS):
                if norm(normal_map(v - correction)) < norm(residual):
                    break
                correction /= 2
            v = v - correction
            residual = normal_map(v)
        return None


def signs(size: int, dim_x: int) -> Vector:
    """1 on the entries of x and −1 on those of y, which turns the gradient into the field."""
    return np.where(np.arange(size) < dim_x, 1.0, -1.0)


def _made_convex(block: Matrix, free: algebra.Mask) -> Matrix:
    """The block with enough added to its diagonal to make it positive semidefinite.

    The free entries get no more than they need among themselves, which keeps Newton's pace near a solution.
    """
    everywhere = np.ones(len(free), bool)
    for among, shifted in ((free, free), (everywhere, ~free), (everywhere, everywhere)):
        shift = _least_shift(block[np.ix_(among, among)], shifted[among])
        block = block + np.diag(shift * shifted)
    return block


def _least_shift(block: Matrix, shifted: algebra.Mask) -> float:
    """About the least that makes the block positive semidefinite, if added at those entries. Else 0."""
    shift = 0.0
    greatest_eigenvalue = len(block) * largest(block)  # a bound, by Gershgorin's theorem
    while algebra.cholesky(block + np.diag(_LEAST_SHIFT + shift * shifted)) is None:
        if not (shifted.any() and shift <= greatest_eigenvalue):
            return 0.0
        shift = max(_LEAST_SHIFT, _SHIFT_RATIO * shift)
    return shift
