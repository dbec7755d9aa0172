"""The metrics at the mean model, round by round, from the nodes' snapshots.

Where the nodes measure the problem's metrics themselves, their records have those.
Snapshots travel as files, so monitoring counts neither as the algorithm's bytes nor as its oracle calls.
"""

import contextlib
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np

from launcher.results.attendance import Attended, attended
from launcher.results.directory import Model, Results, RunDirectory, mean_model, model_of
from launcher.results.models import Figures, Row, Summary
from launcher.results.snapshots import Snapshots
from zoma_node.config.experiment import Experiment
from zoma_node.errors import InputError, ZomaError, shortages_explained
from zoma_node.method.arrays import HostArray
from zoma_node.method.readings import figures
from zoma_node.method.sketch import length
from zoma_node.net.presence import Stage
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


def row_of(
    parts: Sequence[Progress],
    spent: Counter[str],
    metrics: Figures,
    seconds: float,
    drift: float,
    **news: Any,
) -> Row:
    """From the progress of each node that is present, or from a simulation's."""
    news = {"ending": parts[0].ending, "tuned": parts[0].tuned, "skipped": spent["skipped"]} | news
    news["flat"] = all(own.flat for own in parts)
    return Row(
        round=parts[0].round,
        oracle_calls=spent["oracle_calls"],
        payload=spent["payload"],
        wire=spent["wire"],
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
        self._metrics: dict[tuple[int, ...], Metrics] = {}  # by the nodes whose problems it takes
        self._measured: dict[int, tuple[int, Figures]] = {}
        self._measuring_takes, self._has_failed = 0.0, False
        self._start: HostArray | None = None
        self._own_names: set[str] = set()
        self._stored: dict[int, Row] = {}
        with contextlib.suppress(InputError):
            self._stored = {row.round: row for row in directory.history()}
        self.cut = directory.launch().cut
        self.warning: str | None = None
        self.stages: Sequence[Stage] = (Stage(),)
        self.missing: list[int] = []
        """The nodes whose folders are not to be had, under `min_nodes`."""
        self.unrecorded: dict[int, frozenset[int]] = {}
        """The rounds that `rows` has left out, with the nodes whose records are lost."""

    @property
    def setup(self) -> Setup:
        return self.snapshots.setup

    def stored_rows(self) -> list[Row]:
        return list(self._stored.values())

    def latest(self) -> Figures | None:
        """The metrics of the newest round that every node has recorded."""
        snapshots, nodes, setup = self.snapshots, list(range(len(self.experiment.topology))), self.setup
        if self.experiment.settings.min_nodes or nodes_measure(self.experiment, setup.dim_x + setup.dim_y):
            newest = ((at, own.records) for at, own in reversed(self.records(0, math.inf).items()))
        else:  # reading every record would take from the nodes' time
            newest = ((at, {}) for at in reversed(snapshots.folders[-1].snapshot_rounds()))
        for round_, records in newest:
            if (recorded := snapshots.recorded(round_, present := list(records) or nodes)) is not None:
                return self._figures(round_, present, list(records.values()), recorded, math.inf, False)
        return None

    def rows(self, seconds: float = math.inf, tell: Callable[[int, str], object] | None = None) -> list[Row]:
        """The newest are measured first, for about `seconds`. Rows that only history.json still has stay.

        Figures of some nodes alone are not the run's, so only the last row may lack a node that took part.
        """
        last = self.cut.round if self.cut else math.inf
        found, rows, began = self.records(0, last), dict[int, Row](), time.monotonic()
        for done, (round_, own) in enumerate(reversed(found.items())):
            if (spent := time.monotonic() - began) > 1 and tell:
                tell(max(found), f"computing metrics, {done} of {len(found)} (Ctrl-C skips the rest)")
            if rows and own.unrecorded:
                if round_ not in self._stored:
                    self.unrecorded[round_] = own.unrecorded
            elif (recorded := self.snapshots.recorded(round_, own.records)) is not None:
                rows[round_] = self._row(round_, own, recorded, seconds - spent, is_last=not rows)
        newest = max(rows, default=last)
        return [row for round_, row in sorted((self._stored | rows).items()) if round_ <= newest]

    def in_order(self, first: int, last: float, *, live: bool) -> Iterator[tuple[Row, HostArray]]:
        """With the nodes' models. While they are `live`, a record that is not whole yet holds up the rest."""
        snapshots = self.snapshots
        for round_, own in (found := self.records(first, last)).items():
            recorded = snapshots.recorded(round_, own.records)  # None also until a node has said their size
            # A node that has left may never complete its record.
            may_come = live and round_ >= self.stages[-1].round
            if may_come and (recorded is None or snapshots.readings(round_, own.records) is None):
                return
            models = snapshots.models(round_, own.records) if snapshots.are_sketches else recorded
            if own.unrecorded:
                continue
            if recorded is not None and models is not None:
                yield self._row(round_, own, recorded, math.inf, is_last=False), models
            elif may_come and round_ == max(found):  # else a large model has made way for later ones
                return

    def records(self, first: int, last: float) -> dict[int, Attended]:
        """Of the rounds in that range which every node has recorded, in order."""
        if self.experiment.settings.min_nodes:
            self.stages = self.directory.stages(self.experiment.topology.names)
        found = attended([folder.records() for folder in self.snapshots.folders], self.stages, self.missing)
        if self._start is None and 0 in found:
            starts = self.snapshots.recorded(0, found[0].records)
            self._start = None if starts is None else mean_model(starts)
        return {round_: own for round_, own in found.items() if first <= round_ <= last}

    def find_missing(self) -> None:
        """Once the run has ended, a node that was present and has no status has lost its folder."""
        if self.experiment.settings.min_nodes:
            names = self.experiment.topology.names
            ever = set[int]().union(*(stage.members(len(names)) for stage in self.directory.stages(names)))
            self.missing = [node for node in sorted(ever) if not self.snapshots.folders[node].status().starts]

    def model(self, rows: list[Row]) -> tuple[int, Model] | None:
        """With its round: that of the last of these rows, or for a large model an earlier checkpoint's."""
        found, snapshots, everyone = (
            self.records(0, math.inf),
            self.snapshots,
            range(len(self.experiment.topology)),
        )
        last = rows[-1].round if rows else -1
        for round_ in sorted(
            {last, *(snapshots.whole_rounds() if snapshots.are_sketches else ())}, reverse=True
        ):
            nodes = list(found[round_].records if round_ in found else self.stages[-1].members(len(everyone)))
            if 0 <= round_ <= last and (models := snapshots.models(round_, nodes)) is not None:
                extras = snapshots.folders[nodes[0]].extras()
                return round_, model_of(models, self.setup.dim_x, nodes, len(everyone)) | extras
        return None

    def results(self, summary: Summary, rows: list[Row]) -> Results:
        return Results(summary, rows, found[1] if (found := self.model(rows)) else None)

    def _row(self, round_: int, own: Attended, recorded: HostArray, seconds: float, is_last: bool) -> Row:
        nodes, records = list(own.records), list(own.records.values())
        metrics = self._figures(round_, nodes, records, recorded, seconds, is_last)
        slowest, drift = max(each.cost.seconds.rounds for each in records), drift_of(recorded, self._start)
        absent = len(self.experiment.topology) - len(nodes)
        row = row_of(records, own.spent, metrics, slowest, drift, ending=own.ending, absent=absent)
        if metrics.get("grad_estimate") == 0:
            note_balance(row, self.snapshots.readings(round_, nodes))
        return row

    def _figures(
        self,
        round_: int,
        nodes: list[int],
        records: list[Record],
        recorded: HostArray,
        seconds: float,
        is_last: bool,
    ) -> Figures:
        """Without the problem's own, if these are known to take more than `seconds`."""
        told, is_whole = _told(records, bool(getattr(self.experiment.problem, "metrics", None)))
        # The nodes' models differ a little, and the result is their mean.
        anew = is_last and bool(told) and self.experiment.settings.strategy != "scalars"
        problems = tuple(nodes) * (anew or not records or any(own.metrics is None for own in records))
        # After a recovery, an oracle that is not repeatable gives the same round another model.
        fingerprint = hash((recorded[:, :1000].tobytes(), anew))
        if self._measured.get(round_, (0,))[0] != fingerprint and (anew or not is_whole):
            models = self.snapshots.models(round_, nodes) if self.snapshots.are_sketches else recorded
            if models is not None and (found := self._measure(models, problems, seconds)) is not None:
                self._measured[round_] = fingerprint, found
        if (measured := self._measured.get(round_, (0, {})))[0] == fingerprint:
            own = told | measured[1]
        else:
            own = (self._stored[round_].metrics if round_ in self._stored and not is_whole else {}) | told
        self._own_names.update(told, measured[1])
        metrics, readings = own | measure(None, recorded, 0), self.snapshots.readings(round_, nodes)
        return metrics if readings is None else with_readings(metrics, readings, self._own_names)

    def _measure(self, models: HostArray, problems: tuple[int, ...], seconds: float) -> Figures | None:
        if self._measuring_takes > seconds:
            self.warning = self.warning or _SKIPPED
        elif not self._has_failed:
            began, mean = time.monotonic(), mean_model(models)
            self._measuring_takes = self._measuring_takes or sys.float_info.max  # in case this is cut short
            try:
                with self._compartment, shortages_explained():
                    found = self._own_metrics(problems)(*np.split(mean, [self.setup.dim_x]))
                self._measuring_takes = time.monotonic() - began
                return finite(found)
            except ZomaError as error:
                self._has_failed, self.warning = True, f"the problem's metrics could not be computed: {error}"
        return None

    def _own_metrics(self, problems: tuple[int, ...]) -> Metrics:
        if problems not in self._metrics:
            names, seed, info = self.experiment.topology.names, self.setup.seed or 0, self.setup.info
            builder = self._builder or builder_for(self.experiment.problem, names)
            self._metrics = {
                nodes: made for nodes, made in self._metrics.items() if not nodes
            }  # they hold data
            if problems:
                first = tuple(self.stages[0].members(len(names)))
                self._metrics[problems] = builder.metrics_among(seed, info, problems, first)
            else:
                self._metrics[problems] = builder.remaining_metrics(seed, info, ())
            builder.forget_data()
        return self._metrics[problems]


def _told(records: list[Record], has_overall: bool) -> tuple[Figures, bool]:
    """What the nodes have measured, and whether that is all."""
    if not records or any(own.metrics is None for own in records):
        return {}, False
    each = [
        {name: math.nan if v is None else v for name, v in (own.metrics or {}).items()} for own in records
    ]
    overall = next((own.overall for own in records if own.overall is not None), None)
    return finite(mean_figures(each)) | (overall or {}), overall is not None or not has_overall
