"""The Hessian by second differences. The change in J over hᵢeᵢ + hⱼeⱼ gives a mixed derivative."""

from typing import Literal

import numpy as np

from zoma_node.tuning.common.algebra import Mask, Matrix, Vector
from zoma_node.tuning.search.slopes import fitted_probes
from zoma_node.tuning.search.task import Task

Sides = Literal[1, 2]
"""On how many sides each pair of entries is probed. The error is then of the order h, or h²."""


def hessian_values(entries: int, sides: Sides) -> int:
    """The values that `hessian` takes for so many entries."""
    return 1 + 2 * entries + sides * entries * (entries - 1) // 2


def hessian(task: Task, point: Vector, probes: Vector, among: Mask, sides: Sides) -> Matrix | None:
    """Its rows and columns for the entries that are `among`, with zeros for the others.

    At a bound, it is measured one probe further inside. It is None if a value fails.
    """
    region = task.region
    probes = fitted_probes(task, probes) * among
    center = region.rounded(point.clip(region.low + probes, region.high - probes))
    probes = region.rounded(center + probes) - center
    (entries,) = np.nonzero(probes)
    axes = np.diag(probes)[entries]
    firsts, seconds = np.triu_indices(len(entries), 1)
    pairs = axes[firsts] + axes[seconds]
    points = center + np.vstack([np.zeros(len(point)), axes, -axes, *[pairs, -pairs][:sides]])
    values = task.objective.at(region.rounded(points.clip(region.low, region.high)))
    if not np.isfinite(values).all():
        return None

    on_axes, on_pairs = np.split(values[1:] - values[0], [2 * len(entries)])
    on_axes = on_axes.reshape(2, len(entries))
    differences = np.diag(on_axes.sum(0))
    mixed = on_pairs.reshape(sides, len(pairs)) - (on_axes[:, firsts] + on_axes[:, seconds])[:sides]
    differences[firsts, seconds] = differences[seconds, firsts] = mixed.mean(0)
    matrix = np.zeros((len(point), len(point)))
    matrix[np.ix_(entries, entries)] = differences / probes[entries] / probes[entries, None]
    return matrix
