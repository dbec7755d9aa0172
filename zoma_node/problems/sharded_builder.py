"""What the builders share whose data is a file of rows. A node's part of the rows is its shard."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from zoma_node.data.datafile import DataFile
from zoma_node.data.sharding import shard
from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import shared_stream
from zoma_node.problems.builder import Builder
from zoma_node.problems.settings import ShardedSettings

AnyShardedSettings = TypeVar("AnyShardedSettings", bound=ShardedSettings, covariant=True)


class ShardedBuilder(Builder[AnyShardedSettings]):
    """Opens each file once, however many nodes read it."""

    def __init__(self, settings: AnyShardedSettings, names: Sequence[str]) -> None:
        super().__init__(settings, names)
        self._open = functools.cache(functools.partial(DataFile, has_header=settings.header))

    def forget_data(self) -> None:
        self._open.cache_clear()

    def _file(self, node: int) -> DataFile:
        return self._open(self.data_path(node))

    def _source(self, node: int) -> str:
        """The node's file, as other hosts name it in messages."""
        name = file_name(self._file(node))
        return f"{name} (node {self.names[node]})" if self.file_per_node else name

    @property
    def _splits_by_label(self) -> bool:
        return self.settings.split in ("label", "dirichlet")

    def _shard_rows(
        self, file: DataFile, count: int, read_labels: Callable[[], HostArray], seed: int
    ) -> list[HostArray]:
        """Divide the row numbers below `count` among the nodes, as `problem.split` says.

        `read_labels` costs a pass over the file, so it is called only for a split that goes by the labels.
        """
        settings = self.settings
        labels = read_labels() if self._splits_by_label else np.zeros(count, bool)
        rng = shared_stream(seed, "shards")
        nodes = len(self.names)
        return shard(labels, nodes, settings.split, rng, settings.dirichlet_alpha, where=str(file.path))


def file_name(file: DataFile) -> str:
    """The file's name in a form that can be sent to other nodes: bytes that are not UTF-8 become `?`."""
    return file.path.name.encode(errors="replace").decode()


def doubts(file: DataFile) -> tuple[str, ...]:
    """A warning about what had to be guessed to read the file, if anything had."""
    if file.columns and file.columns.doubt:
        return (f"{file_name(file)}, {file.columns.doubt}",)
    return ()


def highest_feature_index(file: DataFile) -> int:
    """The index of the last feature, as the file counts them: from 0 or from 1."""
    return file.width - 1 if file.zero_based else file.width
