"""What a search is given, and what it tells the run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from zoma_node.method.draws import Stream
from zoma_node.method.findings import Findings
from zoma_node.tuning.common.algebra import Indices, Matrix, Vector
from zoma_node.tuning.search.region import Region


class MeanObjective(Protocol):
    """J, the mean of the nodes' objectives. A value is infinite if it has failed on any node.

    Each call makes the nodes wait for each other once, so a search asks for many values at a time if it can.
    """

    def at(self, points: Matrix) -> Vector:
        """The value at each row."""

    def along_axes(self, point: Vector, entries: Indices, settings: Vector) -> Vector:
        """For each k, the value at the point with its entry `entries[k]` set to `settings[k]`."""


@dataclass(frozen=True)
class Task:
    objective: MeanObjective
    region: Region
    dim_x: int
    stream: Callable[[], Stream]
    """Gives the round's random numbers from their start. They are the same on every node."""
    given_probes: Vector
    """The length of each entry's probes where the user has set it, and otherwise 0."""

    def value(self, point: Vector) -> float:
        return float(self.objective.at(point[None])[0])


class Search(Protocol):
    """It changes itself in place, a round at a time."""

    @property
    def result(self) -> Vector:
        """The point that the run would give as its result now."""

    @property
    def result_value(self) -> float:
        """J there, as far as it is known."""

    @property
    def result_gradient(self) -> Vector:
        """The latest estimate of the gradient there, less what the constraints block."""

    def most_values(self) -> int:
        """A bound on the values of J that the next round asks for."""

    def advance(self, task: Task) -> None:
        """Make one round."""

    def findings(self) -> Findings: ...
