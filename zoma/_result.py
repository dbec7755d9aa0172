"""A run directory, read as arrays."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from launcher.results.directory import RunDirectory
from launcher.results.models import Row
from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray


class Result:
    """The run directory at `path`, as it is now."""

    path: Path
    summary: dict[str, Any]
    """All of `summary.json`."""
    status: str
    """`completed`, `failed` or `interrupted`."""
    metrics: dict[str, float]
    """The last values at the mean model."""
    history: dict[str, HostArray]
    """`round`, `oracle_calls`, `payload`, `wire`, `seconds` and each metric, at every recorded round."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        directory = RunDirectory(self.path)
        if not (results := directory.results()):
            remedy = "Wait for the run to end, resume it, or gather it with `zoma collect`."
            begun = directory.holds_a_run()
            raise InputError(f"{self.path}: has no results. {remedy if begun else 'Name a run directory.'}")
        summary, rows = results
        self.summary, self.status, self.history = summary.content(), summary.status, _columns(rows)
        self.metrics = {name: np.nan if value is None else value for name, value in summary.metrics.items()}
        self._model = directory.model()

    @property
    def x(self) -> HostArray:
        """The mean of the nodes' x."""
        return self._array("x")

    @property
    def y(self) -> HostArray:
        return self._array("y")

    @property
    def node_x(self) -> HostArray:
        """A row for each node, in the topology's order."""
        return self._array("node_x")

    @property
    def node_y(self) -> HostArray:
        return self._array("node_y")

    def __repr__(self) -> str:
        figures = "".join(f", {name} {value:.4g}" for name, value in list(self.metrics.items())[:4])
        return f"<zoma.Result {self.path}: {self.status}, {self.summary['rounds']:,} rounds{figures}>"

    def _array(self, name: str) -> HostArray:
        if self._model is None:
            raise InputError(f"{self.path}: has no model.npz. A run that ends before round 0 leaves none.")
        return self._model[name]


def _columns(rows: list[Row]) -> dict[str, HostArray]:
    counters = ("round", "oracle_calls", "payload", "wire", "seconds")
    columns = {name: np.array([getattr(row, name) for row in rows]) for name in counters}
    for name in dict.fromkeys(name for row in rows for name in row.metrics):
        values = np.array([row.metrics.get(name) for row in rows], float)  # None becomes NaN
        columns[f"metrics.{name}" if name in counters else name] = values
    return columns
