"""Local steps: an exchange in every τ-th round only. Between two, the correction c keeps the nodes on course.

Each has the fixed point of its strategy, and with τ = 1 it would be that strategy.
"""

from zoma_node.method.arrays import Array
from zoma_node.method.strategies import ExactDiffusion, Extra, Flow, GradientTracking, Strategy, StrategyState


class LocalDiffusion(ExactDiffusion):
    """v = z + s + c. In an exchange, f = flow(v); c += f/τ; z⁺ = Π(v + f). Otherwise z⁺ = Π(v)."""

    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState:
        v = state.z + (self.steps * g + state.c)
        if (round_ + 1) % self.local_steps:
            return StrategyState(self.project(v), state.c)
        f = flow(v, 0)
        return StrategyState(self.project(v + f), state.c + f / self.local_steps)


class LocalExtra(Extra):
    """In an exchange, f = flow(z); c += f/τ; z⁺ = Π(z + s + f + c). Otherwise f = 0."""

    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState:
        if (round_ + 1) % self.local_steps:
            return StrategyState(self.project(state.z + (self.steps * g + state.c)), state.c)
        c = state.c + (f := flow(state.z, 0)) / self.local_steps
        return StrategyState(self.project(state.z + (self.steps * g + c + f)), c)


class LocalTracking(GradientTracking):
    """v = z + the signed step along g + c. In an exchange, c += flow(the mean g since the last + c), and
    z⁺ = Π(v + flow(v)). Otherwise z⁺ = Π(v)."""

    def init(self, start: Array) -> StrategyState:
        return super().init(start)._replace(g_sum=start * 0)

    def update(self, state: StrategyState, g: Array, round_: int, flow: Flow) -> StrategyState:
        v, g_sum = state.z + self.steps * (g + state.c), g if state.g_sum is None else state.g_sum + g
        if (round_ + 1) % self.local_steps:
            return StrategyState(self.project(v), state.c, g_sum)
        c = state.c + flow(g_sum / self.local_steps + state.c, 0)
        return StrategyState(self.project(v + flow(v, 1)), c, g * 0)


LOCAL: dict[str, type[Strategy]] = {"ed": LocalDiffusion, "extra": LocalExtra, "gt": LocalTracking}
