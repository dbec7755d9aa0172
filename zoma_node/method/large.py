"""A built-in strategy on a large model: the same update, with few temporary vectors and short messages."""

from collections.abc import Sequence
from dataclasses import dataclass

from zoma_node.method.blocks import BlockFactors, Pair
from zoma_node.method.directions import Combination, Gradient, dense
from zoma_node.method.draws import ceil_divide
from zoma_node.method.pieces import pieces
from zoma_node.method.quantizer import BLOCK
from zoma_node.method.stepper import BuiltInStepper, Mix, Position
from zoma_node.method.strategy import Flow

_LEAST_SEGMENT = 1 << 18  # entries
_MOST_SEGMENTS = 16  # each costs a wait for the neighbours


def segments_of(dimension: int) -> list[slice]:
    """The parts in which a large model is sent. Each holds whole blocks of the quantizer."""
    width = ceil_divide(dimension, _MOST_SEGMENTS * BLOCK) * BLOCK
    return pieces(slice(0, dimension), max(_LEAST_SEGMENT, width))


@dataclass(frozen=True)
class SegmentStepper(BuiltInStepper):
    """Updates one segment of the model after another. Each exchange of a segment is a message of its own."""

    segments: Sequence[slice]

    @property
    def early_span(self) -> slice | None:
        """A link holds only one message ahead."""
        return self.segments[0] if self.strategy.sends_model_first else None

    def update(self, position: Position, g: Gradient, round_: int, mix: Mix) -> Position:
        if isinstance(g, Combination) and not self.exchanges:
            # The update is z + s. Nothing else holds z, so it moves in place, and g is never written out.
            g.add_to(position.z, (-self.steps[0], self.steps[1]))
            return Position(self.project(position.z), position.state)
        g = dense(g)
        zeros_like = self.blocks.arrays.xp.zeros_like
        z = zeros_like(position.z)
        state = {name: zeros_like(vector) for name, vector in position.state.items()}
        for span in self.segments:
            state_before = {name: vector[..., span] for name, vector in position.state.items()}
            g_part = g[..., span]
            step_sizes = self.step_sizes[span]
            flow = Flow(self._mix_on_device(mix, span), round_, self.local_steps, g_part, step_sizes)
            z_after, state_after = self.strategy.update(
                position.z[..., span], step_sizes * g_part, state_before, flow
            )
            z[..., span] = z_after
            for name, vector in state_after.items():
                state[name][..., span] = vector
        return Position(self.project(z), state)

    def _factors(self, pair: Pair) -> BlockFactors:
        return BlockFactors(pair, self.blocks.dim_x)
