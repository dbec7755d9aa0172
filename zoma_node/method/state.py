"""All that a node holds between two rounds. A field's name is its key in checkpoints.

A checkpoint may lack a field that has a default: it is older, or its run had other settings.
"""

from typing import Any, NamedTuple

from zoma_node.method.mixer import MixerState
from zoma_node.method.strategies import StrategyState

ENDINGS = (None, "max_calls", "tolerance", "max_seconds")


class Course(NamedTuple):
    """What is decided between rounds. But for the two counts, it is the same on every node."""

    step_x: float = 0.0
    step_y: float = 0.0
    pooled_bytes: int = 0
    tuning_calls: int = 0
    spent: int = 0  # no fewer than the calls of all nodes, once the next round is over
    ending: int = 0  # in ENDINGS
    ended_at: float = 0.0  # the value that this key had
    tuning: Any = None
    greatest: tuple[float, ...] = (
        0.0,
        0.0,
    )  # the lengths of x and y so far, where nodes check that they agree


class State(NamedTuple):
    estimate: Any
    position: StrategyState
    mixing: MixerState
    course: Course = Course()

    @property
    def calls(self) -> int:
        return int(self.estimate.calls + self.course.tuning_calls)

    def noted(self, **changes: Any) -> "State":
        return self._replace(course=self.course._replace(**changes))
