"""From a `problem` section to each node's `Problem`, and to the metrics of a model."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from zoma_node.data.datafile import DataFile
from zoma_node.data.info import DataInfo, Labels
from zoma_node.data.known import KNOWN, fetch
from zoma_node.data.reading import digest
from zoma_node.data.sharding import shard
from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import shared_stream
from zoma_node.problems.base import Problem
from zoma_node.problems.settings import ProblemSettings, ShardedSettings

Metrics = Callable[[HostArray, HostArray], dict[str, float]]
Total = Callable[[Sequence[HostArray]], HostArray]
AnySettings = TypeVar("AnySettings", bound=ProblemSettings, covariant=True)


class Builder(ABC, Generic[AnySettings]):
    def __init__(self, settings: AnySettings, names: Sequence[str]) -> None:
        self.settings, self.names = settings, names
        self.file_per_node = "{node}" in (settings.data or "")
        self.digest = functools.cache(digest)
        self.locate = functools.cache(lambda text: fetch(text) if text in KNOWN else Path(text))
        has_header = settings.header if isinstance(settings, ShardedSettings) else None
        self._open = functools.cache(lambda path: DataFile(path, has_header))
        self._divide = functools.lru_cache(maxsize=1)(self._divided)

    def data_path(self, node: int) -> Path | None:
        text = self.settings.data
        return self.locate(text.replace("{node}", self.names[node])) if text else None

    def describe(self, node: int) -> DataInfo:
        return DataInfo()

    def labels(self, info: DataInfo) -> Labels | None:
        """The `positive` and the `negative` class, and their `column` unless the format marks the labels."""
        return None

    def warnings(self, info: DataInfo) -> list[str]:
        """What was guessed about the data. Like `labels`, this reads no file."""
        return list(info.doubts)

    def test_warnings(self, info: DataInfo) -> list[str]:
        """What was guessed about `test_data`, which no node reads."""
        return []

    @abstractmethod
    def build(self, node: int, seed: int, info: DataInfo) -> Problem: ...

    def prepare(self, problems: Sequence[Problem], total: Total) -> dict[str, HostArray]:
        """Give this process's placed problems what takes all nodes to know. Returns arrays for model.npz.

        `total` takes a float64 vector for each of `problems`, and returns the sum over all nodes. This runs
        before every epoch's rounds, also on nodes that did not restart, so its calls must never vary.
        """
        return {}

    @abstractmethod
    def metrics(self, seed: int, info: DataInfo) -> Metrics: ...

    def metrics_among(self, seed: int, info: DataInfo, nodes: Sequence[int], first: Sequence[int]) -> Metrics:
        """Of the objective of these `nodes` alone, in a run that the `first` began."""
        return self.metrics(seed, info)

    def remaining_metrics(self, seed: int, info: DataInfo, problems: Sequence[Problem]) -> Metrics:
        """As `metrics`, with these placed problems in place of one that is built for every node."""
        return self.metrics(seed, info)

    def forget_data(self) -> None:
        """Free the files that were read. A node keeps only its own shard."""
        self._open.cache_clear()
        self._divide.cache_clear()

    def _file(self, node: int) -> DataFile:
        return self._open(self.data_path(node))

    def _divided(self, file: DataFile, seed: int, info: DataInfo) -> Any:
        """Which rows of the file go where. `_divide` remembers it for the next node."""

    def _source(self, node: int) -> str:
        """The node's file, as other hosts name it in messages."""
        return file_name(self._file(node)) + f" (node {self.names[node]})" * self.file_per_node


AnyBuilder = Builder[ProblemSettings]


def labels_line(labels: Labels) -> str:
    """Such as `column 'sick', positive class 1, negative class 0`."""
    column = f"column {labels['column']!r}, " if "column" in labels else ""
    return f"{column}positive class {labels['positive']!r}, negative class {labels['negative']!r}"


def file_name(file: DataFile) -> str:
    return file.path.name.encode(errors="replace").decode()


def doubts(file: DataFile) -> tuple[str, ...]:
    return (f"{file_name(file)}, {file.columns.doubt}",) if file.columns and file.columns.doubt else ()


def shards(
    settings: ShardedSettings, count: int, labels: Callable[[], HostArray], nodes: int, seed: int, path: Path
) -> list[HostArray]:
    """`labels` costs a pass over the file, so it is called only for a split that goes by them."""
    keys = labels() if settings.split in ("label", "dirichlet") else np.zeros(count, bool)
    rng = shared_stream(seed, "shards")
    return shard(keys, nodes, settings.split, rng, settings.dirichlet_alpha, where=str(path))
