"""Problems that the user brings: a function, a factory or a program."""

import contextlib
import copy
import functools
import reprlib
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zoma_node.data.datafile import DataFile
from zoma_node.data.header import row_name_columns
from zoma_node.data.info import DataInfo
from zoma_node.data.layout import Layout, check_alike
from zoma_node.errors import InputError, ObjectiveError
from zoma_node.files.arrays import read_arrays
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.pieces import LARGE, is_large
from zoma_node.problems.base import Context, Problem
from zoma_node.problems.builder import Builder, Metrics, doubts, file_name, shards
from zoma_node.problems.function import FunctionProblem
from zoma_node.problems.placement import place
from zoma_node.problems.seeding import seeded
from zoma_node.problems.settings import CommandSettings, PythonSettings, UserSettings
from zoma_node.problems.user_code import blamed, load_function
from zoma_node.problems.user_files import check_names


class UserBuilder(Builder[UserSettings]):
    def describe(self, node: int) -> DataInfo:
        if not self.settings.data:
            return DataInfo()
        file = self._file(node)
        if not (columns := file.columns):
            return DataInfo(features=(file.width - file.zero_based) * file.sparse, zero_based=file.zero_based)
        headings = [columns.header[column] for column in columns.in_a_row() if columns.header]
        layouts = (Layout.of(self._source(node), len(headings), headings),) if headings else ()
        if not columns.first:
            return DataInfo(layouts=layouts, doubts=doubts(file))
        fate = "entry 0 of each sample" if row_name_columns(headings) else "left out, since it is text"
        note = (
            f"{file_name(file)}: the first column seems to name the rows, and is {fate}. "
            "Save the file without it: index=False in pandas, or row.names=FALSE in R."
        )
        return DataInfo(layouts=layouts, doubts=(*doubts(file), note))

    def build(self, node: int, seed: int, info: DataInfo) -> Problem:
        settings, rows = self.settings, None
        if settings.data:
            check_alike(info.layouts)
            file = self._file(node)
            own = None if self.file_per_node else self._divide(file, seed, info)[node]
            rows = file.matrix(own, info.features, info.zero_based)
        options = _options(settings) if isinstance(settings, PythonSettings) else {}
        context = Context(node, self.names[node], len(self.names), seed, rows, options)
        dims = (settings.dim_x or 0, settings.dim_y or 0)
        if isinstance(settings, CommandSettings):
            from zoma_node.problems.command import CommandProblem

            return CommandProblem(settings, context)
        assert isinstance(settings, PythonSettings)
        if settings.objective:
            return FunctionProblem(self.load(settings.objective), dims, context, settings.batched)
        assert settings.factory
        return _from_factory(self.load(settings.factory), settings.factory, context)

    def load(self, reference: str) -> Callable[..., Any]:
        check_names(self.settings)
        return load_function(reference, self.settings.include)

    def metrics(self, seed: int, info: DataInfo) -> Metrics:
        return self.metrics_among(seed, info, range(len(self.names)), ())

    def metrics_among(self, seed: int, info: DataInfo, nodes: Sequence[int], first: Sequence[int]) -> Metrics:
        settings, problems, large = self.settings, [], False
        if isinstance(settings, PythonSettings) and settings.factory:
            for node in nodes:
                problem = self.build(node, seed, info)
                large = problem.has_metrics and is_large(problem.dim_x + problem.dim_y)
                if problem.has_metrics and not large:
                    problems.append(problem)
                    continue
                problem.close()
                if not problems:
                    break
        unplaced = list(problems)

        def placed(dtype: str) -> Iterator[Problem]:  # only a model tells the run's precision
            while unplaced:
                place(unplaced.pop(), dtype)
            yield from problems
            for node in nodes if large else ():  # one at a time
                with contextlib.closing(self.build(node, seed, info)) as problem:
                    place(problem, dtype)
                    yield problem

        metrics = self._mean_over(placed)
        for problem in problems:
            weakref.finalize(metrics, problem.close)
        return metrics

    def remaining_metrics(self, seed: int, info: DataInfo, problems: Sequence[Problem]) -> Metrics:
        return self._mean_over(lambda _: problems)

    def _mean_over(self, problems: Callable[[str], Iterable[Problem]]) -> Metrics:
        overall = self.load(self.settings.metrics) if self.settings.metrics else None

        def metrics(x: HostArray, y: HostArray) -> dict[str, float]:
            each = [measured(own, own.arrays.put(x), own.arrays.put(y)) for own in problems(x.dtype.name)]
            with blamed("the metrics function"):
                return mean_figures(each) | (_figures(overall(x.copy(), y.copy())) if overall else {})

        return metrics

    def _divided(self, file: DataFile, seed: int, info: DataInfo) -> list[HostArray]:
        settings, column, width = self.settings, self.settings.label_column, file.matrix_width
        if settings.split in ("label", "dirichlet") and column is None:
            raise InputError(f"problem.split: {settings.split} needs labels. Set problem.label_column.")
        if column is not None and not -width <= column < width:
            raise InputError(f"{file.path}: has columns 0 to {width - 1}. Correct problem.label_column.")
        labels = functools.partial(file.matrix_column, column or 0)
        return shards(settings, file.count, labels, len(self.names), seed, file.path)


def measured(problem: Problem, x: Array, y: Array) -> dict[str, float]:
    with blamed("the metrics function"):
        return _figures(problem.live_metrics(x, y)) if problem.has_metrics else {}


def mean_figures(each: Sequence[Mapping[str, float]]) -> dict[str, float]:
    names = dict.fromkeys(name for figures in each for name in figures)
    return {name: float(np.mean([own[name] for own in each if name in own])) for name in names}


def _options(settings: PythonSettings) -> dict[str, Any]:
    """An array named `a/b` goes to options["a"]["b"]. Unless it is large, it is a list like any other."""
    options, path = copy.deepcopy(settings.options), settings.option_arrays
    wrong = InputError(f"{path}: is damaged, or does not fit problem.options. Write it with numpy.savez.")
    for name, array in (read_arrays(Path(path), wrong) if path else {}).items():
        inner: Any = options
        *outer, last = name.split("/")
        try:
            for key in outer:
                inner = inner[int(key)] if isinstance(inner, list) else inner.setdefault(key, {})
            inner[int(last) if isinstance(inner, list) else last] = (
                array if array.size >= LARGE else array.tolist()
            )
        except (AttributeError, IndexError, TypeError, ValueError):
            raise wrong from None
    return options


def _from_factory(factory: Callable[..., Any], reference: str, context: Context) -> Problem:
    with blamed(f"the factory {reference}"), seeded(context.seed):
        problem = factory(context)
    if not isinstance(problem, Problem):
        raise InputError(
            f"{reference} returned {type(problem).__name__}. Return an instance of a zoma.Problem subclass."
        )
    kind = type(problem)
    if kind.values is Problem.values:
        raise InputError(f"{reference}: {kind.__name__} has no values(self, x, y, samples). Define it.")
    if problem.library not in ("numpy", "torch", "any"):
        raise InputError(f"{reference}: the library is {problem.library!r}. Use 'numpy', 'torch' or 'any'.")
    return problem


def _figures(returned: Any) -> dict[str, float]:
    try:
        if isinstance(returned, Mapping):
            return {str(name): float(value) for name, value in returned.items()}
    except (TypeError, ValueError):
        pass
    raise ObjectiveError(
        f'the metrics are {reprlib.repr(returned)}. Return names and numbers, such as {{"error": 0.1}}.'
    )
