"""From the `problem` section of an experiment to each node's `Problem`, and to the metrics of a model.

A run uses a builder in this order:

1. Each node has `describe` look at its data. The nodes merge the results into one `DataInfo`, so that all
   read their files alike. The later steps get it as `info`.
2. Under `missing: mean`, the nodes add up their `column_sums`, and `with_means` adds the result to `info`.
3. `build` makes a node's problem, which the caller then places on its device. A real node has no pool until
   it has a problem, so it builds one before step 2, and again after it.
4. `prepare` gives the problems what only all nodes together know, such as the mean of a feature.
5. Whoever reports on the run gets a function from `metrics`, and calls it at the mean model.

A node is given by its position in `names`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from zoma_node.data.info import DataInfo, Labels, TableFacts
from zoma_node.data.known import KNOWN, fetch
from zoma_node.data.reading import digest
from zoma_node.method.arrays import HostArray
from zoma_node.problems.base import Problem
from zoma_node.problems.node_weights import weight_of
from zoma_node.problems.settings import ProblemSettings

Metrics = Callable[[HostArray, HostArray], dict[str, float]]
"""metrics(x, y) returns the named figures of a model."""


class WithOwnObjectives(dict[str, float]):
    """Figures that come with each node's objective, from a problem whose estimates need no values."""

    def __init__(self, figures: dict[str, float], by_node: dict[int, float]) -> None:
        super().__init__(figures)
        self.by_node = by_node


def own_objectives_in(figures: dict[str, float]) -> dict[int, float]:
    return figures.by_node if isinstance(figures, WithOwnObjectives) else {}


Total = Callable[[Sequence[HostArray]], HostArray]
"""total(vectors) takes a float64 vector for each node of this process, and returns the sum over all nodes."""

AnySettings = TypeVar("AnySettings", bound=ProblemSettings, covariant=True)


class Builder(ABC, Generic[AnySettings]):
    """Each kind of problem has a subclass, which defines at least `build` and `metrics`."""

    def __init__(self, settings: AnySettings, names: Sequence[str]) -> None:
        self.settings = settings
        self.names = names
        self.file_per_node = settings.file_per_node
        # Either may read a whole file, and many nodes may ask about the same one.
        self.digest = functools.cache(digest)
        self.locate = functools.cache(_locate)

    def data_path(self, node: int) -> Path | None:
        """Where the node's data is, or None if the problem has no data."""
        if not self.settings.data:
            return None
        return self.locate(self.settings.data.replace("{node}", self.names[node]))

    def describe(self, node: int) -> DataInfo:
        """What the other nodes must know about this node's data."""
        return DataInfo()

    def labels(self, info: DataInfo) -> Labels | None:
        """The `positive` and the `negative` class, or None if the problem has no such classes.

        Their `column` is given too, unless the file's format marks the labels. Under `positive_class` there
        is no one `negative`. This reads no file.
        """
        return None

    def warnings(self, info: DataInfo) -> list[str]:
        """Warnings about the data, such as what had to be guessed. This reads no file."""
        return list(info.doubts)

    def test_warnings(self, info: DataInfo) -> list[str]:
        """Warnings about `test_data`. No node reads that, so `info` does not cover it."""
        return []

    def column_sums(self, node: int, seed: int, info: DataInfo) -> HostArray | None:
        """What the node must pool to fill in missing values, or None if no node has to."""
        return None

    def with_means(self, info: DataInfo, total: HostArray) -> DataInfo:
        """`info` with the means that follow from the total of all nodes' `column_sums`."""
        return info

    def table_facts(self, node: int) -> TableFacts | None:
        """What has become of the table of a node whose problem has been built, if it has a table."""
        return None

    @abstractmethod
    def build(self, node: int, seed: int, info: DataInfo) -> Problem:
        """The node's problem, not yet placed on a device."""

    def prepare(self, problems: Sequence[Problem], total: Total) -> dict[str, HostArray]:
        """Give this process's placed problems what depends on all nodes, and return arrays for model.npz.

        This runs again whenever any node has restarted. The others must then take part in its sums, so the
        calls of `total` must be the same each time.
        """
        return {}

    @abstractmethod
    def metrics(self, seed: int, info: DataInfo) -> Metrics:
        """A function that measures a model on the data of all nodes."""

    def metrics_among(self, seed: int, info: DataInfo, nodes: Sequence[int], first: Sequence[int]) -> Metrics:
        """As `metrics`, for a time in which only `nodes` take part in the run.

        `first` lists the nodes that began the run, whose data `prepare` went by.
        """
        return self.metrics(seed, info)

    def remaining_metrics(self, seed: int, info: DataInfo, problems: Mapping[int, Problem]) -> Metrics:
        """As `metrics`, but it builds no problem: only these nodes' placed ones are asked for theirs.

        With no `problems`, the function gives the figures that remain once each node has measured its own.
        """
        return self.metrics(seed, info)

    def weight(self, node: int, rows: int | None) -> float:
        """How much the metrics of the node with so many rows count, beside those of the others."""
        return weight_of(self.settings.node_weights, node, rows)

    def forget_data(self) -> None:
        """Free the data that was read. A problem keeps only its own shard."""


AnyBuilder = Builder[ProblemSettings]


def labels_line(labels: Labels) -> str:
    """The labels in words, such as `column 'sick', positive class 1, negative class 0`."""
    column = f"column {labels['column']!r}, " if "column" in labels else ""
    others = f"negative class {labels['negative']!r}" if "negative" in labels else "against all others"
    return f"{column}positive class {labels['positive']!r}, {others}"


def _locate(name_or_path: str) -> Path:
    """The path of the data. A known data set, such as `a9a`, is fetched if it is not here yet."""
    return fetch(name_or_path) if name_or_path in KNOWN else Path(name_or_path)
