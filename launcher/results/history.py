"""The metrics at the mean model, round by round, from the nodes' snapshots.

Snapshots travel as files, so monitoring counts neither as the algorithm's bytes nor as its oracle calls.
"""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np

from launcher.results.directory import Model, RunDirectory, mean_model, model_of
from launcher.results.models import Figures, Row
from zoma_node.config.experiment import Experiment
from zoma_node.errors import InputError, ZomaError, shortages_explained
from zoma_node.method.arrays import HostArray
from zoma_node.method.readings import figures, length
from zoma_node.problems.builder import AnyBuilder, Metrics
from zoma_node.problems.catalog import builder_for
from zoma_node.store.models import Progress, Record, Setup

_SKIPPED = "some records were left without the problem's metrics, which are slow. A resume computes them."


def measure(own: Metrics | None, models: HostArray, dim_x: int) -> Figures:
    """The problem's metrics, and `consensus_error`: the nodes' root-mean-square distance from their mean."""
    mean = mean_model(models)
    spread = math.sqrt(
        sum(float(np.square(model - mean, dtype=float).sum()) for model in models) / len(models)
    )
    return _finite((own(mean[:dim_x], mean[dim_x:]) if own else {}) | {"consensus_error": spread})


def with_readings(metrics: Figures, readings: HostArray, own: Collection[str] = ()) -> Figures:
    """`readings` has a row for each node. The problem's `own` metrics keep their names."""
    with np.errstate(all="ignore"):
        read = _finite(figures(readings))
    joined = metrics | {name: value for name, value in read.items() if name not in (*metrics, *own)}
    return dict(sorted(joined.items(), key=lambda item: item[0] == "consensus_error"))


def note_balance(row: Row, readings: HostArray | None) -> None:
    """A mean gradient of zero marks a solution if the nodes' own are not zero, and else perhaps a plateau."""
    if readings is not None and row.metrics.get("grad_estimate") == 0 and readings[:, 1:].any():
        row.balanced = True


def drift_of(models: HostArray, start: HostArray | None) -> float:
    """`start` is the mean model of round 0."""
    with np.errstate(all="ignore"):
        drift = 0.0 if start is None else length(mean_model(models) - start)
    return drift if math.isfinite(drift) else 0.0


def row_of(parts: Sequence[Progress], metrics: Figures, wire: int, seconds: float, drift: float) -> Row:
    """From each node's progress, or from a simulation's."""
    first = parts[0]
    news: dict[str, Any] = {"ending": first.ending, "tuned": first.tuned}
    news |= {"skipped": sum(own.skipped for own in parts), "flat": all(own.flat for own in parts)}
    return Row(
        round=first.round,
        oracle_calls=sum(own.oracle_calls for own in parts),
        payload=sum(own.payload for own in parts),
        wire=wire,
        seconds=seconds,
        metrics=metrics,
        drift=drift,
        **{key: value for key, value in news.items() if value},
    )


def _finite(metrics: dict[str, float]) -> Figures:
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
        self._start: HostArray | None = None
        self._own_names: set[str] = set()
        self._stored: dict[int, Row] = {}
        with contextlib.suppress(InputError):
            self._stored = {row.round: row for row in directory.history()}
        self.setup, self.cut = Setup(), directory.launch().cut
        self.warning: str | None = None

    def stored_rows(self) -> list[Row]:
        return list(self._stored.values())

    def latest(self) -> tuple[int, HostArray] | None:
        """The newest round of which every node has a snapshot, and those snapshots."""
        for round_ in reversed(self._folders[-1].snapshot_rounds()):
            if (models := self.models(round_)) is not None:
                return round_, models
        return None

    def metrics(self, round_: int, models: HostArray, seconds: float = math.inf) -> Figures:
        """Without the problem's own, if these are known to take more than `seconds`."""
        metrics, readings = self._of_models(round_, models, seconds), self._readings(round_)
        return metrics if readings is None else with_readings(metrics, readings, self._own_names)

    def _of_models(self, round_: int, models: HostArray, seconds: float) -> Figures:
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
                    measured = measure(self._own_metrics(), models, self.setup.dim_x)
                self._measured[round_] = fingerprint, measured
                self._measuring_takes = time.monotonic() - began
                self._own_names.update(measured)
                return measured
            except ZomaError as error:
                self._metrics, self.warning = None, f"the problem's metrics could not be computed: {error}"
        earlier = self._stored[round_].metrics if round_ in self._stored else {}
        return earlier | measure(None, models, self.setup.dim_x)

    def rows(self, seconds: float = math.inf, tell: Callable[[int, str], object] | None = None) -> list[Row]:
        """The newest are measured first, for about `seconds`. Rows that only history.json still has stay."""
        last = self.cut.round if self.cut else math.inf
        records, rows, began = self.records(0, last), dict[int, Row](), time.monotonic()
        for done, round_ in enumerate(reversed(records)):
            if (spent := time.monotonic() - began) > 1 and tell:
                tell(max(records), f"computing metrics, {done} of {len(records)} (Ctrl-C skips the rest)")
            if (models := self.models(round_)) is not None:
                rows[round_] = self._row(records[round_], models, seconds - spent)
        newest = max(rows, default=last)
        return [row for round_, row in sorted((self._stored | rows).items()) if round_ <= newest]

    def in_order(self, first: int, last: float, *, live: bool) -> Iterator[tuple[Row, HostArray]]:
        """With the nodes' models. While they are `live`, a record that is not whole yet holds up the rest."""
        for round_, records in self.records(first, last).items():
            models = self.models(round_)  # None also until a node has said what size they are
            if live and (models is None or self._readings(round_) is None):
                return
            if models is not None:
                yield self._row(records, models, math.inf), models

    def records(self, first: int, last: float) -> dict[int, list[Record]]:
        """Of the rounds in that range which every node has recorded, in order."""
        by_round = [{record.round: record for record in folder.records()} for folder in self._folders]
        rounds = sorted(set.intersection(*map(set, by_round)))
        return {round_: [own[round_] for own in by_round] for round_ in rounds if first <= round_ <= last}

    def model(self, rows: list[Row]) -> Model | None:
        """At the last of these rows."""
        models = self.models(rows[-1].round) if rows else None
        return None if models is None else model_of(models, self.setup.dim_x) | self.extras()

    def extras(self) -> Model:
        return self._folders[0].extras()

    def models(self, round_: int) -> HostArray | None:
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

    def _readings(self, round_: int) -> HostArray | None:
        readings = [folder.reading(round_) for folder in self._folders]
        return None if any(own is None for own in readings) else np.array(readings)

    def _own_metrics(self) -> Metrics:
        if self._metrics is None:
            builder = self._builder or builder_for(self.experiment.problem, self.experiment.topology.names)
            self._metrics = builder.metrics(self.setup.seed or 0, self.setup.info)
            builder.forget_data()
        return self._metrics

    def _row(self, records: list[Record], models: HostArray, seconds: float) -> Row:
        if self._start is None and (starts := self.models(0)) is not None:
            self._start = mean_model(starts)
        metrics, drift = self.metrics(records[0].round, models, seconds), drift_of(models, self._start)
        wire = sum(link.sent.wire for own in records for link in own.cost.links.values())
        row = row_of(records, metrics, wire, max(own.cost.seconds.rounds for own in records), drift)
        if metrics.get("grad_estimate") == 0:
            note_balance(row, self._readings(row.round))
        return row
