"""Probes whose default length suits the values that the objective really returns, under fixed steps.

That length goes by the run's `dtype`. If the values of round 0 have been rounded more coarsely, their
differences may be mostly rounding error. So that round is made again with longer probes, which then stay.
"""

from collections.abc import Callable

from zoma_node import log
from zoma_node.method.arrays import Array
from zoma_node.method.failures import FailurePolicy
from zoma_node.method.grace import Grace, Recursion
from zoma_node.method.node_estimator import NodeEstimate, NodeEstimator
from zoma_node.method.value_rounding import rounding_of

SmoothingFor = Callable[[float], tuple[float, float]]
"""The probes' lengths in x and y, for values with that relative rounding error."""


class WideningEstimator(NodeEstimator):
    def __init__(
        self,
        grace: Grace,
        recursion: Recursion,
        policy: FailurePolicy,
        smoothing_for: SmoothingFor,
        *,
        has_budget: bool,
    ) -> None:
        super().__init__(grace, recursion, policy, is_tuned=False, has_budget=has_budget)
        self._smoothing_for = smoothing_for
        self._rounding_in_force = 0.0

    def most_calls(self, round_: int, *, on_any_node: bool) -> int:
        calls = super().most_calls(round_, on_any_node=on_any_node)
        return calls if round_ else 2 * calls

    def _estimated(self, state: NodeEstimate, z: Array, round_: int, refresh: bool) -> NodeEstimate:
        self._suit_probes_to(state.value_rounding)  # a restored state brings its own
        estimated = super()._estimated(state, z, round_, refresh)
        pair = self.oracle.oracle_log.last_pair
        if round_ or state.value_rounding or pair is None:
            return estimated
        rounding = rounding_of(self.oracle.arrays.get(pair.ahead), self.oracle.arrays.eps)
        smoothing = self._smoothing_for(rounding)
        if smoothing == tuple(self.grace.differences.smoothing):
            return estimated
        log.info(
            "the objective's values are rounded to %.0e, so the smoothing is %.3g", rounding, smoothing[0]
        )
        self._suit_probes_to(rounding)
        afresh = state.with_calls(estimated.calls)._replace(value_rounding=rounding)
        return super()._estimated(afresh, z, round_, refresh)

    def _suit_probes_to(self, rounding: float) -> None:
        if rounding != self._rounding_in_force:
            self._rounding_in_force = rounding
            self.grace.differences.set_smoothing(self._smoothing_for(rounding))
