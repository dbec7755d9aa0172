"""Any strategy for a large model: the same update, with few temporary vectors and short messages."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from zoma_node.method.arrays import Array
from zoma_node.method.constraints import unconstrained
from zoma_node.method.directions import Combination, dense
from zoma_node.method.pieces import segments
from zoma_node.method.strategies import Flow, Strategy, StrategyState


@dataclass(frozen=True)
class ByBlock:
    """Stands for a vector that has one value in x and another in y."""

    pair: tuple[float, float]
    dim_x: int

    def __mul__(self, array: Array) -> Array:
        product = array * self.pair[0]
        product[..., self.dim_x :] = array[..., self.dim_x :] * self.pair[1]
        return product

    def __getitem__(self, span: slice) -> "ByBlock":
        return ByBlock(self.pair, max(0, self.dim_x - span.start))


class _InSegments(Strategy):
    """Apart from the projection, a strategy treats each entry alone. Each segment is a message."""

    def init(self, start: Array) -> StrategyState:
        return super().init(start) if self.phases else StrategyState(self.project(start), None)

    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState:
        if isinstance(g, Combination) and not self.phases:  # nothing else holds z, so it moves in place
            g.add_to(state.z, self.steps.pair)
            return StrategyState(self.project(state.z), None)
        g, new = dense(g), [None if old is None else old * 0 for old in state]
        for span in segments(g.shape[-1]):
            part: Any = super(_InSegments, replace(self, steps=self.steps[span], project=unconstrained))
            before = StrategyState(*(None if old is None else old[..., span] for old in state))
            after = part.update(before, g[..., span], round_, partial(flow, span=span))
            for whole, piece in zip(new, after, strict=True):
                if whole is not None:
                    whole[..., span] = piece
        return StrategyState(self.project(new[0]), *new[1:])


def in_segments(kind: type[Strategy]) -> type[Strategy]:
    return type(kind.__name__, (_InSegments, kind), {})
