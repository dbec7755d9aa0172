"""ZO-GRACE under the curvature rule, and the further estimates that the rule asks a node for.

Where a point has one value whatever the sample, g is a plain estimate at z, from one sample. Along random
directions it is then h + q(z) − q_h, with q_h the estimate of the linear function whose gradient is h, and
h a running mean of g (SEGA: Hanzely, Mishchenko and Richtárik, 2018). Without h, the noise of the
directions would never fall, since a node's own gradient does not vanish at the solution.

Noise that does not come from the sample may have outliers. It is symmetric in a difference, so each entry of
g is cut off at a few times its usual distance from its running mean, which adds no bias.
"""

import math

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.differences import RandomQuery
from zoma_node.method.directions import Gradient, dense
from zoma_node.method.grace import Batch, Grace, GraceState, RoundPlan
from zoma_node.method.node_estimator import NodeEstimator
from zoma_node.method.pieces import is_large
from zoma_node.tuning.common.survey import Traits
from zoma_node.tuning.curvature_rule.state import Pacing

_OUTLIER = 4.0  # mean distances, which is 3.2 standard deviations of normal noise
_MEAN_RATE = 0.3  # at which the running mean follows g
_DEVIATION_RATE = 0.2  # and the usual distance its own. That can then grow by 60% a round
_GROSS = 15.0  # usual distances. One entry that far out, while the others are not, is no normal noise
_REPEATS = 3  # of an estimate that the rule then asks for, whose median counts
_LEAST_MOMENTUM_LOSS = 0.001  # keeps STORM's factor finite as β goes to 0


class TunedGrace(Grace):
    _is_plain = False  # whether each estimate stands alone, with no momentum
    _cuts_outliers = False
    _has_outliers = False  # whether any node has seen one
    _began = -1
    _fresh_at = -1
    _reset_at = -1
    _is_widening = False

    def tune(self, pacing: Pacing, traits: Traits) -> None:
        self.differences.set_smoothing(pacing.probes.tolist(), pacing.units)
        self.is_deterministic = traits.is_steady
        self._began = pacing.began
        self._fresh_at = pacing.fresh_at
        self._reset_at = pacing.reset_at
        self._is_widening = pacing.is_widening
        self._cuts_outliers = traits.noise > 0 and not pacing.is_widening
        self._has_outliers = pacing.has_outliers
        # STORM's second point would only add its own noise, or be the first again.
        self._is_plain = bool(traits.is_steady or traits.noise or pacing.is_widening)

    def init(self, z: Array) -> GraceState:
        state = super().init(z)
        zeros = dense(state.g)
        if not is_large(len(z)):
            state = state._replace(typical_g=zeros, typical_deviation=zeros)
        return state._replace(control=zeros, anchor_control=zeros) if self.parameters.is_random else state

    def is_refresh(self, round_: int) -> bool:
        return not self.is_deterministic and super().is_refresh(round_)

    def needs_whole_estimate(self, round_: int) -> bool:
        return self._is_widening or round_ == self._reset_at

    def plan(self, round_: int, refresh: bool) -> RoundPlan:
        if round_ == 0 or refresh or not (self._is_plain or round_ == self._fresh_at):
            return super().plan(round_, refresh)
        return RoundPlan(self.samples_a_slope, self._calls_a_sample, 0.0, self.parameters.is_random)

    def most_calls_untuned(self, round_: int) -> int:
        """A bound on the calls of that round, however it is tuned."""
        plan = Grace.plan(self, round_, Grace.is_refresh(self, round_))
        return max(plan.samples * (plan.calls_each + 1), self.parameters.batch * (self._calls_a_sample + 1))

    def batch(self, round_: int, refresh: bool) -> Batch:
        batch = super().batch(round_, refresh)
        return batch._replace(samples=batch.samples[: batch.plan.samples])

    @property
    def samples_a_slope(self) -> int:
        return 1 if self.is_deterministic and not self.parameters.is_random else self.parameters.batch

    @property
    def calls_a_slope(self) -> int:
        """At most, on any node."""
        return self.samples_a_slope * self._calls_a_sample * (_REPEATS if self._has_outliers else 1)

    @property
    def windows_a_measurement(self) -> int:
        """A slow node that cannot take fewer samples for its slopes takes those in fewer windows."""
        return max(1, round(1 / (self.samples_a_slope * self.work_share)))

    def curvature_factor(self, dimension: int, nodes: int) -> float:
        """The factor from a measured change in q to the curvature that bounds the step.

        Random directions inflate that change by √(1 + (d − 1)/b), with noise that mostly averages out over
        nodes and rounds. What STORM keeps of it does not.

        Without noise, the running mean h lags a move by 1 + (d − 1)/b rounds. A descent needs a step that is
        shorter by as much, so the factor is then above 1. A game's steps are short enough as they are.
        """
        if not self.parameters.is_random:
            return 1.0
        batch = self.parameters.batch
        signal_share = math.sqrt(batch / (batch + max(1, dimension) - 1))
        if self.is_deterministic:
            return 1.0 if self.oracle.dim_y else 1 / signal_share
        keep = 0.0 if self._is_plain else 1 - self.parameters.beta
        left_by_averaging = 1 / math.sqrt(nodes * batch)
        kept_by_storm = keep / math.sqrt(1 + _LEAST_MOMENTUM_LOSS - keep * keep)
        return min(1.0, max(signal_share, left_by_averaging, kept_by_storm))

    def with_estimate(self, state: GraceState, z: Array, g: Gradient, round_: int, calls: int) -> GraceState:
        advanced = self._with_typical_g(state, super().with_estimate(state, z, g, round_, calls))
        h = self._running_mean(state, round_)
        if h is None:
            return advanced
        g = dense(g)
        if round_ == 0 and self.parameters.start == "coordinate":
            h = g
        batch = self.parameters.batch * self.work_share
        share = batch / (batch + max(self.oracle.dim_x, self.oracle.dim_y) - 1)
        at_anchor = h if round_ == self._began else state.anchor_control
        return advanced._replace(control=h + share * (g - h), anchor_control=at_anchor)

    def control(self, state: GraceState, round_: int) -> Array | None:
        return self._running_mean(state, round_) if self.is_deterministic else None

    def slope(self, z: Array, key: int) -> Array | None:
        """q(z) on the samples and directions that `key` stands for, or None if it fails."""
        count = max(1, round(self.samples_a_slope * self.work_share))
        calls = count * self._calls_a_sample

        def estimate() -> Array:
            samples = self.trials.samples(key, count)
            if not self.parameters.is_random:
                return self.differences.along_coordinates(z, samples)
            stream = self.differences.directions.stream(self.node, ~key)
            return self.differences.along_directions(RandomQuery(z, samples, stream))

        if not self._has_outliers:
            return self.trials.try_estimate(estimate, calls)
        arrays = self.oracle.arrays
        repeats = [self.trials.try_estimate(estimate, calls) for _ in range(_REPEATS)]
        worked = [arrays.get(repeat) for repeat in repeats if repeat is not None]
        return arrays.put(np.median(worked, axis=0)) if worked else None

    def _with_typical_g(self, before: GraceState, state: GraceState) -> GraceState:
        """The state with outliers cut from its new g."""
        mean = before.typical_g
        deviation = before.typical_deviation
        outliers = before.outliers
        if self._cuts_outliers and mean is not None and deviation is not None:
            arrays = self.oracle.arrays
            distance = dense(state.g) - mean
            usual = float(np.median(np.abs(arrays.get(distance))))  # for an entry that has no history yet
            deviation = arrays.xp.where(deviation > 0, deviation, usual)
            ratios = np.nan_to_num(arrays.get(abs(distance) / deviation))
            outliers += bool(ratios.max() > _GROSS * max(1.0, float(np.median(ratios))))
            distance = distance.clip(-_OUTLIER * deviation, _OUTLIER * deviation)
            state = state._replace(g=mean + distance)
            mean = mean + _MEAN_RATE * distance
            deviation = deviation + _DEVIATION_RATE * (abs(distance) - deviation)
        return state._replace(typical_g=mean, typical_deviation=deviation, outliers=outliers)

    @property
    def _calls_a_sample(self) -> int:
        return self.parameters.calls_a_sample(self.oracle.dim_x, self.oracle.dim_y).small

    def _running_mean(self, state: GraceState, round_: int) -> Array | None:
        """h, which goes back with the model when a window is undone. There is none along coordinates."""
        return state.anchor_control if round_ == self._fresh_at else state.control


def tuned_grace(estimator: NodeEstimator) -> TunedGrace:
    assert isinstance(estimator.grace, TunedGrace)
    return estimator.grace
