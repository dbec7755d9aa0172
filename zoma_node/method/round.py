"""The rounds: the paper's Algorithm 1. Nodes, the simulator and the protocol's tests all run this loop.

A part has `init` and `update` over a named state of its own, and changes nothing else. A part may wrap
another of its kind, and keep that one's state inside its own. Only `exchange` reaches the neighbours.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import Arrays, HostArray
from zoma_node.method.divergence import DivergenceGuard
from zoma_node.method.draws import Array
from zoma_node.method.mixer import Exchange, Mixer, MixerState
from zoma_node.method.strategies import Strategy, StrategyState


class Estimator(Protocol):
    """Its state has the estimate `g`, and the oracle `calls` so far."""

    def init(self, z: Array) -> Any: ...

    def draw(self, round_: int) -> bool: ...

    def update(self, state: Any, z: Array, round_: int, refresh: bool) -> Any: ...


class State(NamedTuple):
    estimate: Any
    position: StrategyState
    mixing: MixerState


@dataclass(frozen=True)
class Method:
    estimator: Estimator
    strategy: Strategy
    mixer: Mixer
    guard: DivergenceGuard
    arrays: Arrays

    def init(self, start: Array) -> State:
        position = self.strategy.init(start)
        return State(self.estimator.init(position.z), position, self.mixer.init())

    def run(
        self, state: State, rounds: range, exchange: Exchange, after: Callable[[int, State], None]
    ) -> State:
        """`after` is given the rounds done, and the state."""
        estimator, strategy, mixer, arrays = self.estimator, self.strategy, self.mixer, self.arrays
        estimate, position, mixing = state
        del state  # a large model must not be held for longer than it is needed

        def flow(v: Array, phase: int) -> Array:
            """The only place where a round's arrays cross to the host and back."""
            nonlocal mixing
            self.guard.check(ours := arrays.get(v), is_model=phase == strategy.phases - 1)
            total, mixing = mixer.update(mixing, ours, round_, phase, refresh, exchange)
            return arrays.put(total)

        for round_ in rounds:
            refresh = estimator.draw(round_)
            estimate = estimator.update(estimate, position.z, round_, refresh)
            position = strategy.update(position, estimate.g, round_, flow)
            after(round_ + 1, State(estimate, position, mixing))
        return State(estimate, position, mixing)

    def stored(self, state: Any, name: str = "") -> dict[str, Any]:
        """All that the parts hold, on the host, by the names of their fields."""
        if not hasattr(state, "_fields"):
            return {name: state if isinstance(state, int | float | list) else self.arrays.get(state)}
        found: dict[str, Any] = {}
        for name, value in state._asdict().items():
            own = self.stored(value, name)
            assert found.keys().isdisjoint(own), f"two states have the fields {found.keys() & own.keys()}"
            found |= own
        return found

    def restored(self, like: Any, stored: Mapping[str, HostArray], name: str = "") -> Any:
        """The state that was `stored`, in the form of one from `init`."""
        if hasattr(like, "_fields"):
            return like._make(self.restored(value, stored, name) for name, value in like._asdict().items())
        if (found := stored[name].shape if name in stored else None) != (shape := tuple(np.shape(like))):
            raise RunError(
                f"the checkpoint's `{name}` has the shape {found}, and the problem now needs {shape}. "
                "Undo the change to the problem, or start a run in a new folder."
            )
        if isinstance(like, list):
            return list(stored[name])
        return stored[name].item() if isinstance(like, int | float) else self.arrays.put(stored[name])
