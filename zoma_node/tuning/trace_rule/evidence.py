"""Pooling what the nodes have seen in a window, and what it says about the run's progress."""

import math
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.findings import Findings
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.tuning.common.algebra import Matrix, Vector, dot
from zoma_node.tuning.common.pooled import as_row, from_row, pooled
from zoma_node.tuning.trace_rule import share
from zoma_node.tuning.trace_rule.probes import Measurement, Plan, Sums
from zoma_node.tuning.trace_rule.state import Curvature, Gains, TraceTuning
from zoma_node.tuning.trace_rule.steps import Circumstances

_RECENT_DIRECTIONS = 50  # of all nodes, that the running mean of the slopes covers
_FEWEST_RECENT_ROUNDS = 4
_CLEAR = 2.5  # standard errors of a change since the start
_NOTABLE_RISE = 0.02  # of the values. The noise of a run that starts at its solution adds less
_STILL_GAINING = 0.1  # of the whole fall, for the late gain. A steady fall has 0.5
_UNCHANGED = 1e-4  # of the values, for a change that has no error, as with one sample


class _Changes(NamedTuple):
    """Sums over the watched samples that have worked at both times."""

    samples: float
    total: float
    squares: float

    @classmethod
    def between(cls, before: Vector, after: Vector) -> "_Changes":
        changes = after[: len(before)] - before
        changes = changes[np.isfinite(changes)]
        return cls(len(changes), float(changes.sum()), dot(changes, changes))

    @property
    def mean(self) -> float:
        return self.total / self.samples if self.samples else math.nan

    def standard_error(self, node_count: int) -> float:
        """These are means over so many nodes."""
        count = self.samples * node_count
        if count <= 1:
            return math.inf
        return math.sqrt(max(0.0, self.squares / self.samples - self.mean * self.mean) / (count - 1))


class _Answer(NamedTuple):
    """One node's. The first holds its `Sums`, and the last two are `_Changes`."""

    sums: Vector
    squared_slopes: Vector
    summed_slopes: float
    in_window: Vector
    since_start: Vector


class Found(NamedTuple):
    """Means over all nodes, except for `watched`."""

    sums: Sums
    curvature: Curvature
    squared_slopes: Vector
    summed_slopes: float
    gain: float  # of x, in the window
    rise: float  # since the start
    rise_error: float
    watched: Matrix  # a row for each local node


def note_slopes(tuning: TraceTuning, nodes: LocalNodes, directions: int) -> None:
    """After each round, which has so many `directions`. It takes no call and no message."""
    remembered = max(_FEWEST_RECENT_ROUNDS, _RECENT_DIRECTIONS / directions)
    for row, estimator in enumerate(nodes.estimators):
        tempering = estimator.grace.differences.tempering
        steepness = tempering.take_steepness() if tempering else None
        if steepness:
            tuning.slope_rounds[row] = min(remembered, tuning.slope_rounds[row] + 1)
            tuning.recent_slopes[row] += (
                steepness.by_block - tuning.recent_slopes[row]
            ) / tuning.slope_rounds[row]
            tuning.summed_slopes[row] += steepness.weighted
        elif (
            estimator.grace.work.of_node < 1
        ):  # it has rested, and its last estimate has stood for this round
            tuning.summed_slopes[row] += tuning.recent_slopes[row, 0]


def gathered(tuning: TraceTuning, plan: Plan, nodes: LocalNodes, z: Array) -> Found:
    """Have every node measure, and pool the outcome."""
    by_node = nodes.ask(
        lambda estimator, z, y: Measurement(estimator.grace, z, plan).take(y), z, tuning.earlier_y
    )
    gains = tuning.gains
    answers = [
        _Answer(
            as_row(taken.sums),
            tuning.recent_slopes[row],
            tuning.summed_slopes[row],
            in_window=np.array(_Changes.between(gains.values[row], taken.at_earlier_y)),
            since_start=np.array(_Changes.between(gains.first_values[row], taken.watched)),
        )
        for row, taken in enumerate(by_node)
    ]
    answer = pooled(nodes.pool, answers)
    sums = from_row(answer.sums, like=by_node[0].sums)
    since_start = _Changes(*answer.since_start.tolist())
    count = sums.trials or 1.0
    curvature = Curvature(
        sums.traces / count,
        sums.squared_traces / count,
        sums.squared_coupling / count,
        trials=sums.trials * nodes.pool.nodes,
    )
    return Found(
        sums,
        curvature,
        answer.squared_slopes,
        answer.summed_slopes,
        gain=-_Changes(*answer.in_window.tolist()).mean,
        rise=since_start.mean,
        rise_error=since_start.standard_error(nodes.pool.nodes),
        watched=np.array([taken.watched for taken in by_node]),
    )


def note_gains(gains: Gains, found: Found, step_x: float, rounds: int, now: Circumstances) -> None:
    """For a window of so many rounds with that step."""
    gains.first_level = gains.first_level or found.sums.level
    first_order_gain = float(step_x * found.summed_slopes)
    if first_order_gain and math.isfinite(found.gain):
        gains.late_gain = gains.late_gain * (1 - rounds / now.rounds) + found.gain
        noise_share = float(step_x * now.curvature.sizes[0]) / (2 * now.directions)
        share.note_gain(gains, found.gain, first_order_gain, noise_share, rounds)


def begin_window(tuning: TraceTuning, found: Found) -> None:
    if not tuning.gains.watched:
        tuning.gains.first_values = found.watched
    tuning.gains.values = found.watched
    tuning.pooled_slopes = found.squared_slopes
    tuning.typical_slopes = tuning.recent_slopes[:, 0].copy()
    tuning.summed_slopes = np.zeros_like(tuning.summed_slopes)


def findings(gains: Gains) -> Findings:
    """The records' values are of other samples each time, and so show much less. A game notes no rise."""
    if gains.rise > max(_CLEAR * gains.rise_error, _NOTABLE_RISE * gains.first_level):
        return Findings("trace", obstacle="above start")
    has_fallen = -gains.rise > max(gains.rise_error, _UNCHANGED * gains.first_level)
    return Findings("trace", is_gaining=has_fallen and gains.late_gain > -_STILL_GAINING * gains.rise)
