"""What a node does when its objective fails: it stops and names the sample, or leaves the sample out."""

import reprlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zoma_node import log
from zoma_node.errors import ObjectiveError, ZomaError
from zoma_node.method.arrays import Array
from zoma_node.method.directions import Combination
from zoma_node.method.grace import Batch, Grace
from zoma_node.method.oracle_log import all_finite
from zoma_node.problems.user_code import failure

Unchecked = list
# A failed sample is a strike, and a good one takes back half. So strikes add up only if over a third fail.
_MOST_STRIKES, _FORGIVEN, _STRIKE_FOR_STRAYING = 16.0, 0.5, 0.25
_WALL = (
    "the objective fails right beside where the run stands, so the result may lie at the edge of where it "
    "works, and not at a solution. The nodes' logs have the error. Correct that, or state the edge in "
    "problem.constraint_x and make the objective finite just beyond it."
)


class Failures(NamedTuple):
    skipped: int = 0  # samples
    strikes: float = 0.0
    lost: int = 0  # rounds that gave no estimate

    def forgiven(self) -> "Failures":
        """After a good sample."""
        return self._replace(strikes=max(0.0, self.strikes - _FORGIVEN)) if self.strikes else self


class _Doubtful(NamedTuple):
    """A sample whose values are on an accelerator, and may not be finite."""

    sample: Array
    unchecked: Unchecked
    is_finite: Array
    last_pair: tuple[Array, ...] | None


class FailurePolicy:
    def __init__(self, grace: Grace, skips: bool | None, may_stray: bool) -> None:
        """`skips` is None if the problem has no such key. Under `auto`, a trial `may_stray` too far."""
        self._grace, self._oracle, self._skips, self._may_stray = grace, grace.oracle, skips, may_stray
        self._warned = False
        self.last_failure = ""
        """That was borne, in words."""
        self.extra_calls = int(may_stray and not skips)  # for each sample

    def update(
        self, state: Any, failures: Failures, z: Array, round_: int, refresh: bool
    ) -> tuple[Any, Failures]:
        asked = self._oracle.oracle_log.values_asked
        try:
            if self._skips:
                return self._one_by_one(state, failures, z, self._grace.batch(round_, refresh))
            advanced = self._grace.update(state, z, round_, refresh)
            self._verify(self._oracle.oracle_log.take_unchecked(), z)
            return advanced, failures._replace(strikes=0.0) if failures.strikes else failures
        except (Exception, SystemExit) as caught:
            self._oracle.oracle_log.take_unchecked()
            error, samples = _explained(caught), self._oracle.oracle_log.last_samples
        if self._skips or samples is None or not isinstance(error, ObjectiveError):
            raise error
        samples = samples[:1] if len(self._distinct(samples)) == 1 else samples
        if self._may_stray and self._works(state.z_estimated, samples):
            if failures.strikes >= _MOST_STRIKES:
                raise ObjectiveError(f"{_WALL}\nThe last failure: {error}")
            self.last_failure = f"The last failure: {error}"
            log.info("round %d: the objective failed at a trial point. %s", round_, error)
            if not self._warned and self._is_beside(z, state.z_estimated):
                self._warned = True
                log.warning(_WALL)
            calls = state.calls + self._oracle.oracle_log.values_asked - asked
            strikes = failures.strikes + _STRIKE_FOR_STRAYING
            return state._replace(calls=calls), failures._replace(strikes=strikes, lost=failures.lost + 1)
        remedy = " If it fails only now and then, set `problem.on_failure: skip`." * (self._skips is not None)
        raise ObjectiveError(f"{error}\n{self._named(samples)}{remedy}")

    def _one_by_one(self, state: Any, failures: Failures, z: Array, batch: Batch) -> tuple[Any, Failures]:
        oracle, skipped_before = self._oracle, failures.skipped
        total, calls, doubtful = 0, 0, list[_Doubtful]()
        for at in range(len(batch.samples)):
            asked, sample = oracle.oracle_log.values_asked, batch.samples[at : at + 1]
            try:
                estimate = self._grace.estimate(state, z, batch._replace(samples=sample))
            except (Exception, SystemExit) as caught:
                oracle.oracle_log.take_unchecked()
                failures = self._skipping(failures, sample, _explained(caught))
                calls += oracle.oracle_log.values_asked - asked or batch.calls_each
                continue
            if unchecked := oracle.oracle_log.take_unchecked():
                is_finite = all_finite(unchecked, oracle.arrays)
                doubtful.append(_Doubtful(sample, unchecked, is_finite, oracle.oracle_log.last_pair))
                estimate = zero_unless(is_finite, estimate, oracle.arrays)
            else:
                failures = failures.forgiven()
            total = (
                estimate if isinstance(total, int) and isinstance(estimate, Combination) else total + estimate
            )
            calls += batch.calls_each
        if not oracle.arrays.is_host:
            failures = self._judged(doubtful, failures, z)
        if not (good := len(batch.samples) - (failures.skipped - skipped_before)):
            return state._replace(calls=state.calls + calls), failures._replace(lost=failures.lost + 1)
        return self._grace.advanced(state, z, total / good, calls), failures

    def _judged(self, doubtful: list[_Doubtful], failures: Failures, z: Array) -> Failures:
        """One wait for the device tells of all samples."""
        arrays, good_pair = self._oracle.arrays, None
        verdicts = (
            arrays.get(arrays.stack([each.is_finite for each in doubtful])).tolist() if doubtful else []
        )
        for each, is_finite in zip(doubtful, verdicts, strict=True):
            try:
                self._verify([] if is_finite else each.unchecked, z)
                failures, good_pair = failures.forgiven(), each.last_pair
            except ObjectiveError as error:
                failures = self._skipping(failures, each.sample, error)
        self._oracle.oracle_log.last_pair = good_pair
        return failures

    def _skipping(self, failures: Failures, sample: Array, error: ZomaError) -> Failures:
        if not isinstance(error, ObjectiveError):
            raise error from None
        if not failures.skipped:
            log.info("leaving out the first sample that failed. %s\n%s", self._named(sample), error)
        self.last_failure = f"{self._named(sample)} The last failure: {error}"
        failures = failures._replace(skipped=failures.skipped + 1, strikes=failures.strikes + 1)
        if failures.strikes >= _MOST_STRIKES:
            raise ObjectiveError(
                f"the objective fails too often to go on: {failures.skipped} samples so far, and over a "
                f"third of the latest. {self.last_failure}"
            ) from None
        return failures

    def _verify(self, unchecked: Unchecked, z: Array) -> None:
        if unchecked:
            self._oracle.oracle_log.verify(unchecked, z[: self._oracle.dim_x], self._oracle.arrays)

    def _works(self, z: Array, samples: Array) -> bool:
        """Whether these samples have values at a point where others had."""
        oracle = self._oracle
        samples = samples[oracle.arrays.put_exact(self._distinct(samples))]
        points = oracle.arrays.xp.tile(z, (len(samples), 1))
        try:
            oracle.evaluate(points[:, : oracle.dim_x], points[:, oracle.dim_x :], samples)
            self._verify(oracle.oracle_log.take_unchecked(), z)
        except (Exception, SystemExit):
            return False
        return True

    def _is_beside(self, z: Array, good: Array) -> bool:
        reach = max(float(abs(z - good).max()), self._grace.smoothing[0])
        return reach < 1e-5 * float(abs(z).max())

    def _distinct(self, samples: Array) -> Any:
        firsts = {repr(sample): at for at, sample in reversed(list(enumerate(samples.tolist())))}
        return np.array(sorted(firsts.values()))

    def _named(self, samples: Array) -> str:
        listed = [reprlib.repr(samples[at].tolist()) for at in self._distinct(samples)]
        kind = ", counting this node's rows from 0" if self._oracle.size else ""
        which = f"sample {listed[0]}" if len(listed) == 1 else f"one of the samples {', '.join(listed[:8])}"
        return f"That was on {which}{', ...' * (len(listed) > 8)}{kind}."


def zero_unless(is_finite, estimate, arrays):
    if not isinstance(estimate, Combination):
        return arrays.xp.where(is_finite, estimate, 0.0)
    numbers = estimate.numbers
    return estimate if np.isfinite(numbers).all() else replace(estimate, numbers=np.zeros_like(numbers))


def _explained(error: BaseException) -> ZomaError:
    return error if isinstance(error, ZomaError) else failure("the objective", error)
