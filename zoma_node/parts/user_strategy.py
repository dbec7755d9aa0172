"""A user's strategy on one node, behind checks of all that the nodes rely on.

The user's `update` never waits for a neighbour. It runs until it asks for a flow that is not yet known, and
is left there. Once that flow is in, it runs again from the top. So no fault of the network passes through the
user's code, and a simulation can advance all its nodes in step. In return, `update` must depend on its
arguments alone, which checkpoints need anyway.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.stepper import UserState
from zoma_node.method.strategy import Flow, Strategy, Vector
from zoma_node.parts.user_part import UserPart, numbers_in

MOST_EXCHANGES = 16  # each is a wait for the neighbours, and one more run of `update`
_REPEATED_ROUNDS = 4  # at first, `update` is run once more, to see that it gives the same result
_HIDDEN_MEMORY = (
    "Keep all that it remembers in `state`, and draw random numbers from "
    "numpy.random.default_rng(flow.round)."
)


class RoundInputs(NamedTuple):
    """What `update` is given on one node."""

    z: HostArray
    state: UserState
    gradient: HostArray
    step_sizes: HostArray
    round: int
    local_steps: int


class Exchanged(NamedTuple):
    """One call of `flow` in this round that has been answered."""

    sent: HostArray
    flow: HostArray


class Finished(NamedTuple):
    z: HostArray
    state: UserState


class _FlowNeeded(BaseException):
    """Leaves `update`. It is no `Exception`, so that the user's `except` lets it pass."""

    def __init__(self, v: HostArray) -> None:
        self.v = v


class _RecordedFlow(Flow):
    """Answers from the round's exchanges so far."""

    def __init__(self, part: UserPart[Strategy], inputs: RoundInputs, exchanged: Sequence[Exchanged]) -> None:
        super().__init__(
            lambda v, phase: self._recorded(np.asarray(v), phase),
            inputs.round,
            inputs.local_steps,
            inputs.gradient.copy(),
            inputs.step_sizes.copy(),
        )
        self._part = part
        self._z = inputs.z
        self._exchanged = exchanged

    def __call__(self, v: Vector) -> Vector:
        if self.calls == self._part.instance.exchanges:
            raise _wrong_count(self._part, "more often than that", self.round)
        checked = self._part.vector(v, len(self._z), self._z.dtype, "the argument of flow")
        return cast(Vector, super().__call__(checked))

    def _recorded(self, v: HostArray, phase: int) -> HostArray:
        if phase >= len(self._exchanged):
            raise _FlowNeeded(v)
        if not np.array_equal(v, self._exchanged[phase].sent):
            raise _not_repeatable(self._part)
        return self._exchanged[phase].flow.copy()


class CheckedStrategy:
    def __init__(self, part: UserPart[Strategy]) -> None:
        self._part = part
        self.exchanges = part.instance.exchanges
        if not isinstance(self.exchanges, int) or not 1 <= self.exchanges <= MOST_EXCHANGES:
            raise part.error(
                f"`exchanges` is {self.exchanges!r}. Set it to the number of calls of flow in a round, "
                f"from 1 to {MOST_EXCHANGES}."
            )

    def init(self, z: HostArray) -> UserState:
        with self._part.calling("init"):
            state = self._part.instance.init(z.copy())
        return self._storable(state, "init")

    def next_message(self, inputs: RoundInputs, exchanged: Sequence[Exchanged]) -> HostArray:
        """The vector that the strategy sends after those exchanges."""
        try:
            self._update(inputs, exchanged)
        except _FlowNeeded as needed:
            return needed.v
        raise self._part.error("update caught what flow raised. Do not call flow under a bare `except`.")

    def finish(self, inputs: RoundInputs, exchanged: Sequence[Exchanged]) -> Finished:
        """The round's result, once all its exchanges are made."""
        finished = self._update(inputs, exchanged)
        if inputs.round < _REPEATED_ROUNDS and not _are_equal(finished, self._update(inputs, exchanged)):
            raise _not_repeatable(self._part)
        return finished

    def _update(self, inputs: RoundInputs, exchanged: Sequence[Exchanged]) -> Finished:
        """Run `update` from the top, on copies that it may change."""
        part = self._part
        flow = _RecordedFlow(part, inputs, exchanged)
        state = {name: array.copy() for name, array in inputs.state.items()}
        attributes_before = dict(vars(part.instance))
        with part.calling("update"):
            returned: object = part.instance.update(
                inputs.z.copy(), inputs.step_sizes * inputs.gradient, state, flow
            )
        for name, before in attributes_before.items():
            if getattr(part.instance, name, None) is not before:
                raise part.error(f"update changed self.{name}, which no checkpoint saves. {_HIDDEN_MEMORY}")
        if flow.calls != self.exchanges:
            raise _wrong_count(part, "once" if flow.calls == 1 else f"{flow.calls} times", inputs.round)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise part.error(
                f"update returned {type(returned).__name__}. Return a pair: the model and the state."
            )
        z = part.vector(returned[0], len(inputs.z), inputs.z.dtype, "the model that update returned")
        return Finished(z, self._storable(returned[1], "update"))

    def _storable(self, state: object, method: str) -> UserState:
        """The state as a checkpoint would give it back, so that a resumed run has the same bits."""
        if not isinstance(state, Mapping):
            raise self._part.error(
                f"the state from {method} is {type(state).__name__}. "
                "Return a dict of arrays, or {} for none."
            )
        arrays = {}
        for name, value in state.items():
            if not (isinstance(name, str) and name.isidentifier()):
                raise self._part.error(
                    f'the state from {method} has the key {name!r}. Use a name, such as "m".'
                )
            array = numbers_in(value)
            if array is None:
                raise self._part.error(
                    f"the state from {method} cannot be saved: its `{name}` is {type(value).__name__}. "
                    "Keep only numbers, and arrays of real numbers."
                )
            arrays[name] = array.copy()
        return arrays


def _are_equal(first: Finished, second: Finished) -> bool:
    if first.state.keys() != second.state.keys():
        return False
    pairs = [(first.z, second.z), *((first.state[name], second.state[name]) for name in first.state)]
    return all(np.array_equal(one, other, equal_nan=True) for one, other in pairs)


def _wrong_count(part: UserPart[Strategy], how_often: str, round_: int) -> Exception:
    return part.error(
        f"`exchanges` is {part.instance.exchanges}, but update called flow {how_often} in round {round_}. "
        "Make the two agree, in every round and on every node."
    )


def _not_repeatable(part: UserPart[Strategy]) -> Exception:
    return part.error(f"update gave two results for the same arguments. {_HIDDEN_MEMORY}")
