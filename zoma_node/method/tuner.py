"""What the run asks of whatever chooses its steps, and the choice that the user makes with fixed steps.

A tuner may also take rounds for a search of its own, in which the paper's update is not made. The methods
below that take `stepped` count only the other rounds. The rules of `step_x: auto` are in `zoma_node/tuning/`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.findings import Findings
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.state import Decisions, State, TunerState
from zoma_node.method.step_rule import StepRule
from zoma_node.method.stepper import Stepper
from zoma_node.method.storing import Stored


class Measured(NamedTuple):
    """The mean objective at the result, with the sign that the method minimises."""

    value: float
    gradient: HostArray
    own_values: HostArray  # of each local node's objective there, or NaN
    own_slopes: HostArray  # and the length of its gradient


class Tuner(ABC):
    """It keeps its state in `Decisions.tuning`. All nodes must come to the same decisions."""

    is_adaptive = True

    @abstractmethod
    def init(self, z: Array) -> TunerState | None: ...

    def upgraded(self, checkpoint: Stored) -> Stored:
        """The checkpoint in today's form, if an earlier release has written it."""
        return checkpoint

    @abstractmethod
    def begin(self, state: State, stepped: int, stepper: Stepper) -> State:
        """Take over a state. It may have been saved by a run with other steps."""

    @abstractmethod
    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule | None:
        """The rule for the next rounds, or None if they are for `search`.

        It also sets the nodes' estimators to what has been decided.
        """

    def search(self, state: State, done: int, nodes: LocalNodes, stepper: Stepper) -> State:
        """Make a round. If there is a step rule afterwards, the paper's update is made in the same round."""
        raise NotImplementedError

    def update(self, state: State, stepped: int, nodes: LocalNodes, stepper: Stepper) -> State:
        """Follows each of the paper's updates. A new step rule takes effect if it `began` at `stepped`."""
        return state

    def most_calls(self, decisions: Decisions, stepped: int, nodes: LocalNodes, update_calls: int) -> int:
        """A bound on one node's calls in the next round, if the paper's update takes `update_calls`."""
        return update_calls

    def model(self, state: State) -> Array:
        """What the run would give as its result now."""
        return state.position.z

    def measured(self, decisions: Decisions) -> Measured | None:
        """None unless the tuner has measured the result itself."""
        return None

    def units(self, decisions: Decisions) -> Array | None:
        """Those in which each entry is probed and its slope estimated, unless they are all 1."""
        return None

    def choices(self, decisions: Decisions) -> dict[str, float] | None:
        """What it has chosen, by the keys of the experiment file."""
        return None

    def findings(self, decisions: Decisions) -> Findings | None:
        return None


@dataclass(frozen=True)
class FixedSteps(Tuner):
    """Keeps the steps that the stepper was made with."""

    optimism: float = 0.0
    is_adaptive = False

    def init(self, z: Array) -> None:
        return None

    def begin(self, state: State, stepped: int, stepper: Stepper) -> State:
        step_x, step_y = stepper.steps
        if state.decisions.steps == (step_x, step_y):
            return state
        position = stepper.rescaled(state.position, state.decisions.steps, stepper.steps)
        return state._replace(position=position).deciding(step_x=step_x, step_y=step_y).recounting()

    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule:
        return StepRule(stepper, self.optimism)
