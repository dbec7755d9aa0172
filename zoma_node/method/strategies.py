"""The built-in strategies: ED, EXTRA and GT in the flow form, and the plain step of `scalars`.

With flow(v)ₖ = Σ over neighbours ℓ of wₖₗ(vₗ − vₖ), what leaves one node enters the other, so rounding
errors cancel across the network. The recursions as the paper prints them let those errors add up.

s = (−η_x gˣ, +η_y gʸ) is the signed step along the estimate g, and z⁺ the next model, before its projection.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from zoma_node.method.arrays import Array
from zoma_node.method.strategy import Flow, Strategy

StrategyState = dict[str, Array]
Updated = tuple[Array, StrategyState]


class BuiltInStrategy(Strategy, ABC):
    """A strategy that treats each entry alone, so that it can run on segments, and on all nodes at once.

    Its state has the correction c, which makes up for how the node's gradient differs from the mean one.
    The corrections start at 0, and always sum to zero over the nodes.
    """

    corrects_steps: ClassVar[bool] = True  # whether c is added to the step, or else to g
    stability: ClassVar[float] = 1.0  # the longest stable step, as a share of ED's
    sends_model_first: ClassVar[bool] = False  # whether its first flow is that of z, which needs no estimate

    def init(self, z: Array) -> StrategyState:
        return {"c": z * 0}

    @abstractmethod
    def update(self, z: Array, step: Array, state: StrategyState, flow: Flow) -> Updated:
        """As for any strategy, but the arrays may also be torch's."""


class ExactDiffusion(BuiltInStrategy):
    """ψ = z + s;  c += flow(ψ + c);  z⁺ = ψ + c.  (Yuan, Ying, Zhao and Sayed, 2019)"""

    def update(self, z: Array, step: Array, state: StrategyState, flow: Flow) -> Updated:
        psi = z + step
        c = state["c"] + flow(psi + state["c"])
        return psi + c, {"c": c}


class Extra(BuiltInStrategy):
    """f = flow(z);  from round 1 on, c += f;  z⁺ = z + s + f + c.  (Shi, Ling, Wu and Yin, 2015)"""

    stability = 0.7
    sends_model_first = True

    def update(self, z: Array, step: Array, state: StrategyState, flow: Flow) -> Updated:
        f = flow(z)
        c = state["c"] + f if flow.round else state["c"]
        return z + (step + c + f), {"c": c}


class GradientTracking(BuiltInStrategy):
    """c += flow(g + c);  v = z + the signed step along g + c;  z⁺ = v + flow(v).

    g + c tracks the mean gradient. (Di Lorenzo and Scutari, 2016)
    """

    exchanges = 2
    corrects_steps = False

    def update(self, z: Array, step: Array, state: StrategyState, flow: Flow) -> Updated:
        g: Array = flow.gradient
        c = state["c"] + flow(g + state["c"])
        v: Array = z + flow.step_sizes * (g + c)
        return v + flow(v), {"c": c}


class Scalars(BuiltInStrategy):
    """z⁺ = z + s. No correction is needed, since g is the mean of all nodes' already: see `sharing.py`."""

    exchanges = 0
    corrects_steps = False

    def init(self, z: Array) -> StrategyState:
        return {}

    def update(self, z: Array, step: Array, state: StrategyState, flow: Flow) -> Updated:
        return z + step, state


STRATEGIES: dict[str, BuiltInStrategy] = {
    "ed": ExactDiffusion(),
    "extra": Extra(),
    "gt": GradientTracking(),
    "scalars": Scalars(),
}
