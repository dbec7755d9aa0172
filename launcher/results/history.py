"""The metrics at the mean model, round by round, from the nodes' snapshots.

Where the nodes measure the problem's metrics themselves, their records have those.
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
from launcher.results.snapshots import Snapshots
from zoma_node.config.experiment import Experiment
from zoma_node.errors import InputError, ZomaError, shortages_explained
from zoma_node.method.arrays import HostArray
from zoma_node.method.readings import figures, length
from zoma_node.problems.builder import AnyBuilder, Metrics
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.user_builder import mean_figures
from zoma_node.runtime.recording import finite, nodes_measure
from zoma_node.store.models import Progress, Record, Setup

_SKIPPED = "some records were left without the problem's metrics, which are slow. A resume computes them."


def measure(own: Metrics | None, models: HostArray, dim_x: int) -> Figures:
    """The problem's metrics, and `consensus_error`: the nodes' root-mean-square distance from their mean."""
    mean = mean_model(models)
    squares = sum(float(np.square(model - mean, dtype=float).sum()) for model in models)
    spread = math.sqrt(squares / len(models)) if (models != models[0]).any() else 0.0
    return finite((own(mean[:dim_x], mean[dim_x:]) if own else {}) | {"consensus_error": spread})


def with_readings(metrics: Figures, readings: HostArray, own: Collection[str] = ()) -> Figures:
    """`readings` has a row for each node. The problem's `own` metrics keep their names."""
    with np.errstate(all="ignore"):
        read = finite(figures(readings))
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
        self._builder, self.snapshots = builder, Snapshots(directory, experiment)
        self._metrics: dict[bool, Metrics] = {}  # with the nodes' problems, and without
        self._measured: dict[int, tuple[int, Figures]] = {}
        self._measuring_takes, self._has_failed = 0.0, False
        self._start: HostArray | None = None
        self._own_names: set[str] = set()
        self._stored: dict[int, Row] = {}
        with contextlib.suppress(InputError):
            self._stored = {row.round: row for row in directory.history()}
        self.cut = directory.launch().cut
        self.warning: str | None = None

    @property
    def setup(self) -> Setup:
        return self.snapshots.setup

    def stored_rows(self) -> list[Row]:
        return list(self._stored.values())

    def latest(self) -> Figures | None:
        """The metrics of the newest round that every node has recorded."""
        for round_ in reversed(self.snapshots.folders[-1].snapshot_rounds()):
            if (recorded := self.snapshots.recorded(round_)) is not None:
                are_told = nodes_measure(self.experiment, self.setup.dim_x + self.setup.dim_y)
                if (records := self.records(round_, round_).get(round_) if are_told else []) is not None:
                    return self._figures(round_, records, recorded, math.inf, False)
        return None

    def rows(self, seconds: float = math.inf, tell: Callable[[int, str], object] | None = None) -> list[Row]:
        """The newest are measured first, for about `seconds`. Rows that only history.json still has stay."""
        last = self.cut.round if self.cut else math.inf
        records, rows, began = self.records(0, last), dict[int, Row](), time.monotonic()
        for done, round_ in enumerate(reversed(records)):
            if (spent := time.monotonic() - began) > 1 and tell:
                tell(max(records), f"computing metrics, {done} of {len(records)} (Ctrl-C skips the rest)")
            if (recorded := self.snapshots.recorded(round_)) is not None:
                rows[round_] = self._row(records[round_], recorded, seconds - spent, is_last=not rows)
        newest = max(rows, default=last)
        return [row for round_, row in sorted((self._stored | rows).items()) if round_ <= newest]

    def in_order(self, first: int, last: float, *, live: bool) -> Iterator[tuple[Row, HostArray]]:
        """With the nodes' models. While they are `live`, a record that is not whole yet holds up the rest."""
        snapshots = self.snapshots
        for round_, records in (found := self.records(first, last)).items():
            recorded = snapshots.recorded(round_)  # None also until a node has said what size they are
            if live and (recorded is None or snapshots.readings(round_) is None):
                return
            models = snapshots.models(round_) if snapshots.are_sketches else recorded
            if recorded is not None and models is not None:
                yield self._row(records, recorded, math.inf, is_last=False), models
            elif live and round_ == max(found):  # else a large model has made way for later ones
                return

    def records(self, first: int, last: float) -> dict[int, list[Record]]:
        """Of the rounds in that range which every node has recorded, in order."""
        by_round = [
            {record.round: record for record in folder.records()} for folder in self.snapshots.folders
        ]
        rounds = sorted(set.intersection(*map(set, by_round)))
        return {round_: [own[round_] for own in by_round] for round_ in rounds if first <= round_ <= last}

    def model_round(self, rows: list[Row]) -> int | None:
        """That of the last of these rows. For a large model, it may be that of an earlier checkpoint."""
        return self.snapshots.last_whole(rows[-1].round) if rows else None

    def model(self, rows: list[Row]) -> Model | None:
        models = None if (round_ := self.model_round(rows)) is None else self.snapshots.models(round_)
        return None if models is None else model_of(models, self.setup.dim_x) | self.extras()

    def extras(self) -> Model:
        return self.snapshots.folders[0].extras()

    def _row(self, records: list[Record], recorded: HostArray, seconds: float, is_last: bool) -> Row:
        if self._start is None and (starts := self.snapshots.recorded(0)) is not None:
            self._start = mean_model(starts)
        metrics = self._figures(records[0].round, records, recorded, seconds, is_last)
        wire = sum(link.sent.wire for own in records for link in own.cost.links.values())
        slowest = max(own.cost.seconds.rounds for own in records)
        row = row_of(records, metrics, wire, slowest, drift_of(recorded, self._start))
        if metrics.get("grad_estimate") == 0:
            note_balance(row, self.snapshots.readings(row.round))
        return row

    def _figures(
        self, round_: int, records: list[Record], recorded: HostArray, seconds: float, is_last: bool
    ) -> Figures:
        """Without the problem's own, if these are known to take more than `seconds`."""
        told, is_whole = _told(records, bool(getattr(self.experiment.problem, "metrics", None)))
        # The nodes' models differ a little, and the result is their mean.
        anew = is_last and bool(told) and self.experiment.settings.strategy != "scalars"
        with_problems = anew or not records or any(own.metrics is None for own in records)
        # After a recovery, an oracle that is not repeatable gives the same round another model.
        fingerprint = hash((recorded[:, :1000].tobytes(), anew))
        if self._measured.get(round_, (0,))[0] != fingerprint and (anew or not is_whole):
            models = self.snapshots.models(round_) if self.snapshots.are_sketches else recorded
            if models is not None and (found := self._measure(models, with_problems, seconds)) is not None:
                self._measured[round_] = fingerprint, found
        if (measured := self._measured.get(round_, (0, {})))[0] == fingerprint:
            own = told | measured[1]
        else:
            own = (self._stored[round_].metrics if round_ in self._stored and not is_whole else {}) | told
        self._own_names.update(told, measured[1])
        metrics, readings = own | measure(None, recorded, 0), self.snapshots.readings(round_)
        return metrics if readings is None else with_readings(metrics, readings, self._own_names)

    def _measure(self, models: HostArray, with_problems: bool, seconds: float) -> Figures | None:
        if self._measuring_takes > seconds:
            self.warning = self.warning or _SKIPPED
        elif not self._has_failed:
            began, mean = time.monotonic(), mean_model(models)
            self._measuring_takes = self._measuring_takes or sys.float_info.max  # in case this is cut short
            try:
                with self._compartment, shortages_explained():
                    found = self._own_metrics(with_problems)(*np.split(mean, [self.setup.dim_x]))
                self._measuring_takes = time.monotonic() - began
                return finite(found)
            except ZomaError as error:
                self._has_failed, self.warning = True, f"the problem's metrics could not be computed: {error}"
        return None

    def _own_metrics(self, with_problems: bool) -> Metrics:
        if with_problems not in self._metrics:
            builder = self._builder or builder_for(self.experiment.problem, self.experiment.topology.names)
            seed, info = self.setup.seed or 0, self.setup.info
            made = builder.metrics(seed, info) if with_problems else builder.remaining_metrics(seed, info, ())
            self._metrics[with_problems] = made
            builder.forget_data()
        return self._metrics[with_problems]


def _told(records: list[Record], has_overall: bool) -> tuple[Figures, bool]:
    """What the nodes have measured, and whether that is all."""
    if not records or any(own.metrics is None for own in records):
        return {}, False
    each = [
        {name: math.nan if v is None else v for name, v in (own.metrics or {}).items()} for own in records
    ]
    overall = records[0].overall
    return finite(mean_figures(each)) | (overall or {}), overall is not None or not has_overall
