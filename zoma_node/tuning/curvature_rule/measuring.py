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
from zoma_node.tuning.common.pooled import pooled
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


def measure(window: Window, result: Array) -> tuple[Measurement, Array]:
    """The pooled measurement, and each node's next `stiffest` direction."""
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
    greatest = ["squared_curvatures"] if window.traits.is_steady else []
    found = pooled(window.nodes.pool, answers, greatest)
    return _with_medians(
        window, found, answers
    ) if found.outliers or pacing.has_outliers else found, window.by_node(stiffest)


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
    found = curvature.measure(
        window, grace, node.z, node.stiffest, node.move if window.steps.any() else node.g
    )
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
    return measurement, found.stiffest if found else window.blocks.arrays.get(node.stiffest)


def _excesses(window: Window, grace: TunedGrace, node: _Vectors) -> Vector:
    """On each of a few samples. One that fails counts as 0."""
    keys = range(window.first_key, window.first_key + (1 if window.traits.is_steady else COMPARISONS))
    excesses = [grace.trials.value(node.result, key) - grace.trials.value(node.start, key) for key in keys]
    known: Vector = np.nan_to_num(np.array(excesses))
    return known


def _with_medians(window: Window, mean: Measurement, answers: tuple[Measurement, ...]) -> Measurement:
    """With the median over the nodes for what sets the steps, so that an outlier on one does not."""
    pool = window.nodes.pool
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
