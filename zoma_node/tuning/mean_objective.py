"""The mean of the nodes' objectives, as a search sees it in one round.

Each node evaluates the same points, and one pass over the tree adds up the values. Three more numbers go
along: a checksum of the points in two signs, by which nodes that are out of step notice it, and a flag.

A value that fails is infinite, and the search turns back from that point. But the fault may be the sample's,
or may last. So the node also tries the sample at the start, where the objective once worked. If it fails
there too, `problem.on_failure` decides: the run stops, or the node takes another sample.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from zoma_node import log
from zoma_node.errors import RunError
from zoma_node.method.arrays import Array
from zoma_node.method.failures import Failures
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.node_estimator import NodeEstimator
from zoma_node.method.trials import Outcome
from zoma_node.tuning.common.algebra import Indices, Matrix, Vector
from zoma_node.tuning.common.checksum import checksum_of
from zoma_node.tuning.own_figures import OwnFigures

Samples = Literal["any one", "all rows", "fresh"]
"""What a value is taken on: any sample, since all agree; every row of the shard; or the round's sample."""

KEYS_A_ROUND = 64  # of samples, that a round may use
_SAMPLES_A_ROUND = 4  # that a node tries under `on_failure: skip`
_OUT_OF_STEP = (
    "the nodes have chosen different points to evaluate, which `step_x: auto` cannot mend. Run the same "
    "ZOMA and experiment on every node, and check their memory and checkpoints."
)

PointRows = Callable[[slice], Matrix]
"""Writes out those of a batch of points. A whole batch may be too large to hold."""


@dataclass
class Sampling:
    """How the nodes ask for values."""

    samples: Samples
    start: Vector  # where the objective has worked
    key: int  # of a sample that has worked there
    most_rows: int = 1  # that a value takes on any node
    asks_singly: bool = False  # a batched call has failed as a whole, which hides the point that caused it
    has_failed: bool = False
    pools: int = 0  # so far, which take turns with the trees
    own_figures: OwnFigures | None = None  # unless an older release began the search


def most_calls_for(calls: int, skips: bool) -> int:
    """A bound on one node's calls in a round that needs so many if none fails."""
    on_one_sample = calls + 1  # after a failure, the sample is also tried at the start
    second_tries = calls
    return _SAMPLES_A_ROUND * on_one_sample + second_tries if skips else on_one_sample


class PooledObjective:
    def __init__(self, nodes: LocalNodes, sampling: Sampling, failures: list[Failures], done: int) -> None:
        """For the round after which `done` are complete. It changes `sampling` and the `failures`."""
        self._nodes = nodes
        self._sampling = sampling
        self._askers = [
            _Asker(estimator, sampling, node_failures, first_key=done * KEYS_A_ROUND)
            for estimator, node_failures in zip(nodes.estimators, failures, strict=True)
        ]

    @property
    def failures(self) -> list[Failures]:
        return [asker.failures for asker in self._askers]

    def at(self, points: Matrix) -> Vector:
        means, by_node = self._pooled(len(points), points.__getitem__, [points])
        if self._sampling.own_figures:
            worked = np.isfinite(means)
            self._sampling.own_figures.note_points(points[worked], by_node[worked])
        return means

    def along_axes(self, point: Vector, entries: Indices, settings: Vector) -> Vector:
        def rows(part: slice) -> Matrix:
            points = np.tile(point, (len(entries[part]), 1))
            points[np.arange(len(points)), entries[part]] = settings[part]
            return points

        means, by_node = self._pooled(len(entries), rows, [point, settings])
        if self._sampling.own_figures:
            self._sampling.own_figures.note_probes(point, entries, settings, by_node)
        return means

    def on_fresh_sample(self, point: Vector) -> float:
        """The value on samples that are new to the nodes. It is NaN if one of them has skipped its own."""
        values = []
        for index, asker in enumerate(self._askers):
            with self._nodes.inside(index):
                values.append(np.array([asker.on_fresh_sample(point)]))
        return float(self._total(values)[0]) / self._nodes.pool.nodes

    def _pooled(self, count: int, rows: PointRows, defining: list[Vector]) -> tuple[Vector, Matrix]:
        """The mean value at each point, and the local nodes' own, with a row for each point."""
        if not count:
            return np.zeros(0), np.zeros((0, len(self._askers)))
        checksum = checksum_of(*defining)
        answers = []
        for index, asker in enumerate(self._askers):
            with self._nodes.inside(index):
                values = asker.values(count, rows)
            answers.append(np.r_[values, checksum, -checksum, asker.has_lost_batch])
        totals, (highest, negated_lowest, has_lost_batch) = np.split(self._total(answers, maxima=3), [count])
        if highest != -negated_lowest:
            raise RunError(_OUT_OF_STEP)
        self._sampling.asks_singly |= bool(has_lost_batch)
        means = np.where(np.isfinite(totals), totals / self._nodes.pool.nodes, math.inf)
        return means, np.array(answers)[:, :count].T

    def _total(self, rows: list[Vector], maxima: int = 0) -> Vector:
        self._sampling.pools += 1
        return self._nodes.pool.total(rows, maxima, turn=self._sampling.pools)


class _Asker:
    """One node's values in one round."""

    def __init__(
        self, estimator: NodeEstimator, sampling: Sampling, failures: Failures, first_key: int
    ) -> None:
        self.failures = failures
        self.has_lost_batch = False
        self._estimator = estimator
        self._trials = estimator.grace.trials
        self._arrays = estimator.oracle.arrays
        self._sampling = sampling
        self._keys: Iterator[int] = iter(range(first_key, first_key + KEYS_A_ROUND))
        self._spare_samples = _SAMPLES_A_ROUND - 1
        # Under `skip`, a sample that has worked may still fail in places, so each round has its own.
        is_fresh = sampling.samples == "fresh" or estimator.policy.skips
        self._key = next(self._keys) if is_fresh else sampling.key
        self._is_sample_sound = False

    def values(self, count: int, rows: PointRows) -> Vector:
        outcomes = self._ask(count, rows)
        while _failed(outcomes) and self._replace_unsound_sample():
            outcomes = self._ask(count, rows)
        failed = _failed(outcomes)
        if failed and self._estimator.policy.skips:
            self._ask_again(outcomes, failed, rows)
        if len(failed) < count:
            self.failures = self.failures.after_good_sample()
        return np.array([self._as_value(outcome) for outcome in outcomes])

    def on_fresh_sample(self, point: Vector) -> float:
        sample = self._trials.samples(next(self._keys), 1)
        (outcome,) = self._trials.outcomes(self._arrays.put(point[None]), sample)
        if isinstance(outcome, float):
            return outcome
        self.failures = self._estimator.policy.after_failed_sample(self.failures, sample, outcome)
        return math.nan

    def _replace_unsound_sample(self) -> bool:
        """Try the sample at the start, take another if it fails there too, and say whether it did."""
        if self._is_sample_sound:
            return False
        sample = self._trials.samples(self._key, 1)
        (outcome,) = self._trials.outcomes(self._arrays.put(self._sampling.start[None]), sample)
        if not isinstance(outcome, float):
            self.failures = self._estimator.policy.after_failed_sample(self.failures, sample, outcome)
        if isinstance(outcome, float) or not self._spare_samples:
            self._is_sample_sound = True
            return False
        self._spare_samples -= 1
        self._key = next(self._keys)
        return True

    def _ask_again(self, outcomes: list[Outcome], failed: list[int], rows: PointRows) -> None:
        """Give those points a second try, since an objective may crash now and then wherever it is."""
        key = self._key + KEYS_A_ROUND // 2 if self._sampling.samples == "any one" else self._key
        again = self._ask(
            len(failed), lambda part: np.vstack([rows(slice(row, row + 1)) for row in failed[part]]), key
        )
        for row, outcome in zip(failed, again, strict=True):
            outcomes[row] = outcome
        if len(_failed(again)) < len(failed):
            self.failures = self.failures._replace(skipped=self.failures.skipped + 1)

    def _ask(self, count: int, rows: PointRows, key: int | None = None) -> list[Outcome]:
        """The outcome of each point: its mean over the samples, or else its first error."""
        oracle = self._estimator.oracle
        if self._sampling.samples == "all rows":
            samples = self._arrays.arange(oracle.size or 1)
        else:
            samples = self._trials.samples(self._key if key is None else key, 1)
        at_once = 1 if self._sampling.asks_singly else max(1, oracle.rows_at_once() // len(samples))
        outcomes: list[Outcome] = []
        for first in range(0, count, at_once):
            part = self._on_samples(rows(slice(first, first + at_once)), samples)
            self.has_lost_batch |= (
                len(part) > 1 and all(outcome is part[0] for outcome in part) and bool(_failed(part))
            )
            outcomes += part
            oracle.progress(len(outcomes) / count)
        return outcomes

    def _on_samples(self, points: Matrix, samples: Array) -> list[Outcome]:
        each = len(samples)
        repeated = self._arrays.put(np.repeat(points, each, axis=0))
        outcomes = self._trials.outcomes(repeated, samples[self._arrays.arange(len(repeated)) % each])
        if each == 1:
            return outcomes
        return [_mean(outcomes[first : first + each]) for first in range(0, len(outcomes), each)]

    def _as_value(self, outcome: Outcome) -> float:
        if isinstance(outcome, float):
            return outcome
        error = self._estimator.policy.explained(outcome)
        if not self._sampling.has_failed:
            self._sampling.has_failed = True
            log.info("the objective failed at a trial point, from which the search turns back. %s", error)
        return math.inf


def _failed(outcomes: list[Outcome]) -> list[int]:
    return [row for row, outcome in enumerate(outcomes) if not isinstance(outcome, float)]


def _mean(outcomes: list[Outcome]) -> Outcome:
    failed = _failed(outcomes)
    return outcomes[failed[0]] if failed else float(np.array(outcomes, float).mean())
