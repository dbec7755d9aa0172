"""The metrics at the mean model, round by round, from the nodes' snapshots.

Snapshots travel as files, so monitoring counts neither as the algorithm's bytes nor as its oracle calls.
"""

import contextlib
import math
import sys
import time
from typing import Any

import numpy as np

from launcher.compartment import Compartment
from launcher.progress import Display
from launcher.run_directory import RunDirectory, mean_model
from zoma_node.errors import InputError, ZomaError, shortages_explained
from zoma_node.experiment import Experiment
from zoma_node.method.arrays import HostArray
from zoma_node.problems.catalog import recipe_for
from zoma_node.problems.recipe import Judge, Recipe, Survey
from zoma_node.problems.settings import ProblemSettings

Row = dict[str, Any]
_SKIPPED = "some records were left without the problem's metrics, which are slow. A resume computes them."


def measure(judge: Judge | None, models: HostArray, dim_x: int) -> dict[str, float | None]:
    """The problem's metrics, and `consensus_error`: the nodes' root-mean-square distance from their mean."""
    mean = mean_model(models)
    spread = math.sqrt(
        sum(float(np.square(model - mean, dtype=float).sum()) for model in models) / len(models)
    )
    metrics = (judge(mean[:dim_x], mean[dim_x:]) if judge else {}) | {"consensus_error": spread}
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}


class History:
    """Reads a run directory, also while its nodes are writing to it."""

    def __init__(
        self,
        directory: RunDirectory,
        experiment: Experiment,
        compartment: Compartment,
        recipe: Recipe[ProblemSettings] | None = None,
    ) -> None:
        self._experiment, self._compartment, self._recipe = experiment, compartment, recipe
        self._folders = [directory.node(name) for name in experiment.topology.names]
        self._judge: Judge | None = None
        self._measured: dict[int, tuple[int, dict[str, float | None]]] = {}
        self._measuring_takes: float | None = None
        self._stored: dict[int, Row] = {}
        with contextlib.suppress(InputError, KeyError, TypeError):
            self._stored = {row["round"]: row for row in directory.history()}
        self.agreed: dict[str, Any] = {}
        self.warning: str | None = None

    def latest(self) -> tuple[int, HostArray] | None:
        """The newest round of which every node has a snapshot, and those snapshots."""
        for round_ in reversed(self._folders[-1].snapshot_rounds()):
            if (models := self._models(round_)) is not None:
                return round_, models
        return None

    def metrics(self, round_: int, models: HostArray, seconds: float = math.inf) -> dict[str, float | None]:
        """Without the problem's own, if these are known to take more than `seconds`."""
        # After a recovery, an oracle that is not repeatable gives the same round another model.
        fingerprint = hash(models[:, :1000].tobytes())
        if self._measured.get(round_, (None,))[0] == fingerprint:
            return self._measured[round_][1]
        if (self._measuring_takes or 0) > seconds:
            self.warning = self.warning or _SKIPPED
        elif self._judge or not self.warning:
            began = time.monotonic()
            self._measuring_takes = (
                self._measuring_takes or sys.float_info.max
            )  # in case this one is cut short
            try:
                with self._compartment, shortages_explained():
                    self._measured[round_] = (
                        fingerprint,
                        measure(self._get_judge(), models, self.agreed["dim_x"]),
                    )
                self._measuring_takes = time.monotonic() - began
                return self._measured[round_][1]
            except ZomaError as error:
                self._judge, self.warning = None, f"the problem's metrics could not be computed: {error}"
        return dict(self._stored.get(round_, {}).get("metrics", {})) | measure(
            None, models, self.agreed["dim_x"]
        )

    def rows(self, seconds: float = math.inf, shown: Display | None = None) -> list[Row]:
        """The newest are measured first, for about `seconds`. Rows that only history.json still has stay."""
        by_round = [{row["round"]: row for row in folder.rows()} for folder in self._folders]
        rounds, rows = sorted(set.intersection(*map(set, by_round)), reverse=True), dict[int, Row]()
        began = time.monotonic()
        for done, round_ in enumerate(rounds):
            if (spent := time.monotonic() - began) > 1 and shown:
                note = f"computing metrics, {done} of {len(rounds)} (Ctrl-C skips the rest)"
                shown.update(rounds[0], self._experiment.settings.rounds, {}, note)
            if (models := self._models(round_)) is not None:
                metrics = self.metrics(round_, models, seconds - spent)
                rows[round_] = _totals([own[round_] for own in by_round]) | {"metrics": metrics}
        newest = max(rows, default=math.inf)
        return [row for round_, row in sorted((self._stored | rows).items()) if round_ <= newest]

    def _models(self, round_: int) -> HostArray | None:
        if "dim_x" not in self.agreed:
            runs = (folder.status().get("run", {}) for folder in self._folders)
            self.agreed = next((run for run in runs if "dim_x" in run), {})
        if not self.agreed:
            return None
        models = np.empty(
            (len(self._folders), self.agreed["dim_x"] + self.agreed["dim_y"]), self._experiment.settings.dtype
        )
        for row, folder in zip(models, self._folders, strict=True):
            if (snapshot := folder.snapshot(round_)) is None or snapshot.shape != row.shape:
                return None
            row[:] = snapshot
        return models

    def _get_judge(self) -> Judge:
        if self._judge is None:
            recipe = self._recipe or recipe_for(self._experiment.problem, self._experiment.topology.names)
            self._judge = recipe.judge(self.agreed["seed"], Survey.of(self.agreed["survey"]))
            recipe.forget_data()
        return self._judge


def _totals(rows: list[Row]) -> Row:
    return {
        "round": rows[0]["round"],
        "oracle_calls": sum(row["oracle_calls"] for row in rows),
        "payload": sum(row["payload"] for row in rows),
        "wire": sum(link["sent"]["wire"] for row in rows for link in row["cost"]["links"].values()),
        "seconds": max(row["cost"]["seconds"]["rounds"] for row in rows),
    }
