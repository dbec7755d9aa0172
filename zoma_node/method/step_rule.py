"""How a round turns its gradient estimate into a move. Under `step_x: auto` this changes between rounds."""

from typing import NamedTuple

from zoma_node.method.arrays import Array
from zoma_node.method.blocks import BlockFactors, Pair
from zoma_node.method.directions import Combination, Gradient, dense
from zoma_node.method.stepper import Stepper


class Carried(NamedTuple):
    """In the round at which the steps change, g_prev has these weights in place of ω.

    Then that round takes back just what optimism added in the round before, at the earlier steps.
    """

    round: int
    weights: Pair


class StepRule(NamedTuple):
    stepper: Stepper
    optimism: float = 0.0  # ω
    fresh_at: int = 0  # a round that begins at a new point, so that the estimate before it says nothing
    bounds: tuple[Array, Array] | None = None  # on each entry, against steps that prove far too long
    units: Array | None = None  # of the entries, if g is estimated in those
    carried: Carried | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the direction is always g itself."""
        return not (self.optimism or self.carried or self.bounds) and self.units is None

    def needs_previous_g(self, round_: int) -> bool:
        carried = self.carried
        return bool(self.optimism or (carried and carried.round == round_ and any(carried.weights)))

    def direction(self, g: Gradient, previous_g: Gradient | None, round_: int) -> Gradient:
        """The optimistic gradient g + ω(g − g_prev), within the bounds, and in the entries' own units."""
        if previous_g is not None and round_ != self.fresh_at:
            g = self._looking_ahead(g, previous_g, round_)
        if self.bounds:
            g = dense(g).clip(*self.bounds)
        return g if self.units is None else dense(g) * self.units

    def _looking_ahead(self, g: Gradient, previous_g: Gradient, round_: int) -> Gradient:
        carried = self.carried
        if carried is None:  # this order of operations gives the bits that stored runs go on with
            g = dense(g)
            return g + self.optimism * (g - dense(previous_g))
        weights = carried.weights if round_ == carried.round else (self.optimism, self.optimism)
        if isinstance(g, Combination) and isinstance(previous_g, Combination) and not self.stepper.exchanges:
            # The model then moves in place, with no vector of its size beside it.
            earlier = previous_g.scaled([-weight for weight in weights])
            return g.scaled((1 + self.optimism, 1 + self.optimism)).plus(earlier)
        by_block = BlockFactors(weights, self.stepper.blocks.dim_x)
        return (1 + self.optimism) * dense(g) - by_block * dense(previous_g)
