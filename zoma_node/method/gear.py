"""How a round turns an estimate into a move."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.directions import dense
from zoma_node.method.large import ByBlock
from zoma_node.method.pieces import LARGE
from zoma_node.method.strategies import Strategy, StrategyState


@dataclass(frozen=True)
class Blocks:
    """The two blocks of z = (x, y)."""

    dim_x: int
    dim_y: int
    arrays: Arrays

    @property
    def is_large(self) -> bool:
        return self.dim_x + self.dim_y >= LARGE

    def factors(self, pair: Sequence[float]) -> Array:
        """To multiply the blocks of a vector by."""
        return ByBlock((pair[0], pair[1]), self.dim_x) if self.is_large else self.spread(pair)

    def spread(self, pair: Sequence[float]) -> Array:
        return self.arrays.put(np.repeat(np.array(pair, self.arrays.host_dtype), (self.dim_x, self.dim_y)))

    def rows(self, array: Array) -> HostArray:
        """On the host, with a row for each node that is held here."""
        return np.atleast_2d(self.arrays.get(array))

    def split(self, row: HostArray) -> tuple[HostArray, HostArray]:
        return row[: self.dim_x], row[self.dim_x :]

    def stepping(self, strategy: Strategy, steps: Sequence[float]) -> Strategy:
        return replace(strategy, steps=self.factors((-steps[0], steps[1])))

    def rescaled(
        self, strategy: Strategy, position: StrategyState, old: Sequence[float], new: Sequence[float]
    ) -> StrategyState:
        growth = [now / then if then else 0.0 for then, now in zip(old, new, strict=True)]
        return position if tuple(old) == tuple(new) else strategy.rescaled(position, self.factors(growth))


class Gear(NamedTuple):
    strategy: Strategy
    optimism: float = 0.0
    fresh_at: int = 0  # a round whose estimate follows no other
    bounds: tuple[Array, Array] | None = None  # on g, against steps that prove far too long

    def heading(self, g: Array, earlier: Array, round_: int) -> Array:
        """g + ω(g − g_prev)."""
        if self.optimism and round_ != self.fresh_at:
            g = (g := dense(g)) + self.optimism * (g - dense(earlier))
        return g.clip(*self.bounds) if self.bounds else g
