"""How precise the values are, and how long a probe must be for that.

An objective that runs a solver, or prints few digits, has an error far above that of floating point, though
a point always gives the same value. ECnoise measures it (Moré and Wild, 2011): along a short line, high
differences of a smooth function vanish, and what remains of them is that error.
"""

import math
from typing import NamedTuple

import numpy as np

from zoma_node.tuning.common.algebra import Vector, fourth_root
from zoma_node.tuning.search.task import Task

LINE_VALUES = 9
_GAP = 8  # spacings between the point and the line. A descent often ends on a kink, which is no error
_ORDER = 4  # of the differences, which then cancel any cubic
_VARIANCE_OF_DIFFERENCE = math.comb(2 * _ORDER, _ORDER)  # in units of a value's
_WORST_PRECISION = 1e-5  # that probes are widened for. They are then a twentieth of an entry's scale
_MOST_ROUNDINGS = 1e4  # that a second difference need stand above the error
_LEAST_PROBE = 1e3  # roundings of the entry's scale


class Precision(NamedTuple):
    error: float  # of a value
    relative: float  # the same, as a share of the value
    eps: float  # of an entry

    @classmethod
    def of(cls, value: float, sensitivity: float, measured_error: float, eps: float) -> "Precision":
        """`sensitivity` is Σ|gⱼxⱼ|, which tells what the rounding of the entries does to the value."""
        relative = min(measured_error / abs(value), _WORST_PRECISION) if value else 0.0
        return cls(max(measured_error, eps * (abs(value) + sensitivity)), max(relative, eps), eps)

    def probes(self, scales: Vector, curvature: Vector) -> Vector:
        """Just long enough for the curvature to show, since longer ones spoil the gradient.

        Where it is not known, they have the length that suits second differences of a well-scaled function.
        """
        longest = fourth_root(self.relative) * scales
        # With few digits, the error of long probes matters sooner.
        roundings = min(_MOST_ROUNDINGS, 1 / fourth_root(self.relative))
        felt = np.sqrt(roundings * self.error / np.where(curvature, np.abs(curvature), 1.0))
        lengths = np.where(curvature, np.minimum(felt, longest), longest)
        return np.maximum(lengths, _LEAST_PROBE * self.eps * scales)


def measured_error(task: Task, point: Vector, spacing: Vector) -> float | None:
    """The standard deviation of the values' error near the point, or 0 if a value fails there.

    It is None if most of the values are equal, so that the spacing was too narrow to tell.
    """
    region = task.region
    room_above = region.high - point
    room_below = point - region.low
    distances = _GAP + np.arange(LINE_VALUES)
    step = np.minimum(spacing, np.maximum(room_above, room_below) / distances[-1])
    is_cramped = np.minimum(room_above, room_below) < distances[-1] * step
    inward = np.where(room_above < room_below, -1.0, 1.0)
    step *= np.where(is_cramped, inward, task.stream().signs(1, len(point))[0])
    values = task.objective.at(
        region.rounded((point + distances[:, None] * step).clip(region.low, region.high))
    )
    if not np.isfinite(values).all():
        return 0.0
    if 2 * np.count_nonzero(np.diff(values)) < LINE_VALUES:
        return None
    # A kink spoils only some of the differences, so the second least of them stands for all.
    return float(np.sort(np.abs(np.diff(values, _ORDER)))[1]) / math.sqrt(_VARIANCE_OF_DIFFERENCE)
