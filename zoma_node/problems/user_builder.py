"""The builder of the problems that the user brings: a function, a factory or a program.

Their metrics have two sources. A factory's problems may each have a `metrics` method, whose figures are
averaged over the nodes. And `problem.metrics` may name one function of the model for the whole run.
"""

import contextlib
import functools
import reprlib
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from zoma_node.data.datafile import DataFile
from zoma_node.data.info import DataInfo
from zoma_node.data.layout import Layout
from zoma_node.data.options import TableOptions
from zoma_node.data.selection import is_position
from zoma_node.errors import InputError, ObjectiveError
from zoma_node.method.arrays import Array, HostArray, Native
from zoma_node.method.pieces import is_large
from zoma_node.problems.base import Context, Problem
from zoma_node.problems.builder import Metrics
from zoma_node.problems.factory import call_factory, factory_options
from zoma_node.problems.function import FunctionProblem
from zoma_node.problems.placement import place
from zoma_node.problems.settings import CommandSettings, PythonSettings, UserSettings
from zoma_node.problems.sharded_builder import ShardedBuilder, doubts, highest_feature_index, table_options
from zoma_node.problems.user_code import blamed, load_function
from zoma_node.problems.user_files import check_names, code_digests

PlacedProblems = Callable[[str], Iterable[tuple[int, Problem]]]
"""placed_problems(dtype) gives the nodes and their problems, ready for a model of that precision."""


class UserBuilder(ShardedBuilder[UserSettings]):
    def __init__(self, settings: UserSettings, names: Sequence[str]) -> None:
        super().__init__(settings, names, _options_of(settings))
        # All nodes that share a file ask for the same division of it.
        self._division = functools.lru_cache(maxsize=1)(self._divide)
        # Workers start as the node did. Loading the user's code changes the path, and may change the folder.
        self._first_folder = Path.cwd() if settings.workers else Path()
        self._first_module_path = [entry for entry in sys.path if isinstance(entry, str)]

    def describe(self, node: int) -> DataInfo:
        if not self.settings.data:
            return DataInfo()
        file = self._file(node)
        columns = file.columns
        if not columns:
            # Sparse rows are filled up with zeros to one width, on which the nodes must agree.
            features = highest_feature_index(file) if file.sparse else 0
            layouts = self._layouts(node, file.matrix_width, headings=())
            return DataInfo(
                features=features, zero_based=file.zero_based, layouts=layouts, doubts=doubts(file)
            )
        selection = columns.selection
        in_a_row = columns.in_a_row()
        headings = [selection.header[column] for column in in_a_row if selection.header]
        entries = [column for column in in_a_row if column >= selection.row_names]
        warnings = columns.warnings(entries, label=None)
        if selection.chosen[0] < selection.row_names:
            warnings.append(_row_names_warning(is_kept=in_a_row[:1] != entries[:1]))
        return DataInfo(
            layouts=self._layouts(node, len(in_a_row), headings),
            categories=columns.categories(in_a_row),
            doubts=doubts(file, warnings),
        )

    def build(self, node: int, seed: int, info: DataInfo) -> Problem:
        settings = self.settings
        rows = self._read_shard(node, seed, info) if settings.data else None
        options = factory_options(settings) if isinstance(settings, PythonSettings) else {}
        context = Context(node, self.names[node], len(self.names), seed, rows, options)
        if isinstance(settings, CommandSettings):
            # Imported here, so that the nodes of other problems do not load the code for child processes.
            from zoma_node.problems.command import CommandProblem

            return CommandProblem(settings, context)
        assert isinstance(settings, PythonSettings)
        if settings.objective:
            loss = self.load(settings.objective)
            dims = (settings.dim_x or 0, settings.dim_y or 0)
            if settings.workers:
                from zoma_node.problems.parallel_function import ParallelFunctionProblem
                from zoma_node.problems.worker_process import Origin

                origin = Origin(settings, self._first_folder, self._first_module_path, code_digests(settings))
                return ParallelFunctionProblem(loss, dims, context, origin)
            return FunctionProblem(loss, dims, context, settings.batched)
        assert settings.factory
        return call_factory(self.load(settings.factory), settings.factory, context)

    def load(self, reference: str) -> Callable[..., Native]:
        """The user's function that `reference` names, as in `game.py:loss`."""
        check_names(self.settings)
        return load_function(reference, self.settings.include)

    def metrics(self, seed: int, info: DataInfo) -> Metrics:
        return self.metrics_among(seed, info, range(len(self.names)), first=())

    def metrics_among(self, seed: int, info: DataInfo, nodes: Sequence[int], first: Sequence[int]) -> Metrics:
        """The first node's problem shows whether the problems have metrics, and whether they are large."""
        has_factory = isinstance(self.settings, PythonSettings) and self.settings.factory
        if not has_factory or not nodes:
            return self.remaining_metrics(seed, info, problems={})

        problem = self.build(nodes[0], seed, info)
        if not problem.has_metrics:
            problem.close()
            return self.remaining_metrics(seed, info, problems={})
        if is_large(problem.dim_x + problem.dim_y):
            problem.close()
            return self._metrics_of(functools.partial(self._one_at_a_time, nodes, seed, info))

        problems = {nodes[0]: problem}
        for node in nodes[1:]:
            problem = self.build(node, seed, info)
            if problem.has_metrics:
                problems[node] = problem
            else:
                problem.close()
        return self._metrics_that_keep(problems)

    def remaining_metrics(self, seed: int, info: DataInfo, problems: Mapping[int, Problem]) -> Metrics:
        return self._metrics_of(lambda dtype: problems.items())

    def forget_data(self) -> None:
        super().forget_data()
        self._division.cache_clear()

    def _one_at_a_time(
        self, nodes: Sequence[int], seed: int, info: DataInfo, dtype: str
    ) -> Iterator[tuple[int, Problem]]:
        """Build, place and close the nodes' problems in turn. Large ones may not fit in memory together."""
        for node in nodes:
            with contextlib.closing(self.build(node, seed, info)) as problem:
                place(problem, dtype)
                yield node, problem

    def _metrics_that_keep(self, problems: Mapping[int, Problem]) -> Metrics:
        """A function that measures these new problems at every call. They are closed when it is dropped."""
        unplaced = list(problems.values())

        def placed_problems(dtype: str) -> Iterable[tuple[int, Problem]]:
            # Placing has to wait for the first model, which tells the run's precision.
            while unplaced:
                place(unplaced.pop(), dtype)
            return problems.items()

        metrics = self._metrics_of(placed_problems)
        for problem in problems.values():
            weakref.finalize(metrics, problem.close)
        return metrics

    def _metrics_of(self, placed_problems: PlacedProblems) -> Metrics:
        """A function that gives the mean of the problems' figures, and the figures of `problem.metrics`."""
        overall_metrics = self.load(self.settings.metrics) if self.settings.metrics else None

        def metrics(x: HostArray, y: HostArray) -> dict[str, float]:
            by_node = []
            weights = []
            for node, problem in placed_problems(x.dtype.name):
                by_node.append(measured(problem, problem.arrays.put(x), problem.arrays.put(y)))
                weights.append(self.weight(node, problem.rows_in_shard()))
            with blamed("the metrics function"):
                figures = mean_figures(by_node, weights)
                if overall_metrics:
                    figures |= _checked_figures(overall_metrics(x.copy(), y.copy()))
            return figures

        return metrics

    def _read_shard(self, node: int, seed: int, info: DataInfo) -> HostArray:
        rows = self._rows_with_gaps(node, seed, info)
        self._fill_shard(rows, node, seed, info)
        return rows

    def _rows_with_gaps(self, node: int, seed: int, info: DataInfo) -> HostArray:
        """The node's rows: all of its own file, or its part of the file that the nodes share."""
        self._check_alike(info.layouts)
        file = self._file(node)
        columns = file.columns
        features = columns.features(columns.in_a_row(), info.categories) if columns else None
        self._note_features(node, features, info)
        row_numbers = None if self.file_per_node else self._division(file, seed)[node]
        return file.matrix(row_numbers, info.features, info.zero_based, info.categories)

    def _layouts(self, node: int, width: int, headings: Sequence[str]) -> tuple[Layout, ...]:
        """Files without headings may differ in width, unless the nodes pool something about each column."""
        pools_columns = self._options.changes_columns or self._options.missing == "mean"
        return (Layout.of(self._source(node), width, headings),) if headings or pools_columns else ()

    def _divide(self, file: DataFile, seed: int) -> list[HostArray]:
        """Each node's row numbers in the file that they share."""
        column = self.settings.label_column
        if self._splits_by_label and column is None:
            raise InputError(f"problem.split: {self.settings.split} needs labels. Set problem.label_column.")
        label = file.columns.selection.label if file.columns else None
        if label is not None:
            return self._shard_rows(file, file.count, lambda: np.concatenate([*file.labels(label)]), seed)
        width = file.matrix_width
        if column is not None and not (is_position(column) and -width <= int(column) < width):
            raise InputError(f"{file.path}: has columns 0 to {width - 1}. Correct problem.label_column.")
        return self._shard_rows(file, file.count, lambda: file.matrix_column(int(column or 0)), seed)


def _options_of(settings: UserSettings) -> TableOptions:
    """Released experiments count `label_column` in the sample's row, which lacks row names that are text.

    Those have none of the keys that choose or change columns, and `_divide` resolves their position itself.
    """
    options = table_options(settings, settings.label_column, has_labels=False)
    is_as_released = not (options.changes_columns or options.allows_missing)
    if is_as_released and settings.label_column is not None and is_position(settings.label_column):
        return options._replace(label_column=None)
    return options


def measured(problem: Problem, x: Array, y: Array) -> dict[str, float]:
    """The figures of one node's problem at a model, which stays unchanged."""
    with blamed("the metrics function"):
        return _checked_figures(problem.live_metrics(x, y)) if problem.has_metrics else {}


def mean_figures(by_node: Sequence[Mapping[str, float]], weights: Sequence[float]) -> dict[str, float]:
    """The weighted mean of each figure over the nodes that report it."""
    reports: dict[str, list[tuple[float, float]]] = {}
    for figures, weight in zip(by_node, weights, strict=True):
        for name, value in figures.items():
            reports.setdefault(name, []).append((value, weight))
    means = {}
    for name, weighted_values in reports.items():
        values, their_weights = zip(*weighted_values, strict=True)
        means[name] = float(np.average(values, weights=their_weights))
    return means


def _checked_figures(returned: object) -> dict[str, float]:
    """What a user's metrics function returned, as plain names and numbers."""
    if isinstance(returned, Mapping):
        with contextlib.suppress(TypeError, ValueError):
            return {str(name): float(value) for name, value in returned.items()}
    raise ObjectiveError(
        f'the metrics are {reprlib.repr(returned)}. Return names and numbers, such as {{"error": 0.1}}.'
    )


def _row_names_warning(is_kept: bool) -> str:
    """Row names are kept if they are numbers."""
    treatment = "entry 0 of each sample" if is_kept else "left out, since it is text"
    return f"the first column seems to name the rows, and is {treatment}. Set `problem.drop_columns: [0]`."
