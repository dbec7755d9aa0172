"""The stepper for a user's strategy, which is given one node's whole vectors at a time, as NumPy arrays.

Nothing is known of the strategy's state. So where `step_x: auto` moves the model, the strategy starts
afresh. Two vectors are kept beside its state, for `auto` and for the records:

c            is added to the gradient estimate. It is zero unless `auto` has measured how far the node's
             gradient falls short of the mean one.
taken_back   is what the latest projection took back of the strategy's step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.directions import Gradient, dense
from zoma_node.method.stepper import Mix, Position, Stepper
from zoma_node.method.strategy import is_exchanging
from zoma_node.parts.user_strategy import CheckedStrategy, Exchanged, RoundInputs

_STABILITY = 0.7  # it is not known, so `auto` assumes that of EXTRA, the lowest of the built-in strategies


@dataclass(frozen=True)
class UserStepper(Stepper):
    strategy: CheckedStrategy
    segments: Sequence[slice]  # in which a vector is sent

    @property
    def exchanges(self) -> int:
        return self.strategy.exchanges

    @property
    def stability(self) -> float:
        return _STABILITY

    @property
    def model_phase(self) -> None:
        return None

    def message_sizes(self, segment_bytes: Sequence[int]) -> list[int]:
        return list(segment_bytes) * self.exchanges

    def restarted(self, z: Array) -> Position:
        user_states = [self.strategy.init(model) for model in self.blocks.rows(z)]
        return Position(z, {"c": z * 0, "taken_back": z * 0}, user_states)

    def update(self, position: Position, g: Gradient, round_: int, mix: Mix) -> Position:
        inputs = self._inputs_by_node(position, dense(g) + self.correction(position), round_)
        exchanged: list[list[Exchanged]] = [[] for _ in inputs]
        for phase in range(self.exchanges if is_exchanging(round_, self.local_steps) else 0):
            sent = list(map(self.strategy.next_message, inputs, exchanged))
            v = np.reshape(sent, position.z.shape)
            flows = np.concatenate([mix(v[..., span], phase, span) for span in self.segments], axis=-1)
            for so_far, message, flow in zip(exchanged, sent, np.atleast_2d(flows), strict=True):
                so_far.append(Exchanged(message, flow))
        finished = list(map(self.strategy.finish, inputs, exchanged))
        proposed = self.blocks.arrays.put(np.reshape([node.z for node in finished], position.z.shape))
        z = self.project(proposed * 1)
        return Position(z, position.state | {"taken_back": z - proposed}, [node.state for node in finished])

    def moved(self, position: Position, z: Array) -> Position:
        return self.settled(z, self.correction(position))

    def settled(self, z: Array, gap: Array) -> Position:
        return self.with_correction(self.restarted(z), gap)

    def blocked(self, position: Position, g: Array) -> Array:
        return position.state["taken_back"]

    @property
    def _in_step_units(self) -> Sequence[str]:
        return ["taken_back"]

    def _inputs_by_node(self, position: Position, g: Array, round_: int) -> list[RoundInputs]:
        blocks = self.blocks
        step_sizes: HostArray = blocks.arrays.get(blocks.spread((-self.steps[0], self.steps[1])))
        nodes = zip(blocks.rows(position.z), position.user_states or (), blocks.rows(g), strict=True)
        return [
            RoundInputs(z, state, gradient, step_sizes, round_, self.local_steps)
            for z, state, gradient in nodes
        ]
