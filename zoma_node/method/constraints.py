"""Constraint sets, and the projection Π on them. Each works along the last axis."""

import math
import numbers
import reprlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zoma_node.method.arrays import Array, Arrays
from zoma_node.method.pieces import LARGE, pieces

Projection = Callable[[Array], Array]


@dataclass(frozen=True)
class Simplex:
    """Entries that are not negative and sum to one."""

    def projection(self, arrays: Arrays, size: int) -> Projection:
        counts = arrays.put(np.arange(1, size + 1))

        def project(v: Array) -> Array:
            # The shift that sums to one is the greatest of those tried for the 1, 2, ... largest entries.
            shifts = (arrays.running_sums(arrays.sort_falling(v)) - 1) / counts
            return (v - arrays.xp.amax(shifts, -1)[..., None]).clip(0, None)

        return project


@dataclass(frozen=True)
class Box:
    """low ≤ entry ≤ high. Each bound is one number, or one for every entry."""

    low: ArrayLike = -math.inf
    high: ArrayLike = math.inf

    def projection(self, arrays: Arrays, size: int) -> Projection:
        low, high = entries(self.low, size, "low", -math.inf), entries(self.high, size, "high", math.inf)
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
        center, radius = arrays.put(entries(self.center, size, "center")), float(self.radius)

        def project(v: Array) -> Array:
            offset = v - center
            distance = arrays.row_norms(offset)
            inside = center + offset * (radius / distance.clip(radius, None))
            return arrays.xp.where(distance > radius, inside, v)

        def project_large(v: Array) -> Array:
            offset = v - center
            parts = (offset[piece] for piece in pieces(slice(0, size), arrays.piece))
            if (distance := math.sqrt(sum(float((part * part).sum()) for part in parts))) <= radius:
                return v
            offset *= radius / distance
            offset += center
            return offset

        return project if size < LARGE else project_large


Constraint = Simplex | Box | Ball


def entries(given: ArrayLike, size: int, name: str, unbounded: float | None = None) -> Array:
    """A vector of one number for all, or of `size`. Of the infinities, it takes `unbounded`."""
    try:
        vector = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given).ravel()
        if vector.dtype.kind != "f":
            vector = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {reprlib.repr(given)}. Give a number, or a vector of them.") from None
    if size and len(wrong := (infinite := vector[~np.isfinite(vector)])[infinite != unbounded]):
        raise ValueError(f"{name} holds {wrong[0]}. Give finite numbers.")
    if len(vector) not in (1, size):
        raise ValueError(
            f"{name} has {len(vector)} entries, but needs {size}. Give that many, or one for all."
        )
    return vector


def unconstrained(z: Array) -> Array:
    return z


def joint_projection(on_x: Projection | None, on_y: Projection | None, dim_x: int) -> Projection:
    """Π on z = (x, y), in place."""
    blocks = [(on, at) for on, at in ((on_x, np.s_[..., :dim_x]), (on_y, np.s_[..., dim_x:])) if on]

    def project(z: Array) -> Array:
        for on, at in blocks:
            z[at] = on(z[at])
        return z

    return project if blocks else unconstrained
