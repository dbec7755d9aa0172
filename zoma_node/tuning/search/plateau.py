"""An entry that narrow probes do not feel: is it rounded, or does it stand on a plateau?

A rounded entry is at a minimum if the value is higher further out on both sides. On a plateau, as where an
exponential has died out, it stays the same on one side at least, and nothing is known of a minimum.
"""

from typing import NamedTuple

import numpy as np

from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.search.task import Task

_DISTANCES = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4, 1.0, 4.0])  # in scales
VALUES = 2 * len(_DISTANCES)
_FELT_ROUNDINGS = 10


class Scan(NamedTuple):
    lowest: Vector  # the point
    value: float
    is_bracketed: bool  # by higher values or by bounds


def scan(task: Task, point: Vector, value: float, entry: int, scale: float, rounding: float) -> Scan:
    """Move the entry alone, by ever longer distances to either side."""
    region = task.region
    low, high = region.low[entry], region.high[entry]
    settings = region.rounded((point[entry] + scale * np.r_[-_DISTANCES, _DISTANCES]).clip(low, high))
    points = np.tile(point, (VALUES, 1))
    points[:, entry] = settings
    points = np.array([region.nearest(moved) for moved in points])
    values = task.objective.at(points)

    rises = (values > value + _FELT_ROUNDINGS * rounding).reshape(2, -1).any(1)
    reaches_bound = np.array([settings.min() <= low, settings.max() >= high])
    is_bracketed = bool((rises | reaches_bound).all() and rises.any())
    lowest = int(values.argmin())
    if values[lowest] < value - _FELT_ROUNDINGS * rounding:
        return Scan(points[lowest], float(values[lowest]), is_bracketed=False)
    return Scan(point, value, is_bracketed)
