"""Robust logistic regression on a data file: its shards, its test set and its metrics."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from zoma_node.data.columns import Candidate, likely_labels
from zoma_node.data.datafile import DataFile
from zoma_node.data.info import DataInfo, Labels, in_order
from zoma_node.data.layout import Layout, check_alike
from zoma_node.data.scaling import Moments, Scaling
from zoma_node.data.sharding import hold_out
from zoma_node.data.table import Table, check_two, signs
from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import shared_stream
from zoma_node.problems import logistic
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import Builder, Metrics, Total, doubts, file_name, shards
from zoma_node.problems.settings import LogisticSettings

_LARGE_FEATURE, _SHORT_ROW = 10, 0.05
_Shifted = tuple[Table, HostArray | float]  # rows, and what is added to each


class LogisticBuilder(Builder[LogisticSettings]):
    def describe(self, node: int) -> DataInfo:
        return self._described(self._file(node), self._source(node))

    def labels(self, info: DataInfo) -> Labels | None:
        if len(classes := _classes(info)) != 2:
            return None
        negative, positive = (int(c) if isinstance(c, float) and c.is_integer() else c for c in classes)
        columns = [*info.named, *((each.position, each.heading) for each in _guesses(info))]
        column: Labels = {"column": columns[0][1] or columns[0][0]} if columns else {}
        return column | {"positive": positive, "negative": negative}

    def warnings(self, info: DataInfo) -> list[str]:
        return (
            super().warnings(info)
            + _rivals(info)
            + ([] if self.settings.standardize else _badly_scaled(info))
        )

    def test_warnings(self, info: DataInfo) -> list[str]:
        found: list[str] = []
        for file in map(self._open, self._test_paths()):
            found += doubts(file)
            if not info.named and info.candidates is None:
                found += [f"{file_name(file)}: {text}" for text in _rivals(self._described(file, ""))]
        return found

    def build(self, node: int, seed: int, info: DataInfo) -> Problem:
        kind = logistic.StandardizedLogistic if self.settings.standardize else logistic.RobustLogistic
        return kind(self._shard(node, seed, info), self.settings.loss)

    def prepare(self, problems: Sequence[Problem], total: Total) -> dict[str, HostArray]:
        if not (own := [each for each in problems if isinstance(each, logistic.StandardizedLogistic)]):
            return {}
        scaling = Scaling.pooled([problem.moments for problem in own], total)
        for problem in own:
            problem.standardize(scaling)
        return {"feature_mean": scaling.mean, "feature_scale": scaling.scale}

    def metrics(self, seed: int, info: DataInfo) -> Metrics:
        return self.metrics_among(seed, info, *[range(len(self.names))] * 2)

    def metrics_among(self, seed: int, info: DataInfo, nodes: Sequence[int], first: Sequence[int]) -> Metrics:
        training, tests = self._tables(seed, info, nodes)
        scaling = None
        if self.settings.standardize:
            pooled = training if first == nodes else (self._shard(node, seed, info) for node in first)
            scaling = Scaling.pooled([*map(Moments.of, pooled)], lambda rows: np.sum(rows, axis=0))
        trained, tested = (
            [scaling.of_table(table) if scaling else (table, 0.0) for table in tables]
            for tables in (training, tests)
        )

        def metrics(x: HostArray, y: HostArray) -> dict[str, float]:
            x, y = x.astype(float), y.astype(float)
            return _at_model(trained, self.settings.loss, x, y) | (_on_test_set(tested, x) if tested else {})

        return metrics

    def _tables(self, seed: int, info: DataInfo, nodes: Sequence[int]) -> tuple[list[Table], list[Table]]:
        """Each node's training rows, and the test rows."""
        training, tests = [], []
        for node in nodes:
            training.append(self._shard(node, seed, info))
            if self.settings.test_fraction and (self.file_per_node or node == nodes[0]):
                _, held_out = self._divide(self._file(node), seed, info)
                tests.append(self._table(self._file(node), info, held_out))
        for file in map(self._open, self._test_paths()):
            file.check_features()
            check_alike(info.layouts + self._layouts(file, f"the test data {file_name(file)}"))
            tests.append(self._table(file, info, None, unseen_features=True))
        return training, tests

    def _test_paths(self) -> list[Path]:
        text = self.settings.test_data
        return [*dict.fromkeys(self.locate(text.replace("{node}", n)) for n in self.names)] if text else []

    def _described(self, file: DataFile, source: str) -> DataInfo:
        file.check_features()
        columns, label = file.columns, None
        found: dict[str, Any] = {"features": file.width - file.zero_based, "zero_based": file.zero_based}
        found |= {"layouts": self._layouts(file, source), "doubts": doubts(file)}
        if columns:
            if (label := columns.named(self.settings.label_column)) is None:
                return DataInfo(**found, candidates=columns.candidates(), largest=file.largest_feature(None))
            named = ((label - columns.first, columns.heading(label)),)
            found |= {"features": len(columns.features(label)), "named": named}
        if len(classes := file.classes(label)) > 2:  # refused here, while the file can still be named
            check_two(file.path, classes, columns.and_doubt() if columns else "")
        return DataInfo(**found, classes=classes, largest=file.largest_feature(label))

    def _layouts(self, file: DataFile, source: str) -> tuple[Layout, ...]:
        """A label column that is known by its heading may stand anywhere, so it is listed last."""
        if not (columns := file.columns):
            return ()
        label = columns.named(self.settings.label_column)
        order = sorted(range(columns.first, columns.width), key=lambda column: column == label)
        return (Layout.of(source, len(order), [columns.header[at] for at in order if columns.header]),)

    def _label(self, file: DataFile, info: DataInfo) -> int | None:
        """The file's label column, unless its format marks the labels."""
        check_alike(info.layouts)
        if not (columns := file.columns):
            return None
        if (label := columns.named(self.settings.label_column)) is not None:
            return label
        if info.named:
            return columns.first + info.named[0][0]
        return columns.likeliest(columns.candidates() if info.candidates is None else info.candidates)

    def _shard(self, node: int, seed: int, info: DataInfo) -> Table:
        rows, _ = self._divide(self._file(node), seed, info)
        return self._table(self._file(node), info, rows[0 if self.file_per_node else node])

    def _divided(self, file: DataFile, seed: int, info: DataInfo) -> tuple[list[HostArray], HostArray]:
        """The training rows of each node that reads the file, and the rows held out."""
        label, classes, settings = self._label(file, info), _classes(info), self.settings
        check_two(file.path, classes)
        training, held_out = hold_out(file.count, settings.test_fraction, shared_stream(seed, "hold-out"))
        if self.file_per_node:
            return [training], held_out

        def labels() -> HostArray:
            return np.concatenate([some == classes[1] for some in file.labels(label)])[training]

        parts = shards(settings, len(training), labels, len(self.names), seed, file.path)
        for part in parts:
            part[:] = training[part]
        return parts, held_out

    def _table(
        self, file: DataFile, info: DataInfo, rows: HostArray | None, *, unseen_features: bool = False
    ) -> Table:
        if file.zero_based and not info.zero_based:
            raise InputError(
                f"{file.path}: has a feature 0, but the training data counts from 1. Number them alike."
            )
        table = file.table(self._label(file, info), rows, info.zero_based)
        width = info.features + info.zero_based
        if not (unseen_features and file.sparse and table.width > width):
            table = table.widened(width)
        return replace(table, labels=signs(table, _classes(info)))


def _guesses(info: DataInfo) -> list[Candidate]:
    """For the files that do not name their label column: the one chosen, then others that could be it."""
    if info.named:
        return [each for each in info.candidates or () if each.position == info.named[0][0]]
    return likely_labels(info.candidates or ())


def _classes(info: DataInfo) -> list[float | str]:
    return list(
        in_order([*info.classes, *(value for chosen in _guesses(info)[:1] for value in chosen.values)])
    )


def _rivals(info: DataInfo) -> list[str]:
    names = [repr(each.heading) if each.heading else f"column {each.position}" for each in _guesses(info)]
    if len(names) < 2:
        return []
    others = " or ".join(names[1:4]) + " or another" * (len(names) > 4)
    return [
        f"the labels are taken from {names[0]}, but {others} could hold them too. "
        "Set `problem.label_column` to the right heading or position (0 is the first, -1 the last)."
    ]


def _badly_scaled(info: DataInfo) -> list[str]:
    size, name = info.largest
    if size > _LARGE_FEATURE:
        cause = f"{name} has values of about {size:.3g}"
    elif 0 < size * info.features**0.5 < _SHORT_ROW:
        cause = f"even the largest, {name}, has values of only about {size:.3g}"
    else:
        return []
    return [
        f"the features are badly scaled: {cause}, and the method expects about 1. "
        "The model may learn little or nothing. Set `problem.standardize: true`."
    ]


def _at_model(shards: Sequence[_Shifted], kind: str, x: HostArray, y: HostArray) -> dict[str, float]:
    """J and its true gradient. J weighs nodes equally, whatever the sizes of their shards."""
    mean_loss, by_x, by_shift = 0.0, np.zeros_like(x), 0.0
    for shard, offset in shards:
        margins = 1 - shard.labels * (shard.times(x) + x @ (y + offset))
        slopes = -shard.labels * logistic.slope(kind, margins) / (len(shard) * len(shards))
        mean_loss += logistic.loss(np, kind, margins).mean() / len(shards)
        by_x += shard.transposed_times(slopes) + slopes.sum() * offset
        by_shift += slopes.sum()
    gradient = np.concatenate([by_x + by_shift * y, by_shift * x - y])
    return {"grad_norm": float(np.linalg.norm(gradient)), "objective": float(mean_loss - y @ y / 2)}


def _on_test_set(tests: Sequence[_Shifted], x: HostArray) -> dict[str, float]:
    """Test rows are classified as they are, by the sign of xᵀa. A feature never trained on weighs 0."""
    scores = np.concatenate(
        [test.times(np.pad(x, (0, test.width - len(x)))) + (x * offset).sum() for test, offset in tests]
    )
    positive = np.concatenate([test.labels for test, _ in tests]) > 0
    correct = (scores > 0) == positive
    recalls = [correct[rows].mean() for rows in (positive, ~positive) if rows.any()]
    return {
        "test_accuracy": float(correct.mean()),
        "majority_baseline": float(max(positive.mean(), 1 - positive.mean())),
        "balanced_accuracy": float(np.mean(recalls)),
    }
