"""All that a node holds between two rounds. A field's name is its key in checkpoints."""

from typing import TYPE_CHECKING, NamedTuple, Protocol, TypedDict

from zoma_node.method.mixer import MixerState
from zoma_node.method.node_estimator import Estimate
from zoma_node.method.stepper import Position

if TYPE_CHECKING:
    from typing_extensions import Unpack  # Python 3.10 lacks it

ENDINGS = (None, "max_calls", "tolerance", "max_seconds")
"""The keys by which a run may end before its last round. Checkpoints hold the index."""
NOT_ENDED = ENDINGS.index(None)


class TunerState(Protocol):
    """A dataclass, which `records.py` stores."""

    @property
    def began(self) -> int:
        """After how many of the paper's updates the tuner last changed the step rule."""


class Decisions(NamedTuple):
    """What is decided between rounds. Apart from the two counts, it is the same on every node."""

    step_x: float = 0.0
    step_y: float = 0.0
    pooled_bytes: int = 0  # that the local nodes have sent for these decisions
    tuning_calls: int = 0  # that they have made for them
    spent: int = 0  # a bound on the oracle calls of all nodes, once the next round is over
    ending: int = NOT_ENDED  # an index into ENDINGS
    ended_at: float = 0.0  # the value that this key had
    tuning: TunerState | None = None
    greatest: tuple[float, ...] = (0.0, 0.0)  # under `scalars`, the greatest lengths of x and y so far
    searches: int = 0  # rounds that the tuner has taken for itself, in place of the paper's update

    @property
    def steps(self) -> tuple[float, float]:
        return self.step_x, self.step_y


class _DecisionChanges(TypedDict, total=False):
    """The fields of `Decisions` as keywords, for the type checker."""

    step_x: float
    step_y: float
    pooled_bytes: int
    tuning_calls: int
    spent: int
    ending: int
    ended_at: float
    tuning: TunerState | None
    greatest: tuple[float, ...]
    searches: int


class State(NamedTuple):
    estimate: Estimate
    position: Position
    mixing: MixerState
    decisions: Decisions = Decisions()

    @property
    def calls(self) -> int:
        """The oracle calls of the local nodes, within the rounds and between them."""
        return int(self.estimate.calls + self.decisions.tuning_calls)

    def deciding(self, **changes: "Unpack[_DecisionChanges]") -> "State":
        """The state with those fields of its decisions changed."""
        return self._replace(decisions=self.decisions._replace(**changes))

    def recounting(self) -> "State":
        """The state without its bound on the oracle calls, so that a budget next takes the true counts."""
        return self.deciding(spent=0)
