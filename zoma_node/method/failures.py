"""What a round of the estimator does when the objective fails.

By default the run stops, and names the sample. Under `step_x: auto`, a failure at a point that the tuner is
only trying costs that round's estimate, and no more. Under `on_failure: skip`, the sample is left out.

A run that keeps failing must still end. So failures count as strikes, and at `_MOST_STRIKES` it stops.
A good round clears the strikes of trial points, and a good sample takes back a part of a skipped one's.

z = (x, y) is the model. The `recursion` turns a round's samples into the gradient estimate, and `grace` has
the objective and the settings for that. On the host, a value that is not finite raises at once. On an
accelerator, the log keeps the values as unchecked, so that one wait for the device serves a whole round.
"""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zoma_node import log
from zoma_node.errors import ObjectiveError, ZomaError
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.directions import Combination, Gradient
from zoma_node.method.grace import Grace, GraceState, Recursion
from zoma_node.method.oracle_log import Evaluation, ValuePair, all_finite

Explain = Callable[[BaseException], ZomaError]
"""Turns whatever the objective has raised into an error for the user."""

_MOST_STRIKES = 16.0
_FORGIVEN = 0.5  # by a good sample. A skipped one is a whole strike, so they add up only if over a third fail
_TRIAL_STRIKE = 0.25  # for a failed trial point, of which the tuner may need many to find its way back
_BESIDE = 1e-5  # of z's largest entry: a failure this near to a good point is at the edge of the domain
_MOST_NAMED = 8  # samples in a message
_AT_THE_EDGE = (
    "the objective fails right beside where the run stands, so the result may lie at the edge of where it "
    "works, and not at a solution. The nodes' logs have the error. Correct that, or state the edge in "
    "problem.constraint_x."
)


class Failures(NamedTuple):
    skipped: int = 0  # samples
    strikes: float = 0.0
    lost: int = 0  # rounds that gave no estimate

    def after_good_sample(self) -> "Failures":
        return self._replace(strikes=max(0.0, self.strikes - _FORGIVEN)) if self.strikes else self


class FailurePolicy(ABC):
    extra_calls = 0
    """The oracle calls that it may add for each sample."""
    skips = False
    """Whether a run goes on after a sample has failed."""

    def __init__(self, grace: Grace, recursion: Recursion, explain: Explain) -> None:
        self._grace = grace
        self._recursion = recursion
        self._explain = explain
        self._oracle = grace.oracle
        self._log = grace.oracle.oracle_log
        self.last_failure = ""
        """A description of the latest failure that did not stop the run."""

    @abstractmethod
    def update(
        self, state: GraceState, failures: Failures, z: Array, round_: int, refresh: bool
    ) -> tuple[GraceState, Failures]:
        """One round of the recursion, and the failures so far. A `refresh` drops the earlier estimate."""

    @abstractmethod
    def after_failed_sample(self, failures: Failures, sample: Array, raised: BaseException) -> Failures:
        """For a sample that has failed outside the paper's update, at a point that works. This may raise."""

    def explained(self, raised: BaseException) -> ObjectiveError:
        """What the objective has raised, as an error for the user. Any other error is raised here."""
        error = self._explain(raised)
        if not isinstance(error, ObjectiveError):
            raise error from None
        return error

    def _verify(self, evaluations: list[Evaluation], z: Array) -> None:
        """Raise if values that an accelerator has computed near z are not finite."""
        if evaluations:
            self._log.verify(evaluations, z[: self._oracle.dim_x], self._oracle.arrays)

    def _name_samples(self, samples: Array) -> str:
        names = [reprlib.repr(samples[index].tolist()) for index in _distinct(samples)]
        which = f"sample {names[0]}"
        if len(names) > 1:
            which = f"one of the samples {', '.join(names[:_MOST_NAMED])}"
        if len(names) > _MOST_NAMED:
            which += ", ..."
        if self._oracle.size:
            which += ", counting this node's rows from 0"
        return f"That was on {which}."


class StopOnFailure(FailurePolicy):
    def __init__(self, grace: Grace, recursion: Recursion, explain: Explain, remedy: str) -> None:
        """`remedy` is added to the error."""
        super().__init__(grace, recursion, explain)
        self._remedy = remedy

    def update(
        self, state: GraceState, failures: Failures, z: Array, round_: int, refresh: bool
    ) -> tuple[GraceState, Failures]:
        asked_before = self._log.values_asked
        try:
            advanced = self._recursion.update(state, z, round_, refresh)
            if not self._oracle.arrays.is_host:
                self._verify(self._log.take_unchecked(), z)
            if failures.strikes:
                failures = failures._replace(strikes=0.0)
            return advanced, failures
        except (Exception, SystemExit) as raised:
            self._log.discard_unchecked()
            error = self._explain(raised)
        samples = self._log.last_samples
        if samples is None or not isinstance(error, ObjectiveError):
            raise error
        failures = self._tolerate(error, failures, samples, z, state.z_estimated, round_)
        return state._replace(calls=state.calls + self._log.values_asked - asked_before), failures

    def after_failed_sample(self, failures: Failures, sample: Array, raised: BaseException) -> Failures:
        raise ObjectiveError(f"{self.explained(raised)}\n{self._name_samples(sample)}{self._remedy}")

    def _tolerate(
        self, error: ZomaError, failures: Failures, samples: Array, z: Array, good: Array | None, round_: int
    ) -> Failures:
        """Raise for a failure at z. A subclass may count it instead. The last estimate was at `good`."""
        raise ObjectiveError(f"{error}\n{self._name_samples(samples)}{self._remedy}")


class TolerateFailedTrials(StopOnFailure):
    """If the samples that failed still work at the last good point, the step was only too long."""

    extra_calls = 1
    _has_warned = False

    def _tolerate(
        self, error: ZomaError, failures: Failures, samples: Array, z: Array, good: Array | None, round_: int
    ) -> Failures:
        if good is None or not self._work_at(samples, good):
            return super()._tolerate(error, failures, samples, z, good, round_)
        if failures.strikes >= _MOST_STRIKES:
            raise ObjectiveError(f"{_AT_THE_EDGE}\nThe last failure: {error}")
        self.last_failure = f"The last failure: {error}"
        log.info("round %d: the objective failed at a trial point. %s", round_, error)
        if not self._has_warned and self._is_beside(z, good):
            self._has_warned = True
            log.warning(_AT_THE_EDGE)
        return failures._replace(strikes=failures.strikes + _TRIAL_STRIKE, lost=failures.lost + 1)

    def _work_at(self, samples: Array, z: Array) -> bool:
        oracle = self._oracle
        samples = samples[_distinct(samples)]
        points = oracle.arrays.xp.tile(self._grace.probing.inside(z), (len(samples), 1))
        try:
            oracle.evaluate(points[:, : oracle.dim_x], points[:, oracle.dim_x :], samples)
            self._verify(self._log.take_unchecked(), z)
        except (Exception, SystemExit):
            self._log.discard_unchecked()
            return False
        return True

    def _is_beside(self, z: Array, good: Array) -> bool:
        """Whether the failure was very near to the good point. It may have been at a probe around z."""
        probe_length_x, _ = self._grace.differences.smoothing
        distance = max(float(abs(z - good).max()), probe_length_x)
        return distance < _BESIDE * float(abs(z).max())


class _PendingSample(NamedTuple):
    """A sample whose values are on an accelerator, and are not yet known to be finite."""

    sample: Array
    evaluations: list[Evaluation]
    is_finite: Array  # still on the device
    last_pair: ValuePair | None  # two of its values


class SkipFailedSamples(FailurePolicy):
    """Estimates from each sample alone, and takes the mean over those that work."""

    skips = True
    _last_good_pair: ValuePair | None = None  # of the round's pending samples that have been judged

    def update(
        self, state: GraceState, failures: Failures, z: Array, round_: int, refresh: bool
    ) -> tuple[GraceState, Failures]:
        arrays = self._oracle.arrays
        try:
            batch = self._recursion.batch(round_, refresh)
        except (Exception, SystemExit) as raised:
            raise self._explain(raised) from None
        if not len(batch.samples) and failures.lost < round_:  # a slow node rests on an earlier estimate
            return state, failures
        skipped_before = failures.skipped
        total: Gradient | None = None
        calls = 0
        pending: list[_PendingSample] = []
        self._last_good_pair = None
        for index in range(len(batch.samples)):
            sample = batch.samples[index : index + 1]
            alone = batch._replace(samples=sample, first=index)  # `first` is its place in the round's batch
            asked_before = self._log.values_asked
            try:
                estimate = self._recursion.estimate(state, z, alone)
            except (Exception, SystemExit) as raised:
                self._log.discard_unchecked()
                # Strikes must be counted in the samples' order, or scattered failures would add up.
                failures = self._judge_pending(pending, failures, z)
                pending = []
                failures = self._skip(sample, self._explain(raised), failures)
                asked = self._log.values_asked - asked_before
                calls += asked or batch.plan.calls_each  # a problem's own differences do not count theirs
                continue
            evaluations = self._log.take_unchecked()
            last_pair = self._log.last_pair
            if evaluations:  # they are on an accelerator
                is_finite = all_finite(evaluations, arrays)
                pending.append(_PendingSample(sample, evaluations, is_finite, last_pair))
                estimate = _zero_unless(is_finite, estimate, arrays)
            else:
                failures = self._judge_pending(pending, failures, z).after_good_sample()
                pending = []
                self._last_good_pair = last_pair
            total = estimate if total is None else _sum(total, estimate)
            calls += batch.plan.calls_each
        if not arrays.is_host:
            failures = self._judge_pending(pending, failures, z)
            self._log.last_pair = self._last_good_pair  # the records take the objective's value from it
        good_samples = len(batch.samples) - (failures.skipped - skipped_before)
        if total is None or not good_samples:
            return state._replace(calls=state.calls + calls), failures._replace(lost=failures.lost + 1)
        return self._recursion.advance(state, z, batch, total / good_samples, calls), failures

    def after_failed_sample(self, failures: Failures, sample: Array, raised: BaseException) -> Failures:
        return self._skip(sample, self.explained(raised), failures)

    def _judge_pending(self, pending: list[_PendingSample], failures: Failures, z: Array) -> Failures:
        """Count each as good or as skipped. One wait for the device tells of them all."""
        if not pending:
            return failures
        arrays = self._oracle.arrays
        are_finite = arrays.get(arrays.stack([item.is_finite for item in pending])).tolist()
        for item, is_finite in zip(pending, are_finite, strict=True):
            try:
                if not is_finite:
                    self._verify(item.evaluations, z)  # for the error that it raises
                failures = failures.after_good_sample()
                self._last_good_pair = item.last_pair
            except ObjectiveError as error:
                failures = self._skip(item.sample, error, failures)
        return failures

    def _skip(self, sample: Array, error: ZomaError, failures: Failures) -> Failures:
        """Count a failed sample. Raises if the error is not the objective's, or is one too many."""
        if not isinstance(error, ObjectiveError):
            raise error from None
        if not failures.skipped:
            log.info("leaving out the first sample that failed. %s\n%s", self._name_samples(sample), error)
        self.last_failure = f"{self._name_samples(sample)} The last failure: {error}"
        failures = failures._replace(skipped=failures.skipped + 1, strikes=failures.strikes + 1)
        if failures.strikes >= _MOST_STRIKES:
            raise ObjectiveError(
                f"the objective fails too often to go on: {failures.skipped} samples so far, and over a "
                f"third of the latest. {self.last_failure}"
            ) from None
        return failures


def _distinct(samples: Array) -> HostArray:
    """The index at which each different sample first occurs."""
    first_indices: dict[str, int] = {}
    for index, sample in enumerate(samples.tolist()):
        first_indices.setdefault(repr(sample), index)
    return np.array(list(first_indices.values()))


def _sum(first: Gradient, second: Gradient) -> Gradient:
    """first + second, which are of one kind. The two branches are only for the type checker."""
    if isinstance(first, Combination):
        assert isinstance(second, Combination)
        return first + second
    assert not isinstance(second, Combination)
    return first + second


def _zero_unless(is_finite: Array, estimate: Gradient, arrays: Arrays) -> Gradient:
    """The estimate, or zero if its values were not finite. This does not wait for the device."""
    if not isinstance(estimate, Combination):
        return arrays.xp.where(is_finite, estimate, 0.0)
    numbers = estimate.numbers  # they are on the host already, and show a bad value by themselves
    return estimate if np.isfinite(numbers).all() else replace(estimate, numbers=np.zeros_like(numbers))
