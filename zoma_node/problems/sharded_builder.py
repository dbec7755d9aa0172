"""What the builders share whose data is a file of rows. A node's part of the rows is its shard."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from zoma_node.data.categories import spelling_warnings
from zoma_node.data.datafile import DataFile
from zoma_node.data.features import Features
from zoma_node.data.gaps import fill, means_of, sums_and_counts
from zoma_node.data.info import DataInfo, Gaps, TableFacts
from zoma_node.data.layout import Layout, check_alike, check_all_headed_or_none
from zoma_node.data.options import Column, TableOptions
from zoma_node.data.sharding import shard
from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import shared_stream
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import Builder, Total
from zoma_node.problems.settings import ShardedSettings

AnyShardedSettings = TypeVar("AnyShardedSettings", bound=ShardedSettings, covariant=True)


class ShardedBuilder(Builder[AnyShardedSettings]):
    """Opens each file once, however many nodes read it."""

    def __init__(self, settings: AnyShardedSettings, names: Sequence[str], options: TableOptions) -> None:
        super().__init__(settings, names)
        self._options = options
        self._open = functools.cache(functools.partial(DataFile, options=options))
        self._facts: dict[int, TableFacts] = {}  # of the nodes whose rows have been read
        self._means: tuple[float, ...] = ()  # with which they were filled
        self._known_sums: dict[tuple[int, int, DataInfo], HostArray] = {}  # by node, seed and info

    def warnings(self, info: DataInfo) -> list[str]:
        return super().warnings(info) + spelling_warnings(info.categories)

    def column_sums(self, node: int, seed: int, info: DataInfo) -> HostArray | None:
        if self._options.missing != "mean" or not self.settings.data:
            return None
        if (node, seed, info) in self._known_sums:
            return self._known_sums[node, seed, info]
        file = self._file(node)
        if file.sparse:
            raise InputError(f"{file.path}: LIBSVM has no missing values. Remove `problem.missing`.")
        return sums_and_counts(self._rows_with_gaps(node, seed, info))

    def with_means(self, info: DataInfo, total: HostArray) -> DataInfo:
        means = means_of(total)
        if not np.isfinite(means).all():
            feature = int(np.isfinite(means).argmin())
            names = self._feature_names()
            raise InputError(
                f"{self.settings.data}: the column {names[feature] if names else feature!r} has no mean: "
                "no training row has a value in it, or the values are too large. List it in "
                "`problem.drop_columns`."
            )
        return info.model_copy(update={"means": tuple(means.tolist())})

    def table_facts(self, node: int) -> TableFacts | None:
        return self._facts.get(node)

    def prepare(self, problems: Sequence[Problem], total: Total) -> dict[str, HostArray]:
        """Returns what it takes to make the same features of new rows."""
        extras = {"feature_names": np.array(self._feature_names()), "feature_fill": np.array(self._means)}
        return {name: array for name, array in extras.items() if array.size}

    def forget_data(self) -> None:
        self._open.cache_clear()

    @abstractmethod
    def _rows_with_gaps(self, node: int, seed: int, info: DataInfo) -> HostArray:
        """The features of the node's training rows, with NaN for a missing value."""

    def _fill_shard(self, rows: HostArray, node: int, seed: int, info: DataInfo) -> None:
        """This also notes the rows' sums, which saves `column_sums` a pass over the file."""
        if self._options.missing == "mean":
            self._known_sums = {(node, seed, info.without_means()): sums_and_counts(rows)}
            fill(rows, info.means)

    def _feature_names(self) -> list[str]:
        return next((facts.feature_names for facts in self._facts.values() if facts.feature_names), [])

    def _note_features(self, node: int, features: Features | None, info: DataInfo) -> None:
        """Keep what outlasts the node's file. `features` is None if the file's format has no columns."""
        file = self._file(node)
        if file.columns and features is not None and (unknown := file.columns.unknown_values(features)):
            raise InputError(
                f"{file.path}: {unknown[0]}, which the nodes that began the run did not have, so there is no "
                "feature for it. Start a new run with all nodes."
            )
        is_prepared = self._options.changes_columns or self._options.allows_missing
        names = features.names if features and (features.selection.header or is_prepared) else []
        gaps = Gaps(dropped_rows=file.gaps.dropped_rows, filled_values=file.gaps.filled_values)
        self._facts[node] = TableFacts(names, gaps if self._options.allows_missing else None)
        self._means = info.means

    def _check_alike(self, layouts: Sequence[Layout]) -> None:
        check_alike(layouts)
        if self._options.changes_columns:
            check_all_headed_or_none(layouts)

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


def table_options(settings: ShardedSettings, label_column: Column | None, has_labels: bool) -> TableOptions:
    return TableOptions(
        header=settings.header,
        sheet=settings.sheet,
        columns=settings.columns,
        drop_columns=settings.drop_columns or (),
        category_columns=settings.category_columns or (),
        one_hot=settings.text_columns == "one-hot",
        missing=settings.missing or "stop",
        missing_values=settings.missing_values or (),
        label_column=label_column,
        has_labels=has_labels,
    )


def file_name(file: DataFile) -> str:
    """The file's name in a form that can be sent to other nodes: bytes that are not UTF-8 become `?`."""
    return file.path.name.encode(errors="replace").decode()


def doubts(file: DataFile, of_columns: Sequence[str] = ()) -> tuple[str, ...]:
    """Warnings of what had to be guessed to read the file, of its dropped rows, and those `of_columns`."""
    name = file_name(file)
    guesses = [f"{name}, {file.columns.doubt}"] if file.columns and file.columns.doubt else []
    return (*guesses, *(f"{name}: {warning}" for warning in (*file.gaps.warnings(), *of_columns)))


def highest_feature_index(file: DataFile) -> int:
    """The index of the last feature, as the file counts them: from 0 or from 1."""
    return file.width - 1 if file.zero_based else file.width
