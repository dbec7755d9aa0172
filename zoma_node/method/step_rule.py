"""How a round turns its gradient estimate into a move. Under `step_x: auto` this changes between rounds."""

from typing import NamedTuple

from zoma_node.method.arrays import Array
from zoma_node.method.directions import Gradient, dense
from zoma_node.method.stepper import Stepper


class StepRule(NamedTuple):
    stepper: Stepper
    optimism: float = 0.0  # ω
    fresh_at: int = 0  # a round that begins at a new point, so that the estimate before it says nothing
    bounds: tuple[Array, Array] | None = None  # on each entry, against steps that prove far too long
    units: Array | None = None  # of the entries, if g is estimated in those

    def direction(self, g: Gradient, previous_g: Gradient | None, round_: int) -> Gradient:
        """The optimistic gradient g + ω(g − g_prev), within the bounds, and in the entries' own units."""
        if previous_g is not None and round_ != self.fresh_at:
            g = dense(g)
            g = g + self.optimism * (g - dense(previous_g))
        if self.bounds:
            g = dense(g).clip(*self.bounds)
        return g if self.units is None else dense(g) * self.units
