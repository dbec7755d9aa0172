"""A node's estimator as a run uses it: with a policy for failures, and with notes on the values that it sees.

The notes cost no oracle call. They give the `objective` of the records, and tell if the objective is flat.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.directions import Gradient
from zoma_node.method.failures import FailurePolicy, Failures
from zoma_node.method.first_estimate import NOISE_CHECK_CALLS, check_first_estimate
from zoma_node.method.grace import Grace, GraceState, Recursion
from zoma_node.method.oracle_log import ValuePair

# How much the probes change the objective's value. The numbers are stored in checkpoints.
FINE = 0  # in many digits, as for a smooth function
COARSE = 1  # in steps, as for a count
FLAT = 2  # not at all

_REMEMBERED = 16  # rounds whose values may be averaged
_AVERAGED_SHARE = 20  # at most one in so many rounds is averaged, since the value changes fast at first
_COARSE_STEPS = 1e4  # to a unit: values that all have four decimals at most are counts, or were rounded
_WHOLE_WITHIN = 1e-12  # relative error


class NodeEstimate(NamedTuple):
    grace: GraceState
    levels: Array  # the mean value in each of the latest rounds, as a ring buffer
    failures: Failures = Failures()
    seen: int = 0  # the rounds that had such a value
    flatness: int = COARSE
    value_rounding: float = 0.0  # relative, if the first values have proved too coarse for the first probes
    noise: float = 0.0  # the most by which values for one point and sample have been found to scatter

    @property
    def g(self) -> Gradient:
        return self.grace.g

    @property
    def calls(self) -> int:
        return self.grace.calls

    @property
    def by_node(self) -> Sequence["NodeEstimate"]:
        return [self]

    def with_nodes(self, by_node: Sequence["NodeEstimate"]) -> "NodeEstimate":
        return by_node[0]

    def with_calls(self, calls: int) -> "NodeEstimate":
        return self._replace(grace=self.grace._replace(calls=calls))

    def with_noise(self, noise: float) -> "NodeEstimate":
        return self._replace(noise=noise) if noise > self.noise else self

    def has_only_failed(self, done: int) -> bool:
        """Whether none of the rounds that are done gave an estimate."""
        return 0 < done <= self.failures.lost

    def with_latest_value(self, value: float) -> "NodeEstimate":
        """With this in place of the latest round's mean value, if that round had one."""
        if not (self.seen and math.isfinite(value)):
            return self
        levels = self.levels * 1
        levels[(self.seen - 1) % _REMEMBERED] = value
        return self._replace(levels=levels)

    def objective(self, arrays: Arrays) -> float:
        """The mean of the values in the latest rounds, or NaN if there were none."""
        if not self.seen:
            return math.nan
        count = min(self.seen, 1 + self.seen // _AVERAGED_SHARE, _REMEMBERED)
        latest = (self.seen - 1 - np.arange(count)) % _REMEMBERED
        return float(arrays.get(self.levels)[latest].mean(dtype=float))


class Estimate(Protocol):
    """The estimates of the nodes in this process: one node's, or in a simulation those of all."""

    @property
    def g(self) -> Gradient:
        """In the shape of z."""

    @property
    def calls(self) -> int:
        """Of the oracle, on all those nodes."""

    @property
    def by_node(self) -> Sequence[NodeEstimate]: ...

    def with_nodes(self, by_node: Sequence[NodeEstimate]) -> "Estimate":
        """With other notes on the nodes' values and failures. Their g must be the same as before."""


class Estimator(Protocol):
    """What the round asks of the estimators of the nodes in this process."""

    def init(self, z: Array) -> Estimate: ...

    def is_refresh(self, round_: int) -> bool:
        """The round's coin, which is the same on every node."""

    def update(self, state: Estimate, z: Array, round_: int, refresh: bool) -> Estimate: ...

    def joined(self, by_node: Sequence[NodeEstimate], z: Array) -> Estimate:
        """The state that consists of those estimates."""


class NodeEstimator:
    def __init__(
        self, grace: Grace, recursion: Recursion, policy: FailurePolicy, *, is_tuned: bool, has_budget: bool
    ) -> None:
        """The policy runs the recursion, which is `grace` itself or wraps it.

        Unless the run `is_tuned`, the first estimate is checked. The calls of that count if it `has_budget`.
        """
        self.grace = grace
        self.recursion = recursion
        self.policy = policy
        self.oracle = grace.oracle
        self.is_refresh = grace.is_refresh
        self._checks_first_estimate = not is_tuned
        self._has_budget = has_budget

    def init(self, z: Array) -> NodeEstimate:
        return NodeEstimate(self.recursion.init(z), levels=self.oracle.arrays.zeros(_REMEMBERED))

    def update(self, state: Estimate, z: Array, round_: int, refresh: bool) -> NodeEstimate:
        assert isinstance(state, NodeEstimate)
        state = self._estimated(state, z, round_, refresh)
        if round_ or not self._checks_first_estimate or state.failures.lost:
            return state
        check_calls = check_first_estimate(self.grace, state.grace, z, is_flat=state.flatness == FLAT)
        state = state.with_noise(self.grace.trials.noise)
        return state.with_calls(state.calls + check_calls) if self._has_budget else state

    def joined(self, by_node: Sequence[NodeEstimate], z: Array) -> NodeEstimate:
        return by_node[0]

    def most_calls(self, round_: int, *, on_any_node: bool) -> int:
        """A bound on the oracle calls of that round. This node's shard may be smaller than a large batch."""
        refresh = self.is_refresh(round_)
        plan = self.grace.plan(round_, refresh)
        samples = plan.samples
        if refresh and self.oracle.size and not on_any_node:
            samples = min(samples, self.oracle.size)
        check_calls = NOISE_CHECK_CALLS if round_ == 0 and self._checks_first_estimate else 0
        return samples * (plan.calls_each + self.policy.extra_calls) + check_calls

    def _estimated(self, state: NodeEstimate, z: Array, round_: int, refresh: bool) -> NodeEstimate:
        """The state after the round's estimate, with the notes on its values."""
        grace, levels, failures, seen, flatness, value_rounding, noise = state
        log = self.oracle.oracle_log
        log.last_pair = log.last_samples = None
        grace, failures = self.policy.update(grace, failures, z, round_, refresh)
        pair = self.oracle.oracle_log.last_pair
        if pair is not None:
            levels = levels * 1
            levels[seen % _REMEMBERED] = (pair.ahead + pair.behind).sum() / (2 * math.prod(pair.ahead.shape))
            seen += 1
            if flatness != FINE:
                flatness = self._flatness(pair)
        return NodeEstimate(grace, levels, failures, seen, flatness, value_rounding, noise)

    def _flatness(self, pair: ValuePair) -> int:
        arrays = self.oracle.arrays
        if not arrays.is_host:  # a look at the values would stall an accelerator
            return FINE
        ahead, behind = arrays.get(pair.ahead), arrays.get(pair.behind)
        if (ahead == behind).all():
            return FLAT
        values = np.concatenate([ahead.ravel(), behind.ravel()]).astype(float)
        return COARSE if _are_whole(values * _COARSE_STEPS) else FINE


def _are_whole(values: HostArray) -> bool:
    return not (np.abs(values - values.round()) > _WHOLE_WITHIN * np.abs(values)).any()
