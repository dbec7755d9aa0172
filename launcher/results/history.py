"""A run's history: a row for each recorded round, with the metrics at the mean of the nodes' models.

At such a round each node writes a record, which is a line of counters, and a snapshot of its model. Of a
large model the snapshot is only a sketch: a short random projection that about keeps distances.
The launcher computes the problem's metrics from the snapshots, unless the nodes have put them in their
records. All this travels as files, so it counts neither as the algorithm's bytes nor as its oracle calls.
"""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from launcher.results.attendance import Attended, RecordsByNode, attended
from launcher.results.best import note_best, ranked
from launcher.results.directory import Model, Results, RunDirectory, mean_model, model_of
from launcher.results.measuring import ProblemMetrics
from launcher.results.models import Latest, MetricValues, Row, Summary
from launcher.results.rows import consensus_error, drift_of, note_balance, note_nodes, row_of, with_readings
from launcher.results.snapshots import Snapshots
from launcher.results.trail import Waypoint
from zoma_node.config.experiment import Experiment
from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray
from zoma_node.net.presence import Stage
from zoma_node.problems.builder import AnyBuilder, Metrics, own_objectives_in
from zoma_node.problems.user_builder import mean_figures
from zoma_node.runtime.figures import validated
from zoma_node.runtime.handling import handling_for_size
from zoma_node.runtime.recording import finite
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Record, Setup

_QUIET_SECONDS = 1.0  # metrics that are done sooner need no progress message
_FINGERPRINT_ENTRIES = 1000  # of each node's model: enough to tell two models apart, and quick to hash


class _Computed(NamedTuple):
    """The problem's metrics as the launcher has computed them, and a hash of the models that it used."""

    fingerprint: int
    values: MetricValues
    own_objectives: dict[int, float]  # by node, if the problem gives them


class Reported(NamedTuple):
    """The problem's metrics as the nodes have measured them."""

    values: MetricValues
    is_complete: bool  # nothing is left for the launcher to compute


class History:
    """Reads a run directory, also while its nodes are writing to it."""

    def __init__(
        self,
        directory: RunDirectory,
        experiment: Experiment,
        compartment: contextlib.AbstractContextManager[None],
        builder: AnyBuilder | None = None,
    ) -> None:
        """`compartment` and `builder` serve to compute the problem's metrics."""
        self.directory = directory
        self.experiment = experiment
        self.snapshots = Snapshots(directory, experiment)
        self._problem_metrics = ProblemMetrics(experiment, compartment, builder)
        self._problem_metric_names: set[str] = set()
        self._computed: dict[int, _Computed] = {}  # by round
        self._waypoints: dict[int, Waypoint] = {}  # by round
        self._start: HostArray | None = None  # the mean snapshot of round 0
        self._stored_rows: dict[int, Row] = {}  # from history.json, by round
        with contextlib.suppress(InputError):
            self._stored_rows = {row.round: row for row in directory.history()}
        self.cut = directory.launch().cut
        """The round at which the results end, if the nodes may have gone further."""
        self.stages: Sequence[Stage] = (Stage(),)
        """Which nodes took part from which round on, as of the latest call of `records`."""
        self.missing: list[int] = []
        """The nodes whose folders are not to be had, under `min_nodes`."""
        self.unrecorded: dict[int, frozenset[int]] = {}
        """The rounds that `rows` has left out, with the nodes whose records are lost."""

    @property
    def setup(self) -> Setup:
        return self.snapshots.setup

    @property
    def warning(self) -> str | None:
        """Says why some rows lack the problem's metrics, if any do."""
        return self._problem_metrics.warning

    def stored_rows(self) -> list[Row]:
        """Returns the rows that history.json had when this object was made."""
        return list(self._stored_rows.values())

    def records(self, first: int, last: float) -> dict[int, Attended]:
        """Returns the rounds from `first` to `last` that every node has recorded, in order."""
        if self.experiment.settings.min_nodes:
            self.stages = self.directory.stages(self.experiment.topology.names)
        records = [_undamaged_records(folder) for folder in self.snapshots.folders]
        rounds = attended(records, self.stages, self.missing)
        if self._start is None and 0 in rounds:
            starts = self.snapshots.recorded(0, rounds[0].records)
            self._start = None if starts is None else mean_model(starts)
        return {round_: attendance for round_, attendance in rounds.items() if first <= round_ <= last}

    def latest(self) -> Latest | None:
        """Returns the metrics of the newest round that every node has recorded."""
        everyone = list(range(len(self.experiment.topology)))
        for round_, records in self._newest_first():
            nodes = list(records) or everyone
            snapshots = self.snapshots.recorded(round_, nodes)
            if snapshots is not None:
                metrics = self._metrics(round_, nodes, list(records.values()), snapshots)
                return Latest(round=round_, metrics=metrics)
        return None

    def rows(self, seconds: float = math.inf, tell: Callable[[int, str], object] | None = None) -> list[Row]:
        """Returns the whole history, including rows that only history.json still has.

        The problem's metrics are computed from the newest round backwards, for about `seconds`. Meanwhile
        `tell` is given the newest round and a note on the progress.
        """
        last = self.cut.round if self.cut else math.inf
        rounds = self.records(0, last)
        rows: dict[int, Row] = {}
        began = time.monotonic()
        for done, (round_, attendance) in enumerate(reversed(rounds.items())):
            elapsed = time.monotonic() - began
            if tell and elapsed > _QUIET_SECONDS:
                tell(max(rounds), f"computing metrics, {done} of {len(rounds)} (Ctrl-C skips the rest)")
            is_last = not rows
            # Metrics of some nodes alone are not the run's, so only the last row may lack a node.
            if attendance.unrecorded and not is_last:
                if round_ not in self._stored_rows:
                    self.unrecorded[round_] = attendance.unrecorded
                continue
            snapshots = self.snapshots.recorded(round_, attendance.records)
            if snapshots is not None:
                rows[round_] = self._row(round_, attendance, snapshots, seconds - elapsed, is_last)
        newest = max(rows, default=last)
        return [row for round_, row in sorted((self._stored_rows | rows).items()) if round_ <= newest]

    def in_order(self, first: int, last: float, *, live: bool) -> Iterator[tuple[Row, HostArray]]:
        """Yields the rows from round `first` to `last`, each with the nodes' whole models.

        While the nodes are `live`, it stops at a round whose files they may still be writing.
        """
        rounds = self.records(first, last)
        for round_, attendance in rounds.items():
            nodes = attendance.records.keys()
            snapshots = self.snapshots.recorded(round_, nodes)
            if live and self._may_be_incomplete(round_, nodes, snapshots):
                return
            may_grow = live and round_ >= self.stages[-1].round
            models = self._whole_models(round_, list(nodes), snapshots)
            if attendance.unrecorded:
                continue
            if snapshots is not None and models is not None:
                yield self._row(round_, attendance, snapshots), models
            elif may_grow and round_ == max(rounds):  # at an older round, a large model is gone for good
                return

    def rows_from(self, first: int) -> Iterator[Row]:
        """Yields the rows from that round on, up to one whose files the nodes may still be writing."""
        for round_, attendance in self.records(first, math.inf).items():
            nodes = attendance.records.keys()
            snapshots = self.snapshots.recorded(round_, nodes)
            if self._may_be_incomplete(round_, nodes, snapshots):
                return
            if snapshots is not None and not attendance.unrecorded:
                yield self._row(round_, attendance, snapshots)

    def waypoint(self, round_: int) -> Waypoint | None:
        """Returns that of a round whose row has been made from the nodes' files."""
        return self._waypoints.get(round_)

    def find_missing(self) -> None:
        """Sets `missing`. Once the run has ended, a node that took part and has no status lost its folder."""
        if not self.experiment.settings.min_nodes:
            return
        names = self.experiment.topology.names
        took_part = {node for stage in self.directory.stages(names) for node in stage.members(len(names))}
        folders = self.snapshots.folders
        self.missing = [node for node in sorted(took_part) if not folders[node].status().starts]

    def model(self, rows: list[Row]) -> tuple[int, Model] | None:
        """Returns the result's round and model: the last row's or the best row's, if that is at hand."""
        rounds = self.records(0, math.inf)
        node_count = len(self.experiment.topology)
        for round_ in self._result_rounds(rows):
            nodes = list(rounds[round_].records) if round_ in rounds else self.stages[-1].members(node_count)
            models = self.snapshots.models(round_, nodes)
            if models is not None:
                extras = self.snapshots.folders[nodes[0]].extras()
                return round_, model_of(models, self.setup.dim_x, nodes, node_count) | extras
        return None

    def result_model(self, summary: Summary, rows: list[Row]) -> tuple[int | None, Model | None]:
        """Returns what `model` does, or None twice. Under `keep_best` it notes the choice in the summary."""
        model_round, model = self.model(rows) or (None, None)
        if self.experiment.settings.keep_best:
            note_best(summary, rows, self.experiment.settings.keep_best, model_round)
        return model_round, model

    def results(self, summary: Summary, rows: list[Row]) -> Results:
        _, model = self.result_model(summary, rows)
        return Results(summary, rows, model)

    def latest_whole_round(self, rows: list[Row]) -> int | None:
        """Returns the last round up to those rows' at which a large model may be at hand."""
        last = rows[-1].round if rows else -1
        return max((round_ for round_ in self.snapshots.whole_rounds() if round_ <= last), default=None)

    def _may_be_incomplete(self, round_: int, nodes: Collection[int], snapshots: HostArray | None) -> bool:
        """A node that has left may never complete its files, so earlier stages are not waited for."""
        if round_ < self.stages[-1].round:
            return False
        return snapshots is None or self.snapshots.readings(round_, nodes) is None

    def _result_rounds(self, rows: list[Row]) -> list[int]:
        """Returns the rounds whose model could be the result, the most wanted first."""
        if not rows:
            return []
        last = rows[-1].round
        older = self.snapshots.whole_rounds() if self.snapshots.are_sketches else set()
        keep_best = self.experiment.settings.keep_best
        best_first = [row.round for row in ranked(rows, keep_best)] if keep_best else []
        return [*best_first, last, *sorted((round_ for round_ in older if round_ < last), reverse=True)]

    def _newest_first(self) -> Iterator[tuple[int, RecordsByNode]]:
        """Yields the rounds that may be recorded, with their records only if the metrics depend on those."""
        dimension = self.setup.dim_x + self.setup.dim_y
        if self.experiment.settings.min_nodes or handling_for_size(self.experiment, dimension).nodes_measure:
            for round_, attendance in reversed(self.records(0, math.inf).items()):
                yield round_, attendance.records
        else:  # reading every record would take processor time from the nodes
            for round_ in reversed(self.snapshots.folders[-1].snapshot_rounds()):
                yield round_, {}

    def _whole_models(self, round_: int, nodes: list[int], snapshots: HostArray | None) -> HostArray | None:
        return self.snapshots.models(round_, nodes) if self.snapshots.are_sketches else snapshots

    def _row(
        self,
        round_: int,
        attendance: Attended,
        snapshots: HostArray,
        seconds_left: float = math.inf,
        is_last: bool = False,
    ) -> Row:
        nodes = list(attendance.records)
        records = list(attendance.records.values())
        metrics = self._metrics(round_, nodes, records, snapshots, seconds_left, is_last)
        row = row_of(
            records,
            attendance.totals,
            metrics,
            seconds=max(record.cost.seconds.rounds for record in records),
            drift=drift_of(snapshots, self._start),
            ending=attendance.ending,
            absent=len(self.experiment.topology) - len(nodes),
        )
        objectives = self._computed[round_].own_objectives if round_ in self._computed else {}
        note_nodes(row, self.snapshots.own_readings(round_, nodes), objectives, len(self.experiment.topology))
        if metrics.get("grad_estimate") == 0:  # only then is it worth reading the files again
            note_balance(row, self.snapshots.readings(round_, nodes))
        return row

    def _metrics(
        self,
        round_: int,
        nodes: list[int],
        records: list[Record],
        snapshots: HostArray,
        seconds_left: float = math.inf,
        is_last: bool = False,
    ) -> MetricValues:
        """Returns the problem's metrics, followed by those that every run has."""
        of_problem = self._metrics_of_problem(round_, nodes, records, snapshots, seconds_left, is_last)
        metrics = of_problem | measure(None, snapshots, 0)
        readings = self.snapshots.readings(round_, nodes)
        if readings is None:
            return metrics
        self._waypoints[round_] = Waypoint.of(snapshots, readings)
        return with_readings(metrics, readings, self._problem_metric_names)

    def _metrics_of_problem(
        self,
        round_: int,
        nodes: list[int],
        records: list[Record],
        snapshots: HostArray,
        seconds_left: float,
        is_last: bool,
    ) -> MetricValues:
        """Returns what the nodes have reported, and the rest as the launcher computes it.

        If it cannot do so in `seconds_left`, the values in history.json stand in.
        """
        reported = reported_in(records, has_overall=bool(getattr(self.experiment.problem, "metrics", None)))
        # Each node measured at its own model, but the result is their mean. Under `scalars` all are equal.
        redo_at_mean = is_last and bool(reported.values) and self.experiment.settings.strategy != "scalars"
        # After a recovery, an oracle that is not repeatable gives the same round another model.
        fingerprint = hash((snapshots[:, :_FINGERPRINT_ENTRIES].tobytes(), redo_at_mean))
        if (redo_at_mean or not reported.is_complete) and not self._is_computed(round_, fingerprint):
            nodes_to_measure = tuple(nodes) if redo_at_mean or not _all_have_measured(records) else ()
            models = self._whole_models(round_, nodes, snapshots)
            if models is not None:
                values = self._problem_metrics.compute(
                    models, nodes_to_measure, self.setup, self.stages[0], seconds_left
                )
                if values is not None:
                    self._computed[round_] = _Computed(fingerprint, finite(values), own_objectives_in(values))
                    self._problem_metric_names.update(values)
        self._problem_metric_names.update(reported.values)
        if self._is_computed(round_, fingerprint):
            return reported.values | self._computed[round_].values
        if round_ in self._stored_rows and not reported.is_complete:
            return self._stored_rows[round_].metrics | reported.values
        return reported.values

    def _is_computed(self, round_: int, fingerprint: int) -> bool:
        return round_ in self._computed and self._computed[round_].fingerprint == fingerprint


def measure(problem_metrics: Metrics | None, models: HostArray, dim_x: int) -> MetricValues:
    """Returns the problem's metrics at the mean of the models, and their `consensus_error`."""
    values: dict[str, float] = {}
    spread = consensus_error(models)
    if problem_metrics:
        mean = mean_model(models)
        values = problem_metrics(mean[:dim_x], mean[dim_x:])
    return finite(values | {"consensus_error": spread})


def _undamaged_records(folder: NodeFolder) -> list[Record]:
    """The folder has checked all of each record except its figures, whose types it does not know."""
    records = []
    for record in folder.records():
        try:
            record.figures = validated(record.figures)
        except ValueError:
            continue
        records.append(record)
    return records


def _all_have_measured(records: list[Record]) -> bool:
    return bool(records) and all(record.metrics is not None for record in records)


def reported_in(records: list[Record], has_overall: bool) -> Reported:
    """Returns the mean of the nodes' metrics, with those of the whole run, which only one node measures.

    `has_overall` says whether the experiment defines any of the latter.
    """
    if not _all_have_measured(records):
        return Reported({}, is_complete=False)
    by_node = [
        {name: math.nan if value is None else value for name, value in (record.metrics or {}).items()}
        for record in records
    ]
    overall = next((record.overall for record in records if record.overall is not None), None)
    values = finite(mean_figures(by_node, [record.weight for record in records])) | (overall or {})
    return Reported(values, is_complete=overall is not None or not has_overall)
