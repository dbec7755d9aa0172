"""What the nodes measure at the end of a window. All lengths are in the entries' units."""

import functools
import math
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Blocks
from zoma_node.method.node_estimator import NodeEstimate
from zoma_node.method.sketch import length, sketch
from zoma_node.tuning.common.algebra import Matrix, Vector
from zoma_node.tuning.common.pooled import as_row, from_row, pooled
from zoma_node.tuning.curvature_rule import curvature
from zoma_node.tuning.curvature_rule.estimator import TunedGrace
from zoma_node.tuning.curvature_rule.window import Window

_SKETCH_SIZE = 64
COMPARISONS = 4  # samples of each node, on which a minimisation's result is compared with its start


class Measurement(NamedTuple):
    """Means over the nodes. A matrix has a sketch of each block, whose mean is that of the mean vector."""

    lost: float  # rounds, in all
    outliers: float
    worked: float  # the share of the nodes that could measure their curvature
    squared_curvatures: Vector  # without noise, the greatest of any node
    has_varied: float
    level: float  # the size of the values
    z_lengths: Vector
    move: Matrix  # in the window
    next_step: Matrix  # within the constraints
    scatter: Matrix  # of one estimate about another, or without noise the estimate itself
    own_moves: Vector  # the lengths of the nodes' own moves
    g_lengths: Vector
    earlier_g_length: float
    excess: float  # of the result's value over the start's
    excess_variance: float  # from sample to sample


def sketch_size(blocks: Blocks) -> int:
    return min(_SKETCH_SIZE, max(blocks.dim_x, blocks.dim_y))


def most_calls(grace: TunedGrace) -> int:
    return curvature.SLOPES * grace.calls_a_slope + 2 + (0 if grace.oracle.dim_y else 2 * COMPARISONS)


def measure(window: Window, result: Array) -> tuple[Matrix, Array]:
    """A row for each local node, which holds its `Measurement`, and each one's next `stiffest` direction."""
    pacing = window.pacing
    position = window.state.position
    direction = window.unscaled(window.g)
    next_step = window.stepper.step_sizes * direction + window.stepper.blocked(position, direction)
    vectors = _Vectors(
        position.z,
        pacing.stiffest,
        window.scaled(position.z - pacing.anchor.z),
        window.scaled(next_step),
        window.g,
        pacing.anchor.g,
        result,
        result if pacing.start is None else pacing.start,
    )
    answers, stiffest = zip(*window.ask(functools.partial(_measure_node, window), *vectors), strict=True)
    return np.array([as_row(answer) for answer in answers]), window.by_node(stiffest)


def pooled_now(window: Window) -> Measurement:
    greatest = ["squared_curvatures"] if window.traits.is_steady else []
    return _robust(
        window, pooled(window.nodes.pool, _of_local_nodes(window), greatest, turn=window.pacing.windows)
    )


def pooled_late(window: Window) -> Measurement:
    """Once their total has been begun. That has no maxima, so it is only for objectives with noise."""
    pool = window.nodes.pool
    means = pool.late_total(window.pacing.measurements) / pool.nodes
    return _robust(window, from_row(means, like=_zeros(window.blocks)))


def _of_local_nodes(window: Window) -> list[Measurement]:
    zeros = _zeros(window.blocks)
    return [from_row(row, like=zeros) for row in window.pacing.measurements]


def _zeros(blocks: Blocks) -> Measurement:
    """It gives each field its shape."""
    pair = np.zeros(2)
    sketches = np.zeros((2, sketch_size(blocks)))
    return Measurement(
        lost=0,
        outliers=0,
        worked=0,
        squared_curvatures=np.zeros(3),
        has_varied=0,
        level=0,
        z_lengths=pair,
        move=sketches,
        next_step=sketches,
        scatter=sketches,
        own_moves=pair,
        g_lengths=pair,
        earlier_g_length=0,
        excess=0,
        excess_variance=0,
    )


class _Vectors(NamedTuple):
    z: Array
    stiffest: Array
    move: Array
    next_step: Array
    g: Array
    earlier_g: Array
    result: Array
    start: Array


def _measure_node(
    window: Window, grace: TunedGrace, estimate: NodeEstimate, *arrays: Array
) -> tuple[Measurement, HostArray]:
    node = _Vectors(*arrays)
    traits = window.traits
    earlier = _reused_measurement(window, grace)
    found = None
    if not earlier:
        came = node.move if window.steps.any() else node.g
        found = curvature.measure(window, grace, node.z, node.stiffest, came)
    scatter = node.g * 0
    if found:
        scatter = found.slope if traits.is_steady else found.slope - node.g
    value = grace.trials.value(node.z, window.first_key)
    has_varied = traits.is_steady and traits.differs(
        value, grace.trials.value(node.z, window.first_key + 1), window.eps
    )
    excesses = np.zeros(1) if window.pacing.start is None else _excesses(window, grace, node)
    measurement = Measurement(
        lost=estimate.failures.lost,
        outliers=estimate.grace.outliers,
        worked=bool(found),
        squared_curvatures=found.squares if found else np.zeros(3),
        has_varied=has_varied,
        level=traits.level if math.isnan(value) else abs(value),
        z_lengths=window.lengths(window.scaled(node.z)),
        move=_sketches(window.blocks, node.move),
        next_step=_sketches(window.blocks, node.next_step),
        scatter=_sketches(window.blocks, scatter),
        own_moves=window.lengths(node.move),
        g_lengths=window.lengths(node.g),
        earlier_g_length=length(window.blocks.arrays.get(node.earlier_g)),
        excess=float(excesses.mean()),
        excess_variance=float(excesses.var()),
    )
    if earlier:
        measurement = measurement._replace(
            worked=earlier.worked, squared_curvatures=earlier.squared_curvatures, scatter=earlier.scatter
        )
    return measurement, found.stiffest if found else window.blocks.arrays.get(node.stiffest)


def _reused_measurement(window: Window, grace: TunedGrace) -> Measurement | None:
    """The node's last measurement, if the node is slow and need not measure its curvature in this window."""
    pacing = window.pacing
    is_its_turn = pacing.windows % grace.windows_a_measurement == 0 or pacing.began == pacing.reset_at
    if is_its_turn or not len(pacing.measurements):
        return None
    row = [estimator.grace for estimator in window.nodes.estimators].index(grace)
    return from_row(pacing.measurements[row], like=_zeros(window.blocks))


def _excesses(window: Window, grace: TunedGrace, node: _Vectors) -> Vector:
    """On each of a few samples. One that fails counts as 0."""
    keys = range(window.first_key, window.first_key + (1 if window.traits.is_steady else COMPARISONS))
    excesses = [grace.trials.value(node.result, key) - grace.trials.value(node.start, key) for key in keys]
    known: Vector = np.nan_to_num(np.array(excesses))
    return known


def _robust(window: Window, mean: Measurement) -> Measurement:
    """Where there are outliers, the median over the nodes sets the steps, so that one of them does not."""
    if not (mean.outliers or window.pacing.has_outliers):
        return mean
    pool = window.nodes.pool
    answers = _of_local_nodes(window)
    rows = [
        np.r_[answer.squared_curvatures, answer.level, np.square(answer.scatter).sum(1)] for answer in answers
    ]
    medians = np.sort(pool.gathered(rows), axis=0)[(pool.nodes - 1) // 2]
    squared_curvatures, (level,), squared_scatters = np.split(medians, [3, 4])
    scatter = np.zeros_like(mean.scatter)
    scatter[:, 0] = np.sqrt(squared_scatters / pool.nodes)  # the nodes' noises are independent
    return mean._replace(
        worked=float(mean.worked > 0.5), squared_curvatures=squared_curvatures, level=level, scatter=scatter
    )


def _sketches(blocks: Blocks, vector: Array) -> Matrix:
    size = sketch_size(blocks)
    parts = (sketch(part, size) for part in blocks.split(blocks.arrays.get(vector)))
    return np.array([np.pad(part, (0, size - len(part))) for part in parts])


def block_lengths(sketches: Matrix) -> Vector:
    return np.array([length(row) for row in sketches])
