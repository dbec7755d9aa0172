"""Constraint sets, and the projection Π on them. Each works along the last axis."""

import math
import numbers
import reprlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zoma_node.method.arrays import Arrays
from zoma_node.method.draws import Array

Projection = Callable[[Array], Array]


@dataclass(frozen=True)
class Simplex:
    """Entries that are not negative and sum to one."""

    def projection(self, arrays: Arrays, size: int) -> Projection:
        counts = arrays.put(np.arange(1, size + 1))

        def project(v: Array) -> Array:
            # The shift that sums to one is the greatest of those tried for the 1, 2, ... largest entries.
            shifts = (arrays.sort_falling(v).cumsum(-1) - 1) / counts
            return (v - arrays.xp.amax(shifts, -1)[..., None]).clip(0, None)

        return project


@dataclass(frozen=True)
class Box:
    """low ≤ entry ≤ high. Each bound is one number, or one for every entry."""

    low: ArrayLike = -math.inf
    high: ArrayLike = math.inf

    def projection(self, arrays: Arrays, size: int) -> Projection:
        low, high = spread(self.low, size, "low", -math.inf), spread(self.high, size, "high", math.inf)
        if not (low <= high).all():
            raise ValueError("low is above high, so the box is empty. Swap them.")
        low, high = arrays.put(low), arrays.put(high)
        return lambda v: v.clip(low, high)


@dataclass(frozen=True)
class Ball:
    """Points within `radius` of `center`, in the Euclidean norm."""

    radius: float = 1.0
    center: ArrayLike = 0.0

    def projection(self, arrays: Arrays, size: int) -> Projection:
        if not (isinstance(self.radius, numbers.Real) and 0 < self.radius < math.inf):
            raise ValueError(f"the radius is {self.radius!r}. Make it a positive, finite number.")
        center, radius = arrays.put(spread(self.center, size, "center")), float(self.radius)

        def project(v: Array) -> Array:
            offset = v - center
            distance = arrays.row_norms(offset)
            inside = center + offset * (radius / distance.clip(radius, None))
            return arrays.xp.where(distance > radius, inside, v)

        return project


Constraint = Simplex | Box | Ball


def spread(given: ArrayLike, size: int, name: str, unbounded: float | None = None) -> Array:
    """One number, or `size` of them, as a vector of that size. Of the infinities, it takes `unbounded`."""
    try:
        vector = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given, float).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {reprlib.repr(given)}. Give a number, or a vector of them.") from None
    if size and len(wrong := vector[~np.isfinite(vector) & (vector != unbounded)]):
        raise ValueError(f"{name} holds {wrong[0]}. Give finite numbers.")
    if len(vector) not in (1, size):
        raise ValueError(
            f"{name} has {len(vector)} entries, but needs {size}. Give that many, or one for all."
        )
    return np.broadcast_to(vector, size).copy()


def unconstrained(z: Array) -> Array:
    return z


def joint_projection(
    on_x: Projection | None, on_y: Projection | None, dim_x: int, arrays: Arrays
) -> Projection:
    """Π on z = (x, y)."""
    if on_x is None and on_y is None:
        return unconstrained

    def project(z: Array) -> Array:
        x, y = z[..., :dim_x], z[..., dim_x:]
        return arrays.xp.concatenate([on_x(x) if on_x else x, on_y(y) if on_y else y], axis=-1)

    return project
