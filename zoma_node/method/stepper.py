"""A stepper runs a strategy: it gives it the step and the flow, and projects the model that comes back.

It also lets `step_x: auto` change the steps or move the model, and keeps the strategy's state true to that.
Its arrays hold one node's vector, or in a simulation a row for each node.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Blocks, Factors, Pair
from zoma_node.method.constraints import Projection
from zoma_node.method.directions import Gradient, dense
from zoma_node.method.strategies import BuiltInStrategy, StrategyState
from zoma_node.method.strategy import Flow

UserState = Mapping[str, HostArray]
WHOLE = slice(0, None)
AnyStepper = TypeVar("AnyStepper", bound="Stepper")


class Mix(Protocol):
    def __call__(self, v: HostArray, phase: int, span: slice = WHOLE) -> HostArray:
        """The flow of v. `phase` numbers a round's exchanges, and v stands for that `span` of z."""


class Position(NamedTuple):
    z: Array
    state: StrategyState  # vectors of z's shape, among them the correction "c" if there is one
    user_states: Sequence[UserState] | None = None  # of a user's strategy, on each node in this process


@dataclass(frozen=True)
class Stepper(ABC):
    blocks: Blocks
    project: Projection  # works in place
    steps: Pair  # step_x and step_y
    local_steps: int

    @property
    @abstractmethod
    def exchanges(self) -> int:
        """The flows in a round that exchanges."""

    @property
    @abstractmethod
    def stability(self) -> float:
        """The longest stable step, as a share of ED's."""

    @property
    @abstractmethod
    def model_phase(self) -> int | None:
        """The exchange that is known to carry the model, if any."""

    @abstractmethod
    def message_sizes(self, segment_bytes: Sequence[int]) -> list[int]:
        """The bytes of each message in a round that exchanges, in their order, from those of each segment."""

    @abstractmethod
    def restarted(self, z: Array) -> Position:
        """The position at z, with nothing remembered."""

    @abstractmethod
    def update(self, position: Position, g: Gradient, round_: int, mix: Mix) -> Position:
        """The position after one round with the estimate g."""

    @abstractmethod
    def moved(self, position: Position, z: Array) -> Position:
        """The position after a jump of the model to z."""

    @abstractmethod
    def settled(self, z: Array, gap: Array) -> Position:
        """The position of nodes that agree on z, and whose g falls short of the mean g by `gap`."""

    @abstractmethod
    def blocked(self, position: Position, g: Array) -> Array:
        """What the constraints take back of a step from there. It is zero where none is active."""

    @property
    @abstractmethod
    def _in_step_units(self) -> Sequence[str]:
        """The names in the state whose vectors grow with the steps."""

    @functools.cached_property
    def step_sizes(self) -> Factors:
        """−step_x on the entries of x, and +step_y on those of y."""
        return self._factors((-self.steps[0], self.steps[1]))

    @property
    def early_span(self) -> slice | None:
        """The part of z that is a round's first message, if that is known before the round's estimate."""
        return None

    def init(self, start: Array) -> Position:
        return self.restarted(self.project(start))

    def with_steps(self: AnyStepper, steps: Pair) -> AnyStepper:
        return replace(self, steps=steps)

    def rescaled(self, position: Position, old: Pair, new: Pair) -> Position:
        """The position for a change from the `old` steps to the `new` ones."""
        if tuple(old) == tuple(new):
            return position
        growth = self._factors([now / then if then else 0.0 for then, now in zip(old, new, strict=True)])
        grown = {name: growth * position.state[name] for name in self._in_step_units}
        return position._replace(state=position.state | grown)

    def correction(self, position: Position) -> Array:
        return position.state["c"] if "c" in position.state else position.z * 0

    def with_correction(self, position: Position, c: Array) -> Position:
        return position._replace(state=position.state | {"c": c}) if "c" in position.state else position

    def taken_back(self, point: Array) -> Array:
        """Π(point) − point."""
        return self.project(point * 1) - point

    def _factors(self, pair: Pair) -> Factors:
        return self.blocks.spread(pair)


@dataclass(frozen=True)
class BuiltInStepper(Stepper):
    """Runs a built-in strategy on whole vectors, where they are: on the host or on a device."""

    strategy: BuiltInStrategy

    @property
    def exchanges(self) -> int:
        return self.strategy.exchanges

    @property
    def stability(self) -> float:
        return self.strategy.stability

    @property
    def model_phase(self) -> int:
        return self.strategy.exchanges - 1

    @property
    def early_span(self) -> slice | None:
        return WHOLE if self.strategy.sends_model_first else None

    def message_sizes(self, segment_bytes: Sequence[int]) -> list[int]:
        return [size for size in segment_bytes for _ in range(self.exchanges)]

    def restarted(self, z: Array) -> Position:
        return Position(z, self.strategy.init(z))

    def update(self, position: Position, g: Gradient, round_: int, mix: Mix) -> Position:
        step_sizes = self.step_sizes
        if isinstance(g, np.ndarray):  # the usual case, which needs no conversion
            flow = Flow(mix, round_, self.local_steps, g, step_sizes)
        else:
            g = dense(g)
            flow = Flow(self._mix_on_device(mix, WHOLE), round_, self.local_steps, g, step_sizes)
        z, state = self.strategy.update(position.z, step_sizes * g, position.state, flow)
        return Position(self.project(z), state)

    def moved(self, position: Position, z: Array) -> Position:
        return position._replace(z=z)

    def settled(self, z: Array, gap: Array) -> Position:
        c = self.step_sizes * gap if self.strategy.corrects_steps else gap
        return self.with_correction(self.restarted(z), c)

    def blocked(self, position: Position, g: Array) -> Array:
        c = self.correction(position)
        step = self.step_sizes * g + c if self.strategy.corrects_steps else self.step_sizes * (g + c)
        return self.taken_back(position.z + step)

    @property
    def _in_step_units(self) -> Sequence[str]:
        return ["c"] if self.strategy.corrects_steps else []

    def _mix_on_device(self, mix: Mix, span: slice) -> Callable[[Array, int], Array]:
        """`mix` for that span, and for arrays on the node's device. The mixer itself works on the host."""
        arrays = self.blocks.arrays
        return lambda v, phase: arrays.put(mix(arrays.get(v), phase, span))
