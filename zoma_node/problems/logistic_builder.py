"""The builder of robust logistic regression: from data files to each node's shard, and to the test sets.

A file either has `columns`, one of which holds the labels, or a format that marks the labels, as LIBSVM's
does. In the second case its `columns` and its label column are None.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zoma_node.data.columns import likely_labels
from zoma_node.data.datafile import DataFile
from zoma_node.data.features import Features
from zoma_node.data.gaps import fill
from zoma_node.data.info import DataInfo, Labels
from zoma_node.data.layout import Layout
from zoma_node.data.scaling import Moments, Scaling
from zoma_node.data.sharding import hold_out
from zoma_node.data.table import Table
from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import shared_stream
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import Metrics, Total
from zoma_node.problems.logistic import RobustLogistic, StandardizedLogistic
from zoma_node.problems.logistic_labels import OneAgainstOthers, TwoClasses, ambiguity_warnings, label_column
from zoma_node.problems.logistic_metrics import logistic_metrics
from zoma_node.problems.settings import LogisticSettings
from zoma_node.problems.sharded_builder import (
    ShardedBuilder,
    doubts,
    file_name,
    highest_feature_index,
    table_options,
)

# The default steps suit features of size about 1. Data gets a warning if a feature is typically larger than
# the first of these, or if a row is typically shorter than the second.
_LARGE_FEATURE = 10
_SHORT_ROW_NORM = 0.05


class _Division(NamedTuple):
    """Row numbers in one file."""

    shards: list[HostArray]  # the training rows of each node that reads the file
    held_out: HostArray  # the rows that `test_fraction` sets aside


class LogisticBuilder(ShardedBuilder[LogisticSettings]):
    def __init__(self, settings: LogisticSettings, names: Sequence[str]) -> None:
        super().__init__(settings, names, table_options(settings, settings.label_column, has_labels=True))
        self._classes = OneAgainstOthers(settings.positive_class) if settings.positive_class else TwoClasses()
        # All nodes that share a file ask for the same division of it.
        self._division = functools.lru_cache(maxsize=1)(self._divide)

    def describe(self, node: int) -> DataInfo:
        return self._describe_file(self._file(node), self._source(node))

    def labels(self, info: DataInfo) -> Labels | None:
        return self._classes.shown(info)

    def warnings(self, info: DataInfo) -> list[str]:
        warnings = super().warnings(info)
        warnings += ambiguity_warnings(info, lists_columns=bool(self.settings.columns))
        if not self.settings.standardize:
            warnings += _scale_warnings(info)
        return warnings

    def test_warnings(self, info: DataInfo) -> list[str]:
        # If the training data has no columns, a test file's label column is guessed from that file alone.
        guesses_alone = not info.named and info.candidates is None
        warnings: list[str] = []
        for path in self._test_paths():
            file = self._open(path)
            warnings += doubts(file, self._untrained_values(file, info))
            if guesses_alone:
                file_info = self._describe_file(file, source="")
                warnings += [f"{file_name(file)}: {warning}" for warning in ambiguity_warnings(file_info)]
        return warnings

    def build(self, node: int, seed: int, info: DataInfo) -> Problem:
        problem_class = StandardizedLogistic if self.settings.standardize else RobustLogistic
        return problem_class(self._read_shard(node, seed, info), self.settings.loss)

    def prepare(self, problems: Sequence[Problem], total: Total) -> dict[str, HostArray]:
        """Under `standardize`, scale every problem's rows by the mean and the deviation over all nodes."""
        standardized = [problem for problem in problems if isinstance(problem, StandardizedLogistic)]
        extras = super().prepare(problems, total)
        if not standardized:
            return extras
        scaling = Scaling.pooled([problem.moments for problem in standardized], total)
        for problem in standardized:
            problem.standardize(scaling)
        return extras | {"feature_mean": scaling.mean, "feature_scale": scaling.scale}

    def metrics(self, seed: int, info: DataInfo) -> Metrics:
        all_nodes = range(len(self.names))
        return self.metrics_among(seed, info, all_nodes, first=all_nodes)

    def metrics_among(self, seed: int, info: DataInfo, nodes: Sequence[int], first: Sequence[int]) -> Metrics:
        shards = []
        test_sets = []
        for node in nodes:
            shards.append(self._read_shard(node, seed, info))
            is_new_file = self.file_per_node or node == nodes[0]
            if self.settings.test_fraction and is_new_file:
                test_sets.append(self._read_held_out(node, seed, info))
        test_sets += [self._read_test_file(path, info) for path in self._test_paths()]

        # The model was trained on rows that were scaled by the data of the nodes that began the run.
        if not self.settings.standardize:
            scaling = None
        elif first == nodes:
            scaling = _scaling_of(shards)
        else:
            scaling = _scaling_of(self._read_shard(node, seed, info) for node in first)
        by_node = dict(zip(nodes, shards, strict=True))
        weights = [self.weight(node, len(shard)) for node, shard in by_node.items()]
        return logistic_metrics(by_node, weights, test_sets, self.settings.loss, scaling)

    def forget_data(self) -> None:
        super().forget_data()
        self._division.cache_clear()

    def _test_paths(self) -> list[Path]:
        """The files of `test_data`: none, one, or one for each node."""
        pattern = self.settings.test_data
        if not pattern:
            return []
        paths = [self.locate(pattern.replace("{node}", name)) for name in self.names]
        return list(dict.fromkeys(paths))

    def _describe_file(self, file: DataFile, source: str) -> DataInfo:
        """What the nodes must pool about a file, which messages call `source`."""
        file.check_features()
        columns = file.columns
        label = columns.selection.label if columns else None
        file_info = functools.partial(
            DataInfo,
            features=highest_feature_index(file),
            zero_based=file.zero_based,
            layouts=self._layouts(file, source),
            largest=file.largest_feature(label),
        )
        if not columns:
            return file_info(classes=self._classes.in_file(file, None), doubts=doubts(file))
        features = columns.beside_label(label)
        categories = columns.categories(features)
        if label is None:
            # The nodes will choose the label column together, from the candidates of all their files.
            candidates = columns.candidates()
            guess = columns.likeliest(candidates) if likely_labels(candidates) else None
            others = [column for column in features if column != guess]
            warnings = doubts(file, columns.warnings(others, guess))
            return file_info(candidates=candidates, categories=categories, doubts=warnings)
        columns.features(features, categories)  # to refuse text before the nodes meet
        return file_info(
            named=((columns.pooled_position(label), columns.selection.heading(label)),),
            classes=self._classes.in_file(file, label),
            categories=categories,
            doubts=doubts(file, columns.warnings(features, label)),
        )

    def _features(self, file: DataFile, info: DataInfo) -> Features | None:
        columns = file.columns
        if not columns:
            return None
        return columns.features(columns.beside_label(label_column(file, info)), info.categories)

    def _untrained_values(self, file: DataFile, info: DataInfo) -> list[str]:
        """Warnings of a test file's values that no training file has."""
        features = self._features(file, info) if info.categories else None
        unknown = file.columns.unknown_values(features) if file.columns and features else []
        return [
            f"{value}, which the training data lacks. It counts as none of the known values."
            for value in unknown
        ]

    def _layouts(self, file: DataFile, source: str) -> tuple[Layout, ...]:
        """The file's columns, to compare with those of other files. It is empty if the file has none."""
        columns = file.columns
        if not columns:
            return ()
        # A label column that is named may stand anywhere, so it is listed last.
        selection = columns.selection
        order = sorted(selection.used, key=lambda column: column == selection.label)
        headings = [selection.header[column] for column in order] if selection.header else []
        return (Layout.of(source, len(order), headings),)

    def _divide(self, file: DataFile, seed: int, info: DataInfo) -> _Division:
        """Hold out the test rows of a file, and divide the others among the nodes that read it."""
        self._check_alike(info.layouts)
        label = label_column(file, info)
        self._classes.check(file, label, info)
        rng = shared_stream(seed, "hold-out")
        training_rows, held_out = hold_out(file.count, self.settings.test_fraction, rng)
        if self.file_per_node:
            return _Division([training_rows], held_out)

        def read_labels() -> HostArray:
            is_positive = [self._classes.is_positive(block, info) for block in file.labels(label)]
            return np.concatenate(is_positive)[training_rows]

        shards = self._shard_rows(file, len(training_rows), read_labels, seed)
        for shard in shards:
            shard[:] = training_rows[shard]  # from positions among the training rows to rows of the file
        return _Division(shards, held_out)

    def _read_shard(self, node: int, seed: int, info: DataInfo) -> Table:
        shard = self._shard_with_gaps(node, seed, info)
        if isinstance(shard.features, np.ndarray):
            self._fill_shard(shard.features, node, seed, info)
        return shard

    def _rows_with_gaps(self, node: int, seed: int, info: DataInfo) -> HostArray:
        return self._shard_with_gaps(node, seed, info).dense()

    def _shard_with_gaps(self, node: int, seed: int, info: DataInfo) -> Table:
        file = self._file(node)
        shards = self._division(file, seed, info).shards
        self._note_features(node, self._features(file, info), info)
        return self._read_table(file, info, shards[0] if self.file_per_node else shards[node])

    def _read_held_out(self, node: int, seed: int, info: DataInfo) -> Table:
        file = self._file(node)
        return self._filled(self._read_table(file, info, self._division(file, seed, info).held_out), info)

    def _read_test_file(self, path: Path, info: DataInfo) -> Table:
        file = self._open(path)
        file.check_features()
        self._check_alike(info.layouts + self._layouts(file, f"the test data {file_name(file)}"))
        return self._filled(self._read_table(file, info, rows=None, may_be_wider=file.sparse), info)

    def _filled(self, table: Table, info: DataInfo) -> Table:
        if self._options.missing == "mean" and isinstance(table.features, np.ndarray):
            fill(table.features, info.means)
        return table

    def _read_table(
        self, file: DataFile, info: DataInfo, rows: HostArray | None, *, may_be_wider: bool = False
    ) -> Table:
        """These rows of the file, or all of them, as wide as the training data and with labels of ±1.

        With `may_be_wider`, features that the training data never had are kept, and not refused.
        """
        if file.zero_based and not info.zero_based:
            raise InputError(
                f"{file.path}: has a feature 0, but the training data counts from 1. Number them alike."
            )
        if info.categories and not file.columns:
            raise InputError(
                f"{file.path}: has no columns of text, as the other data has. Save it as a table."
            )
        table = file.table(label_column(file, info), rows, info.zero_based, info.categories)
        highest_index = info.features
        width = highest_index + 1 if info.zero_based else highest_index
        # Encoded tables have equal columns, and so equal features, though more than `info` counts.
        if not (info.categories or (may_be_wider and table.width > width)):
            table = table.widened(width)
        return replace(table, labels=self._classes.signs(table, info))


def _scaling_of(shards: Iterable[Table]) -> Scaling:
    """The scaling that nodes with these shards would agree on."""
    moments = [Moments.of(shard) for shard in shards]
    return Scaling.pooled(moments, lambda vectors: np.sum(vectors, axis=0))


def _scale_warnings(info: DataInfo) -> list[str]:
    """A warning if the features are far too large or too small."""
    size, name = info.largest  # of the feature whose values are typically the largest
    row_norm_bound = size * info.features**0.5
    if size > _LARGE_FEATURE:
        cause = f"{name} has values of about {size:.3g}"
    elif 0 < row_norm_bound < _SHORT_ROW_NORM:
        cause = f"even the largest, {name}, has values of only about {size:.3g}"
    else:
        return []
    return [
        f"the features are badly scaled: {cause}, and the method expects about 1. "
        "The model may learn little or nothing. Set `problem.standardize: true`."
    ]
