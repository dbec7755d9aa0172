"""A run directory, read as arrays."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from launcher.results.directory import RunDirectory
from launcher.results.models import COUNTERS, Row
from launcher.running.standing import as_it_stands
from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray
from zoma_node.problems.placement import require_torch

if TYPE_CHECKING:
    from torch import nn

Module = TypeVar("Module", bound="nn.Module")

_SHOWN_METRICS = 4  # in a result's repr


class Result:
    """The results in the run directory at `path`, as they are now.

    It reads any run, also one made by the `zoma` command. A run in progress is read as it stands, and is not
    disturbed. Inside that run's callback, it stands at the record in hand. See docs/reference/results.md.
    """

    path: Path
    """The run directory."""
    summary: dict[str, Any]
    """All of `summary.json`."""
    status: str
    """`completed`, `failed` or `interrupted` for a run that has ended, `running` for one that goes on, and
    `unfinished` for one that was killed."""
    verdict: str | None
    """`converged`, `improving`, `stalled` or `diverging`. Runs of older releases have none."""
    metrics: dict[str, float]
    """The last value of each metric at the mean model, by name. With `keep_best`, they are those of the best
    record."""
    history: dict[str, HostArray]
    """An array for each of `round`, `oracle_calls`, `payload`, `wire`, `seconds` and every metric, with an
    entry for each recorded round. With `step_x: auto` it also has what was chosen, such as `tuned.step_x`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        directory = RunDirectory(self.path)
        if not (directory.summary_file.exists() or directory.has_begun()):
            raise InputError(f"{self.path}: has no results. Name a run directory.")
        summary, rows, model = as_it_stands(directory)
        self.verdict = summary.verdict
        self.summary = summary.content()
        self.status = summary.status
        self.history = _columns(rows)
        self.metrics = {name: np.nan if value is None else value for name, value in summary.metrics.items()}
        self._model = model or directory.model()

    @property
    def x(self) -> HostArray:
        """The mean of the nodes' x."""
        return self._array("x")

    @property
    def y(self) -> HostArray:
        """The mean of the nodes' y."""
        return self._array("y")

    @property
    def node_x(self) -> HostArray:
        """Each node's own x, as one row for each node in the topology's order."""
        return self._array("node_x")

    @property
    def node_y(self) -> HostArray:
        """Each node's own y, in the same form as `node_x`."""
        return self._array("node_y")

    @property
    def present(self) -> HostArray:
        """For each node, whether the mean covers it. The rows of an absent node are NaN."""
        return (self._model or {}).get("present", np.ones(len(self.node_x), bool))

    @property
    def feature_mean(self) -> HostArray | None:
        """With `problem.standardize`, the mean of each feature, and otherwise None.

        The model then applies to `(rows - feature_mean) / feature_scale`.
        """
        return (self._model or {}).get("feature_mean")

    @property
    def feature_scale(self) -> HostArray | None:
        """With `problem.standardize`, what each centred feature is divided by, and otherwise None."""
        return (self._model or {}).get("feature_scale")

    @property
    def feature_names(self) -> list[str] | None:
        """The names of a table's features, in the order of x or of a sample. None if it had no headings."""
        names = (self._model or {}).get("feature_names")
        return None if names is None else [str(name) for name in names]

    @property
    def feature_fill(self) -> HostArray | None:
        """Under `problem.missing: mean`, the value that stands in for a missing one, for each feature."""
        return (self._model or {}).get("feature_fill")

    def load_into(self, module: Module, dtype: str | None = None) -> Module:
        """Make x the trainable weights of a module like the one that the run's `ModuleProblem` was given.

        Returns that module. With `dtype="float32"` it is converted first, so that no update is rounded away.
        """
        require_torch("load_into")
        from zoma_node.problems.module_parts.loading import load_into

        load_into(module, self.x, dtype)
        return module

    def __repr__(self) -> str:
        shown = list(self.metrics.items())[:_SHOWN_METRICS]
        figures = "".join(f", {name} {value:.4g}" for name, value in shown)
        if self.verdict:
            figures += f", {self.verdict}"
        return f"<zoma.Result {self.path}: {self.status}, {self.summary['rounds']:,} rounds{figures}>"

    def _array(self, name: str) -> HostArray:
        if self._model is None:
            raise InputError(f"{self.path}: has no model.npz. A run has none before its first record.")
        return self._model[name]


def _columns(rows: list[Row]) -> dict[str, HostArray]:
    records = [row.flattened() for row in rows]
    names = dict.fromkeys([*COUNTERS, *(name for record in records for name in record)])
    return {name: np.array([record.get(name, np.nan) for record in records]) for name in names}
