"""Constraint sets, and the Euclidean projection Π on them. Each projection works along the last axis."""

import math
import numbers
import reprlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.pieces import is_large, pieces

Projection = Callable[[Array], Array]


@dataclass(frozen=True)
class Simplex:
    """The set of vectors whose entries are not negative and sum to one."""

    def projection(self, arrays: Arrays, size: int) -> Projection:
        counts = arrays.put(np.arange(1, size + 1))

        def project(v: Array) -> Array:
            # Π(v) = max(v − shift, 0). For each k, find the shift at which the k largest entries sum to one.
            # The right shift is the greatest of those.
            shifts = (arrays.running_sums(arrays.sort_falling(v)) - 1) / counts
            return (v - arrays.xp.amax(shifts, -1)[..., None]).clip(0, None)

        return project


@dataclass(frozen=True)
class Box:
    """The set of vectors whose entries lie between `low` and `high`.

    Each bound is one number, or one for every entry. Either may be left out.
    """

    low: ArrayLike = -math.inf
    high: ArrayLike = math.inf

    def projection(self, arrays: Arrays, size: int) -> Projection:
        low = checked_vector(self.low, size, "low", allowed_infinity=-math.inf)
        high = checked_vector(self.high, size, "high", allowed_infinity=math.inf)
        if not (low <= high).all():
            raise ValueError("low is above high, so the box is empty. Swap them.")
        bounds = arrays.put(low), arrays.put(high)
        return lambda v: v.clip(*bounds)


@dataclass(frozen=True)
class Ball:
    """The set of vectors within `radius` of `center`, in the Euclidean norm.

    The centre is one number, or one for every entry.
    """

    radius: float = 1.0
    center: ArrayLike = 0.0

    def projection(self, arrays: Arrays, size: int) -> Projection:
        if not (isinstance(self.radius, numbers.Real) and 0 < self.radius < math.inf):
            raise ValueError(f"the radius is {self.radius!r}. Make it a positive, finite number.")
        center = arrays.put(checked_vector(self.center, size, "center"))
        radius = float(self.radius)

        def project(v: Array) -> Array:
            offset = v - center
            distance = arrays.row_norms(offset)
            on_the_surface = center + offset * (radius / distance.clip(radius, None))
            return arrays.xp.where(distance > radius, on_the_surface, v)

        def project_with_one_temporary(v: Array) -> Array:
            offset = v - center
            parts = (offset[piece] for piece in pieces(slice(0, size), arrays.piece))
            distance = math.sqrt(sum(float((part * part).sum()) for part in parts))
            if distance <= radius:
                return v
            offset *= radius / distance
            offset += center
            return offset

        return project_with_one_temporary if is_large(size) else project


Constraint = Simplex | Box | Ball


def bounds_in(box: Box, size: int, dtype: np.dtype[np.floating]) -> tuple[HostArray, HostArray]:
    """Its lower and upper bounds in that precision, rounded towards the inside. Either may be one number."""
    low = _rounded_up(checked_vector(box.low, size, "low", allowed_infinity=-math.inf), dtype)
    high = -_rounded_up(-checked_vector(box.high, size, "high", allowed_infinity=math.inf), dtype)
    return np.minimum(low, high), high  # they cross if the precision has no number between them


def _rounded_up(values: HostArray, dtype: np.dtype[np.floating]) -> HostArray:
    rounded = values.astype(dtype)
    return np.where(rounded < values, np.nextafter(rounded, dtype.type(math.inf)), rounded)


def checked_vector(given: object, size: int, name: str, allowed_infinity: float | None = None) -> HostArray:
    """The user's numbers as a vector of `size` entries, or of one that stands for all. Raises ValueError."""
    try:
        on_host = given.detach().cpu() if hasattr(given, "detach") else given
        vector = np.asarray(on_host).ravel()
        if vector.dtype.kind != "f":
            vector = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {reprlib.repr(given)}. Give a number, or a vector of them.") from None
    not_finite = vector[~np.isfinite(vector)]
    refused = not_finite[not_finite != allowed_infinity]
    if size and len(refused):
        raise ValueError(f"{name} holds {refused[0]}. Give finite numbers.")
    if len(vector) not in (1, size):
        raise ValueError(
            f"{name} has {len(vector)} entries, but needs {size}. Give that many, or one for all."
        )
    return vector


def unconstrained(z: Array) -> Array:
    return z


def joint_projection(on_x: Projection | None, on_y: Projection | None, dim_x: int) -> Projection:
    """Π on z = (x, y), from those on its blocks. It changes z in place, and returns it."""
    blocks = ((on_x, np.s_[..., :dim_x]), (on_y, np.s_[..., dim_x:]))
    constrained = [(project_block, block) for project_block, block in blocks if project_block]

    def project(z: Array) -> Array:
        for project_block, block in constrained:
            z[block] = project_block(z[block])
        return z

    return project if constrained else unconstrained
