"""ED, EXTRA and GT in the flow form.

With flow(v)ₖ = Σ over neighbours ℓ of wₖₗ(vₗ − vₖ), what leaves one node enters the other, so rounding
errors cancel across the network. The recursions as the paper prints them let those errors add up.

s = (−η_x gˣ, +η_y gʸ) is the signed step. The correction c starts at 0, and Π never touches it.
The arrays may hold one node's vector, or a row for each node.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from zoma_node.method.arrays import Array
from zoma_node.method.constraints import Projection

Flow = Callable[..., Array]
"""flow(v, phase) exchanges v with the neighbours. The last phase of a round carries the model.

If v is only a segment of the vector, `span` says which.
"""


class StrategyState(NamedTuple):
    z: Array
    c: Array
    g_sum: Array = None  # since the last exchange, where local steps need it


@dataclass(frozen=True)
class Strategy(ABC):
    steps: Array  # −η_x on the entries of x, +η_y on those of y
    project: Projection
    local_steps: int = 1  # τ, for the strategies that have it
    phases: ClassVar[int] = 1
    corrects_steps: ClassVar[bool] = True  # whether c is added to the step, or else to g
    endurance: ClassVar[float] = 1.0  # the longest step that it bears, as a share of ED's

    def init(self, start: Array) -> StrategyState:
        return StrategyState(self.project(start), start * 0)

    @abstractmethod
    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState: ...

    def settled(self, z: Array, gap: Array) -> StrategyState:
        """The state of nodes that agree on z, and whose g falls short of the mean g by `gap`."""
        return StrategyState(z, self.steps * gap if self.corrects_steps else gap)

    def rescaled(self, state: StrategyState, growth: Array) -> StrategyState:
        """For steps that have grown by this factor. The nodes' c still sum to zero."""
        return state._replace(c=growth * state.c) if self.corrects_steps else state

    def blocked(self, state: StrategyState, g: Array) -> Array:
        """What the constraints would take back of a further step along the corrected g."""
        ahead = state.z + (self.steps * g + state.c if self.corrects_steps else self.steps * (g + state.c))
        return self.project(ahead * 1) - ahead


class ExactDiffusion(Strategy):
    """ψ = z + s;  c += flow(ψ + c);  z⁺ = Π(ψ + c)."""

    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState:
        psi = state.z + self.steps * g
        c = state.c + flow(psi + state.c, 0)
        return StrategyState(self.project(psi + c), c)


class Extra(Strategy):
    """f = flow(z);  from round 1 on, c += f;  z⁺ = Π(z + s + f + c)."""

    endurance = 0.7

    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState:
        f = flow(state.z, 0)
        c = state.c + f if round_ else state.c
        return StrategyState(self.project(state.z + (self.steps * g + c + f)), c)


class GradientTracking(Strategy):
    """c += flow(g + c);  v = z + the signed step along g + c;  z⁺ = Π(v + flow(v))."""

    phases = 2
    corrects_steps = False

    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState:
        c = state.c + flow(g + state.c, 0)
        v = state.z + self.steps * (g + c)
        return StrategyState(self.project(v + flow(v, 1)), c)


class Scalars(Strategy):
    """z⁺ = Π(z + s), where g is the mean of all nodes' already: see `Sharing`."""

    phases = 0
    corrects_steps = False

    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState:
        return StrategyState(self.project(state.z + self.steps * g), state.c)


STRATEGIES: dict[str, type[Strategy]] = {
    "ed": ExactDiffusion,
    "extra": Extra,
    "gt": GradientTracking,
    "scalars": Scalars,
}
