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
from zoma_node.data.header import row_name_columns
from zoma_node.data.info import DataInfo
from zoma_node.data.layout import Layout, check_alike
from zoma_node.errors import InputError, ObjectiveError
from zoma_node.method.arrays import Array, HostArray, Native
from zoma_node.method.pieces import is_large
from zoma_node.problems.base import Context, Problem
from zoma_node.problems.builder import Metrics
from zoma_node.problems.factory import call_factory, factory_options
from zoma_node.problems.function import FunctionProblem
from zoma_node.problems.placement import place
from zoma_node.problems.settings import CommandSettings, PythonSettings, UserSettings
from zoma_node.problems.sharded_builder import ShardedBuilder, doubts, file_name, highest_feature_index
from zoma_node.problems.user_code import blamed, load_function
from zoma_node.problems.user_files import check_names, code_digests

PlacedProblems = Callable[[str], Iterable[tuple[int, Problem]]]
"""placed_problems(dtype) gives the nodes and their problems, ready for a model of that precision."""


class UserBuilder(ShardedBuilder[UserSettings]):
    def __init__(self, settings: UserSettings, names: Sequence[str]) -> None:
        super().__init__(settings, names)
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
            return DataInfo(features=features, zero_based=file.zero_based)
        headings = [columns.header[column] for column in columns.in_a_row() if columns.header]
        layouts = (Layout.of(self._source(node), len(headings), headings),) if headings else ()
        warnings = doubts(file)
        if columns.first:  # the number of columns that hold the names of the rows
            warnings += (_row_names_warning(file, headings),)
        return DataInfo(layouts=layouts, doubts=warnings)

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
        """The node's rows: all of its own file, or its part of the file that the nodes share."""
        check_alike(info.layouts)
        file = self._file(node)
        row_numbers = None if self.file_per_node else self._division(file, seed)[node]
        return file.matrix(row_numbers, info.features, info.zero_based)

    def _divide(self, file: DataFile, seed: int) -> list[HostArray]:
        """Each node's row numbers in the file that they share."""
        column = self.settings.label_column
        width = file.matrix_width
        if self._splits_by_label and column is None:
            raise InputError(f"problem.split: {self.settings.split} needs labels. Set problem.label_column.")
        if column is not None and not -width <= column < width:
            raise InputError(f"{file.path}: has columns 0 to {width - 1}. Correct problem.label_column.")
        return self._shard_rows(file, file.count, lambda: file.matrix_column(column or 0), seed)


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


def _row_names_warning(file: DataFile, headings: Sequence[str]) -> str:
    """`headings` are those of the columns that a sample has. Row names are among them if they are numbers."""
    treatment = "entry 0 of each sample" if row_name_columns(headings) else "left out, since it is text"
    return (
        f"{file_name(file)}: the first column seems to name the rows, and is {treatment}. "
        "Save the file without it: index=False in pandas, or row.names=FALSE in R."
    )
