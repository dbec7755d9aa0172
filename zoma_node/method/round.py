"""The rounds: the paper's Algorithm 1. Nodes, the simulator and the protocol's tests all run this loop.

A part has `init` and `update` over a named state of its own, and changes nothing else. A part may wrap
another of its kind, and keep that one's state inside its own. Only `exchange` and the steering's pool
reach the neighbours.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.directions import Combination
from zoma_node.method.divergence import DivergenceGuard
from zoma_node.method.mixer import WHOLE, Exchange, Mixer
from zoma_node.method.state import State
from zoma_node.method.steering import Steering
from zoma_node.method.strategies import Strategy

_ON_THE_HOST = (int, float, list, tuple, np.ndarray)


class Estimator(Protocol):
    """Its state has the estimate `g`, and the oracle `calls` so far."""

    def init(self, z: Array) -> Any: ...

    def draw(self, round_: int) -> bool: ...

    def update(self, state: Any, z: Array, round_: int, refresh: bool) -> Any: ...


@dataclass(frozen=True)
class Method:
    estimator: Estimator
    strategy: Strategy
    mixer: Mixer
    guard: DivergenceGuard
    arrays: Arrays
    steering: Steering

    def init(self, start: Array) -> State:
        position = self.strategy.init(start)
        return State(
            self.estimator.init(position.z), position, self.mixer.init(), self.steering.init(position.z)
        )

    def begin(self, state: State, first: int) -> State:
        """What `run` goes on from, for a state that is new or restored."""
        return self.steering.begin(state, first, self.strategy)

    def run(
        self, state: State, rounds: range, exchange: Exchange, after: Callable[[int, State], bool | None]
    ) -> State:
        """`after` is given the rounds done, and the state. If it returns True, they end there."""
        estimator, mixer, arrays, steering = self.estimator, self.mixer, self.arrays, self.steering
        gear, steered = steering.gear(state, self.strategy), not steering.is_idle
        estimate, position, mixing, course = state
        del state  # a large model must not be held for longer than it is needed

        def flow(v: Array, phase: int, span: slice = WHOLE) -> Array:
            """The only place where a round's arrays cross to the host and back."""
            nonlocal mixing
            self.guard.check(ours := arrays.get(v), is_model=phase == gear.strategy.phases - 1)
            total, mixing = mixer.update(mixing, ours, round_, phase, refresh, exchange, span)
            return arrays.put(total)

        for round_ in rounds:
            if course.ending:
                break
            refresh, earlier = estimator.draw(round_), estimate.g if gear.optimism else None
            estimate = estimator.update(estimate, position.z, round_, refresh)
            position = gear.strategy.update(position, gear.heading(estimate.g, earlier, round_), round_, flow)
            if steered:
                (_, position, _, course), gear = steering.update(
                    State(estimate, position, mixing, course), round_ + 1, gear
                )
            if after(round_ + 1, State(estimate, position, mixing, course)):
                break
        return State(estimate, position, mixing, course)

    def stored(self, state: State) -> dict[str, Any]:
        """All that the parts hold, on the host, by the names of their fields."""
        found: dict[str, Any] = {}
        for name, value in _leaves(state):
            assert name not in found, f"two states have the field {name}"
            found[name] = value if isinstance(value, _ON_THE_HOST) else self.arrays.get(value)
        return found

    def stored_bytes(self, state: State) -> int:
        return _bytes_in([value for _, value in _leaves(state)])

    def restored(self, like: Any, stored: Mapping[str, HostArray], name: str = "") -> Any:
        """The state that was `stored`, in the form of one from `init`."""
        if hasattr(like, "_fields"):
            return like._make(
                value
                if name in like._field_defaults
                and not any(leaf in stored for leaf, _ in _leaves(value, name))
                else self.restored(value, stored, name)
                for name, value in like._asdict().items()
            )
        if like is None:
            return None
        if isinstance(like, Combination) and f"{name}_numbers" in stored:
            return replace(like, round=int(stored[f"{name}_round"]), numbers=stored[f"{name}_numbers"])
        if (found := stored[name].shape if name in stored else None) != (shape := _shape(like)):
            raise RunError(
                f"the checkpoint's `{name}` has the shape {found}, and the problem now needs {shape}. "
                "Undo the change to the problem, or start a run in a new folder."
            )
        if isinstance(like, list | tuple):  # of arrays, and of numbers
            return list(stored[name]) if isinstance(like, list) else tuple(stored[name].tolist())
        return stored[name].item() if isinstance(like, int | float) else self.arrays.put(stored[name])


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value), *_shape(value[0])) if isinstance(value, list) and value else tuple(np.shape(value))


def _bytes_in(value: Any) -> int:
    return sum(map(_bytes_in, value)) if isinstance(value, list) else getattr(value, "nbytes", 0)


def _leaves(state: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if hasattr(state, "_fields"):
        for name, value in state._asdict().items():
            yield from _leaves(value, name)
    elif isinstance(state, Combination):
        yield from ((f"{name}_round", state.round), (f"{name}_numbers", state.numbers))
    elif state is not None:
        yield name, state
