"""ZO-GRACE under `auto`, and the further values that the tuner asks a node for.

Where a point has one value whatever the sample, g is a plain estimate at z, from one sample. Along random
directions it is then h + q(z) − q_h, with q_h the estimate of the linear function whose gradient is h, and
h a running mean of g (SEGA: Hanzely, Mishchenko and Richtárik, 2018). Without h, the noise of the
directions would never fall, since a node's own gradient does not vanish at the solution.
"""

import math
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.grace import Batch, Grace
from zoma_node.method.numbered import Numbered
from zoma_node.tuning.state import STARTING, Tuning


class TunedState(NamedTuple):
    g: Array
    z_estimated: Array
    calls: int
    control: Array = None  # h
    anchor_control: Array = None


class TunedGrace(Grace):
    _plain = False
    _began = _fresh_at = _round = -1

    def tune(self, tuning: Tuning) -> None:
        self.smooth((tuning.probes[0], tuning.probes[1]))
        self._steady, self._began, self._fresh_at = bool(tuning.traits.steady), tuning.began, tuning.fresh_at
        # STORM's second point would only add its own noise, or be the first again.
        self._plain = bool(self._steady or tuning.traits.noise or tuning.rule == STARTING)

    def init(self, z: Array) -> TunedState:
        zeros = self._arrays.zeros(len(z))
        return TunedState(zeros, z, 0, *[zeros] * (2 * self.is_random))

    def draw(self, round_: int) -> bool:
        return not self._steady and super().draw(round_)

    def batch(self, round_: int, refresh: bool) -> Batch:
        batch, self._round = super().batch(round_, refresh), round_
        count, each = self.cost(round_)
        return Batch(batch.samples[:count], batch.keep * (each == batch.calls_each), batch.directions, each)

    def cost(self, round_: int) -> tuple[int, int]:
        if round_ == 0 or self.draw(round_) or not (self._plain or round_ == self._fresh_at):
            return super().cost(round_)
        return self.samples_a_slope, self._small_calls

    @property
    def samples_a_slope(self) -> int:
        return 1 if self._steady and not self.is_random else self._parameters.batch

    @property
    def calls_a_slope(self) -> int:
        return self.samples_a_slope * self._small_calls

    def felt_share(self, dimension: int, nodes: int) -> float:
        """How much of a measured change in q bears on the step.

        Random directions inflate that change by √(1 + (d − 1)/b), with noise that mostly averages out over
        nodes and rounds. What STORM keeps of it does not.
        """
        if self._steady or not self.is_random:
            return 1.0
        keep, batch = 0.0 if self._plain else 1 - self._parameters.beta, self._parameters.batch
        true, averaged = math.sqrt(batch / (batch + max(1, dimension) - 1)), 1 / math.sqrt(nodes * batch)
        return min(1.0, max(true, averaged, keep / math.sqrt(1.001 - keep * keep)))

    def advanced(self, state: TunedState, z: Array, g: Array, calls: int) -> TunedState:
        if not self.is_random:
            return TunedState(g, z, state.calls + calls)
        known, batch = (
            self._control(state) if self._round or self.starts_at_random else g,
            self._parameters.batch,
        )
        share = batch / (batch + max(self._sizes) - 1)
        kept = known if self._round == self._began else state.anchor_control
        return TunedState(g, z, state.calls + calls, known + share * (g - known), kept)

    def differs(self, value: float, z: Array, key: int, level: float) -> bool:
        """Whether another sample gives z another `value`."""
        other, eps = self.value(z, key), float(np.finfo(self._arrays.host_dtype).eps)
        return math.isfinite(value) and abs(other - value) > 100 * eps * max(level, abs(value))

    def slope(self, z: Array, key: int) -> Array:
        """q(z) on the samples and directions that `key` stands for, or None if it fails."""

        def estimate() -> Array:
            samples = self.samples(key, self.samples_a_slope)
            if not self.is_random:
                return self._full(z, samples)
            return self._along_directions(z, None, 0.0, samples, self._draws.stream("directions", ~key))

        return self.attempt(estimate, self.calls_a_slope)

    def _known(self, state: TunedState) -> Array:
        return self._control(state) if self._steady else None

    def _control(self, state: TunedState) -> Array:
        return state.anchor_control if self._round == self._fresh_at else state.control


class TunedNumbered(Numbered, TunedGrace):
    """For `strategy: scalars`, where g and h are those of the mean objective."""
