"""The estimator as a run uses it: with a policy for failures, and an eye on the values that it sees."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.grace import Grace
from zoma_node.runtime.failures import FailurePolicy, Failures

_DROWNED = (
    "the first differences of the objective are close to its rounding error, so the estimates may be noise. "
    "Unless the start is a stationary point, raise estimator.smoothing or use `dtype: float64`."
)
_NOISY = (
    "the objective gives two values for the same point and sample, so it has noise that does not come from "
    "`sample`, and differences magnify that. Draw the noise from it, as with "
    "numpy.random.default_rng(sample). If you cannot, set `step_x: auto`, which widens the probes to suit."
)
_REMEMBERED = 16  # rounds whose values are averaged
_CHECK_CALLS = 2
FINE, COARSE, FLAT = range(3)


class Watch(NamedTuple):
    grace: Any
    failures: Failures = Failures()
    levels: Array = None  # the mean value in each of the latest rounds, as a ring
    seen: int = 0  # the rounds that had one
    flatness: int = COARSE  # FLAT while probes change nothing, and FINE once they change many digits

    @property
    def g(self) -> Array:
        return self.grace.g

    @property
    def calls(self) -> int:
        calls: int = self.grace.calls
        return calls

    @property
    def each(self) -> list["Watch"]:
        return [self]

    def has_only_failed(self, done: int) -> bool:
        """Whether none of these rounds gave an estimate."""
        return 0 < done <= self.failures.lost

    def objective(self, arrays: Arrays) -> float:
        """Few rounds are averaged at first, while the value changes fast."""
        if not self.seen:
            return math.nan
        latest = (self.seen - 1 - np.arange(min(self.seen, 1 + self.seen // 20, _REMEMBERED))) % _REMEMBERED
        return float(arrays.get(self.levels)[latest].mean(dtype=float))


class Watched:
    listener: Callable[[int], None] | None = None
    """Told the oracle calls of each estimate, before that is used."""

    def __init__(self, grace: Grace, policy: FailurePolicy, tuned: bool, metered: bool) -> None:
        """A `tuned` run looks after noise and rounding itself. A `metered` one counts the check for noise."""
        self.grace, self.oracle, self.draw = grace, grace.oracle, grace.draw
        self._policy, self._tuned, self._metered = policy, tuned, metered

    @property
    def last_failure(self) -> str:
        return self._policy.last_failure

    def init(self, z: Array) -> Watch:
        return Watch(self.grace.init(z), levels=self.oracle.arrays.zeros(_REMEMBERED))

    def update(self, state: Watch, z: Array, round_: int, refresh: bool) -> Watch:
        oracle, (grace, failures, levels, seen, flatness) = self.oracle, state
        oracle.oracle_log.last_pair = oracle.oracle_log.last_samples = None
        before, (grace, failures) = grace.calls, self._policy.update(grace, failures, z, round_, refresh)
        if (pair := oracle.oracle_log.last_pair) is not None:
            levels = levels * 1
            levels[seen % _REMEMBERED] = (pair[0] + pair[1]).sum() / (2 * math.prod(pair[0].shape))
            seen += 1
            if flatness != FINE:  # a look at the values would stall an accelerator
                flatness = _flatness(*map(oracle.arrays.get, pair)) if oracle.arrays.is_host else FINE
        if round_ == 0 and not self._tuned and not failures.lost:
            drowned = flatness != FLAT and self.grace.drowned(grace)
            if pair is not None and self._looks_noisy(*map(oracle.arrays.get, pair)):
                self._check_for_noise(z)
                grace = grace._replace(calls=grace.calls + _CHECK_CALLS * self._metered)
            if drowned:
                log.warning(_DROWNED)
        if self.listener:
            self.listener(grace.calls - before)
        return Watch(grace, failures, levels, seen, flatness)

    def sharing(self, state: Watch, mean: Any, z: Array) -> Watch:
        """With the estimator's state of all nodes together, in place of its own."""
        return state._replace(grace=mean._replace(calls=state.calls))

    def most_calls(self, round_: int, own: bool) -> int:
        """Of that round, on this node or else on any."""
        samples, each = self.grace.cost(round_)
        if own and self.oracle.size and self.draw(round_):
            samples = min(samples, self.oracle.size)
        return samples * (each + self._policy.extra_calls) + _CHECK_CALLS * (round_ == 0 and not self._tuned)

    def _looks_noisy(self, ahead: HostArray, behind: HostArray) -> bool:
        """Only then is the objective asked again."""
        oracle, change = self.oracle, np.abs(ahead[0] - behind[0]).max()
        if self.grace.starts_at_random:  # a smooth function is seldom so steep beside its value
            entry, level = self.grace.smoothing[0] / math.sqrt(oracle.dim_x), abs(ahead[0])
            return bool(100 * entry * level < change < level / 3)
        # The pairs of probes of a smooth function have nearly one midpoint.
        middles = (ahead[0] + behind[0]) / 2
        scatter = np.ptp(middles) if oracle.dim_x + oracle.dim_y > 1 else abs(middles[0])
        return bool(change / 20 < scatter < 50 * change)

    def _check_for_noise(self, z: Array) -> None:
        once, again = (self.grace.value(z, 0) for _ in range(_CHECK_CALLS))
        rounding = 100 * float(np.finfo(self.oracle.arrays.host_dtype).eps)
        if abs(once - again) > rounding * max(abs(once), abs(again)):
            log.warning(_NOISY)


def _flatness(ahead: HostArray, behind: HostArray) -> int:
    """Values that all have four decimals at most are counts, or were rounded."""
    if (ahead == behind).all():
        return FLAT
    scaled = np.concatenate([ahead.ravel(), behind.ravel()]).astype(float) * 1e4
    return FINE if (np.abs(scaled - scaled.round()) > 1e-12 * np.abs(scaled)).any() else COARSE
