"""ZO-GRACE under `auto`, and the further values that the tuner asks a node for.

Where a point has one value whatever the sample, g is a plain estimate at z, from one sample. Along random
directions it is then h + q(z) − q_h, with q_h the estimate of the linear function whose gradient is h, and
h a running mean of g (SEGA: Hanzely, Mishchenko and Richtárik, 2018). Without h, the noise of the
directions would never fall, since a node's own gradient does not vanish at the solution.
"""

import math

from zoma_node.method.arrays import Array
from zoma_node.method.differences import RandomQuery
from zoma_node.method.directions import Gradient, dense
from zoma_node.method.grace import Batch, Grace, GraceState, RoundPlan
from zoma_node.method.node_estimator import NodeEstimator
from zoma_node.tuning.state import STARTING, Tuning


class TunedGrace(Grace):
    _is_plain = False  # whether each estimate stands alone, with no momentum
    _began = -1
    _fresh_at = -1

    def tune(self, tuning: Tuning) -> None:
        self.differences.set_smoothing((tuning.probes[0], tuning.probes[1]))
        self.is_deterministic = bool(tuning.traits.steady)
        self._began = tuning.began
        self._fresh_at = tuning.fresh_at
        # STORM's second point would only add its own noise, or be the first again.
        self._is_plain = bool(self.is_deterministic or tuning.traits.noise or tuning.rule == STARTING)

    def init(self, z: Array) -> GraceState:
        state = super().init(z)
        if not self.parameters.is_random:
            return state
        return state._replace(control=dense(state.g), anchor_control=dense(state.g))

    def is_refresh(self, round_: int) -> bool:
        return not self.is_deterministic and super().is_refresh(round_)

    def plan(self, round_: int, refresh: bool) -> RoundPlan:
        if round_ == 0 or refresh or not (self._is_plain or round_ == self._fresh_at):
            return super().plan(round_, refresh)
        return RoundPlan(self.samples_a_slope, self._calls_a_sample, 0.0, self.parameters.is_random)

    def batch(self, round_: int, refresh: bool) -> Batch:
        batch = super().batch(round_, refresh)
        return batch._replace(samples=batch.samples[: batch.plan.samples])

    @property
    def samples_a_slope(self) -> int:
        return 1 if self.is_deterministic and not self.parameters.is_random else self.parameters.batch

    @property
    def calls_a_slope(self) -> int:
        return self.samples_a_slope * self._calls_a_sample

    def felt_share(self, dimension: int, nodes: int) -> float:
        """How much of a measured change in q bears on the step.

        Random directions inflate that change by √(1 + (d − 1)/b), with noise that mostly averages out over
        nodes and rounds. What STORM keeps of it does not.
        """
        if self.is_deterministic or not self.parameters.is_random:
            return 1.0
        keep = 0.0 if self._is_plain else 1 - self.parameters.beta
        batch = self.parameters.batch
        true = math.sqrt(batch / (batch + max(1, dimension) - 1))
        averaged = 1 / math.sqrt(nodes * batch)
        return min(1.0, max(true, averaged, keep / math.sqrt(1.001 - keep * keep)))

    def with_estimate(self, state: GraceState, z: Array, g: Gradient, round_: int, calls: int) -> GraceState:
        advanced = super().with_estimate(state, z, g, round_, calls)
        h = self._running_mean(state, round_)
        if h is None:
            return advanced
        g = dense(g)
        if round_ == 0 and self.parameters.start == "coordinate":
            h = g
        batch = self.parameters.batch
        share = batch / (batch + max(self.oracle.dim_x, self.oracle.dim_y) - 1)
        at_anchor = h if round_ == self._began else state.anchor_control
        return advanced._replace(control=h + share * (g - h), anchor_control=at_anchor)

    def control(self, state: GraceState, round_: int) -> Array | None:
        return self._running_mean(state, round_) if self.is_deterministic else None

    def differs(self, value: float, z: Array, key: int, level: float) -> bool:
        """Whether another sample gives z another `value`."""
        other = self.trials.value(z, key)
        rounding = 100 * self.oracle.arrays.eps * max(level, abs(value))
        return math.isfinite(value) and abs(other - value) > rounding

    def slope(self, z: Array, key: int) -> Array | None:
        """q(z) on the samples and directions that `key` stands for, or None if it fails."""

        def estimate() -> Array:
            samples = self.trials.samples(key, self.samples_a_slope)
            if not self.parameters.is_random:
                return self.differences.along_coordinates(z, samples)
            stream = self.differences.directions.stream(self.node, ~key)
            return self.differences.along_directions(RandomQuery(z, samples, stream))

        return self.trials.try_estimate(estimate, self.calls_a_slope)

    @property
    def _calls_a_sample(self) -> int:
        return self.parameters.calls_a_sample(self.oracle.dim_x, self.oracle.dim_y).small

    def _running_mean(self, state: GraceState, round_: int) -> Array | None:
        """h, which goes back with the model when a window is undone. There is none along coordinates."""
        return state.anchor_control if round_ == self._fresh_at else state.control


def tuned_grace(estimator: NodeEstimator) -> TunedGrace:
    assert isinstance(estimator.grace, TunedGrace)
    return estimator.grace
