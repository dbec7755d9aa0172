"""What the run asks of whatever chooses its steps, and the choice that the user makes with fixed steps.

The rules of `step_x: auto` are in `zoma_node/tuning/`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from zoma_node.method.arrays import Array
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.state import Decisions, State, TunerState
from zoma_node.method.step_rule import StepRule
from zoma_node.method.stepper import Stepper


class Tuner(ABC):
    """It keeps its state in `Decisions.tuning`. All nodes must come to the same decisions."""

    is_adaptive = True

    @abstractmethod
    def init(self, z: Array) -> TunerState | None: ...

    @abstractmethod
    def begin(self, state: State, first: int, stepper: Stepper) -> State:
        """Take over a state at round `first`. It may have been saved by a run with other steps."""

    @abstractmethod
    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule:
        """The rule for the next rounds. It also sets the nodes' estimators to what has been decided."""

    def update(self, state: State, done: int, nodes: LocalNodes, stepper: Stepper) -> State:
        """Called after each round. If it changes the step rule, its state then `began` at `done`."""
        return state

    def most_calls(self, decisions: Decisions, done: int, nodes: LocalNodes) -> int:
        """A bound on the oracle calls that `update` makes on one node, once so many rounds are done."""
        return 0

    def model(self, state: State) -> Array:
        """What the run would give as its result now."""
        return state.position.z

    def measured(self, state: State) -> tuple[float, float] | None:
        """The mean objective's value and gradient norm at that result, if the tuner has measured them."""
        return None

    def choices(self, decisions: Decisions) -> dict[str, float] | None:
        """What it has chosen, by the keys of the experiment file."""
        return None


@dataclass(frozen=True)
class FixedSteps(Tuner):
    """Keeps the steps that the stepper was made with."""

    optimism: float = 0.0
    is_adaptive = False

    def init(self, z: Array) -> None:
        return None

    def begin(self, state: State, first: int, stepper: Stepper) -> State:
        step_x, step_y = stepper.steps
        if state.decisions.steps == (step_x, step_y):
            return state
        position = stepper.rescaled(state.position, state.decisions.steps, stepper.steps)
        return state._replace(position=position).deciding(step_x=step_x, step_y=step_y, spent=0)

    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule:
        return StepRule(stepper, self.optimism)
