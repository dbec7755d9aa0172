"""The built-in strategies with local steps, where the nodes exchange in every τ-th round only.

In the other rounds each flow is zero, and the correction c keeps a node from drifting to its own optimum.
An exchange then finds the drift of τ rounds, so c takes only a τ-th of it. Each of these has the fixed
point of its strategy in `strategies.py`, whose notation they share.
"""

from zoma_node.method.arrays import Array
from zoma_node.method.strategies import (
    BuiltInStrategy,
    ExactDiffusion,
    Extra,
    GradientTracking,
    StrategyState,
    Updated,
)
from zoma_node.method.strategy import Flow


class LocalDiffusion(ExactDiffusion):
    """v = z + s + c;  f = flow(v);  c += f/τ;  z⁺ = v + f."""

    def update(self, z: Array, step: Array, state: StrategyState, flow: Flow) -> Updated:
        v = z + (step + state["c"])
        f = flow(v)
        return v + f, {"c": state["c"] + f / flow.local_steps}


class LocalExtra(Extra):
    """f = flow(z);  c += f/τ;  z⁺ = z + s + f + c."""

    def update(self, z: Array, step: Array, state: StrategyState, flow: Flow) -> Updated:
        f = flow(z)
        c = state["c"] + f / flow.local_steps
        return z + (step + c + f), {"c": c}


class LocalTracking(GradientTracking):
    """v = z + the signed step along g + c;  c += flow(ḡ + c);  z⁺ = v + flow(v).

    ḡ is the mean of g over the rounds since the last exchange.
    """

    def init(self, z: Array) -> StrategyState:
        return {"c": z * 0, "g_sum": z * 0}

    def update(self, z: Array, step: Array, state: StrategyState, flow: Flow) -> Updated:
        g: Array = flow.gradient
        v: Array = z + flow.step_sizes * (g + state["c"])
        g_sum = state["g_sum"] + g
        c = state["c"] + flow(g_sum / flow.local_steps + state["c"])
        return v + flow(v), {"c": c, "g_sum": g * 0 if flow.is_exchanging else g_sum}


WITH_LOCAL_STEPS: dict[str, BuiltInStrategy] = {
    "ed": LocalDiffusion(),
    "extra": LocalExtra(),
    "gt": LocalTracking(),
}
