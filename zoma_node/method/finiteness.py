"""Values that are not finite, and how they are found on a device without waiting for each."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Arrays
from zoma_node.method.directions import Combination
from zoma_node.method.draws import Array


class Evaluation(NamedTuple):
    values: Array
    samples: Array


Unchecked = list[Evaluation]


class NotFinite(ObjectiveError):
    """The objective returned NaN or an infinity."""


def not_finite(value: float, x: Array) -> NotFinite:
    return NotFinite(
        f"the objective returned {'NaN' if math.isnan(value) else value}, with entries of x up to "
        f"{float(abs(x).max()):.3g}. Make it finite there (probes may lie just outside a constraint), "
        "or if the run is diverging, set `step_x: auto` or lower step_x and step_y."
    )


def all_finite(unchecked: Unchecked, arrays: Arrays) -> Array:
    """A truth value that is still on the device."""
    return arrays.xp.isfinite(arrays.xp.concatenate([evaluation.values for evaluation in unchecked])).all()


def zero_unless(is_finite: Array, estimate: Array, arrays: Arrays) -> Array:
    """The estimate of values that `is_finite` is about, without a wait for that."""
    if not isinstance(estimate, Combination):
        return arrays.xp.where(is_finite, estimate, 0.0)
    numbers = estimate.numbers  # they are on the host already, and show a bad value by themselves
    return estimate if np.isfinite(numbers).all() else replace(estimate, numbers=np.zeros_like(numbers))
