"""The metrics at the mean model, round by round, from the nodes' snapshots.

Snapshots travel as files, so monitoring counts neither as the algorithm's bytes nor as its oracle calls.
"""

import contextlib
import math
import sys
import time
from collections.abc import Callable

import numpy as np

from launcher.results.directory import RunDirectory, mean_model
from launcher.results.models import Figures, Row
from zoma_node.config.experiment import Experiment
from zoma_node.errors import InputError, ZomaError, shortages_explained
from zoma_node.method.arrays import HostArray
from zoma_node.problems.builder import AnyBuilder, Metrics
from zoma_node.problems.catalog import builder_for
from zoma_node.store.models import Record, Setup

_SKIPPED = "some records were left without the problem's metrics, which are slow. A resume computes them."


def measure(own: Metrics | None, models: HostArray, dim_x: int) -> Figures:
    """The problem's metrics, and `consensus_error`: the nodes' root-mean-square distance from their mean."""
    mean = mean_model(models)
    spread = math.sqrt(
        sum(float(np.square(model - mean, dtype=float).sum()) for model in models) / len(models)
    )
    metrics = (own(mean[:dim_x], mean[dim_x:]) if own else {}) | {"consensus_error": spread}
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}


class History:
    """Reads a run directory, also while its nodes are writing to it."""

    def __init__(
        self,
        directory: RunDirectory,
        experiment: Experiment,
        compartment: contextlib.AbstractContextManager[None],
        builder: AnyBuilder | None = None,
    ) -> None:
        self.directory, self.experiment, self._compartment = directory, experiment, compartment
        self._builder = builder
        self._folders = [directory.node(name) for name in experiment.topology.names]
        self._metrics: Metrics | None = None
        self._measured: dict[int, tuple[int, Figures]] = {}
        self._measuring_takes = 0.0
        self._stored: dict[int, Row] = {}
        with contextlib.suppress(InputError):
            self._stored = {row.round: row for row in directory.history()}
        self.setup = Setup()
        self.warning: str | None = None

    def latest(self) -> tuple[int, HostArray] | None:
        """The newest round of which every node has a snapshot, and those snapshots."""
        for round_ in reversed(self._folders[-1].snapshot_rounds()):
            if (models := self._models(round_)) is not None:
                return round_, models
        return None

    def metrics(self, round_: int, models: HostArray, seconds: float = math.inf) -> Figures:
        """Without the problem's own, if these are known to take more than `seconds`."""
        # After a recovery, an oracle that is not repeatable gives the same round another model.
        fingerprint = hash(models[:, :1000].tobytes())
        if self._measured.get(round_, (None,))[0] == fingerprint:
            return self._measured[round_][1]
        if self._measuring_takes > seconds:
            self.warning = self.warning or _SKIPPED
        elif self._metrics or not self.warning:
            began = time.monotonic()
            self._measuring_takes = self._measuring_takes or sys.float_info.max  # in case this is cut short
            try:
                with self._compartment, shortages_explained():
                    figures = measure(self._own_metrics(), models, self.setup.dim_x)
                self._measured[round_], self._measuring_takes = (
                    (fingerprint, figures),
                    time.monotonic() - began,
                )
                return figures
            except ZomaError as error:
                self._metrics, self.warning = None, f"the problem's metrics could not be computed: {error}"
        earlier = self._stored[round_].metrics if round_ in self._stored else {}
        return earlier | measure(None, models, self.setup.dim_x)

    def rows(self, seconds: float = math.inf, tell: Callable[[int, str], object] | None = None) -> list[Row]:
        """The newest are measured first, for about `seconds`. Rows that only history.json still has stay."""
        by_round = [{record.round: record for record in folder.records()} for folder in self._folders]
        rounds, rows = sorted(set.intersection(*map(set, by_round)), reverse=True), dict[int, Row]()
        began = time.monotonic()
        for done, round_ in enumerate(rounds):
            if (spent := time.monotonic() - began) > 1 and tell:
                tell(rounds[0], f"computing metrics, {done} of {len(rounds)} (Ctrl-C skips the rest)")
            if (models := self._models(round_)) is not None:
                rows[round_] = _row(
                    [own[round_] for own in by_round], self.metrics(round_, models, seconds - spent)
                )
        newest = max(rows, default=math.inf)
        return [row for round_, row in sorted((self._stored | rows).items()) if round_ <= newest]

    def _models(self, round_: int) -> HostArray | None:
        if not self.setup.estimator:
            setups = (folder.status().run for folder in self._folders)
            self.setup = next((setup for setup in setups if setup.estimator), self.setup)
        models = np.empty(
            (len(self._folders), self.setup.dim_x + self.setup.dim_y), self.experiment.settings.dtype
        )
        for row, folder in zip(models, self._folders, strict=True):
            if (snapshot := folder.snapshot(round_)) is None or snapshot.shape != row.shape:
                return None
            row[:] = snapshot
        return models

    def _own_metrics(self) -> Metrics:
        if self._metrics is None:
            builder = self._builder or builder_for(self.experiment.problem, self.experiment.topology.names)
            self._metrics = builder.metrics(self.setup.seed or 0, self.setup.info)
            builder.forget_data()
        return self._metrics


def _row(records: list[Record], metrics: Figures) -> Row:
    return Row(
        round=records[0].round,
        oracle_calls=sum(own.oracle_calls for own in records),
        payload=sum(own.payload for own in records),
        wire=sum(link.sent.wire for own in records for link in own.cost.links.values()),
        seconds=max(own.cost.seconds.rounds for own in records),
        metrics=metrics,
    )
