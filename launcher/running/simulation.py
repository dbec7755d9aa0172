"""All nodes in one process. They run the nodes' own round, on arrays that have a row for each."""

import contextlib
import secrets
import time
from dataclasses import asdict
from functools import cache, partial

import numpy as np

from launcher.progress import Display
from launcher.results.advice import appraise
from launcher.results.attendance import absence_warnings
from launcher.results.best import check_best, note_best
from launcher.results.board import check_board, open_board
from launcher.results.directory import Model, Results, RunDirectory, mean_model, model_of
from launcher.results.history import measure
from launcher.results.models import Row, Summary
from launcher.results.rows import Totals, drift_of, note_balance, note_nodes, row_of, with_readings
from launcher.results.summarizing import Ending, outline
from launcher.results.trail import Waypoint
from launcher.running.fleet import Fleet
from launcher.running.following import Callback, Enough, Follower, check_target
from launcher.running.held_models import HeldModels
from launcher.running.preflight import gaps_in_all
from launcher.running.stacking import NodeFault
from launcher.running.standing import offered
from zoma_node import clock, log, signals
from zoma_node.config.experiment import Experiment
from zoma_node.errors import Interrupted, RunError, ZomaError, shortages_explained
from zoma_node.method.arrays import Array
from zoma_node.method.mixer import Frame
from zoma_node.method.state import ENDINGS, State
from zoma_node.problems.builder import labels_line, own_objectives_in
from zoma_node.runtime.best import count_pooling
from zoma_node.runtime.bookkeeping import keep_journal
from zoma_node.runtime.logs import Warnings, logging_to
from zoma_node.runtime.recording import Elapsed, check_objective_has_worked, finite, progress_of
from zoma_node.store.models import Progress
from zoma_node.store.space import Need, check_space

_INTERIM_SECONDS = 0.5  # at least, between two writes of the results so far
_INTERIM_SHARE = 0.01  # of the time, at most, goes to those


def simulate(
    experiment: Experiment, directory: RunDirectory, shown: Display, callback: Callback | None = None
) -> Summary:
    """Returns the summary of a completed run. Any other raises, once its results so far are written."""
    if experiment.settings.seed == "random":
        experiment = experiment.changed(seed=secrets.randbits(53))
    with contextlib.ExitStack() as cleanup, clock.noticing_pauses(), np.errstate(all="ignore"):
        simulation = _Simulation(experiment, directory, shown, callback, cleanup)
        cleanup.enter_context(directory.claimed())
        directory.refuse_results()
        experiment.save(directory.experiment_file)
        ending: Ending = None
        try:
            exited = partial(simulation.conclude, RunError(signals.EXITED))
            with shortages_explained(), signals.exit_caught(exited), contextlib.suppress(Enough):
                simulation.run()
        except (ZomaError, KeyboardInterrupt) as error:
            ending = error
        summary = simulation.conclude(ending)
    for warning in summary.warnings:
        shown.warn(warning)
    if not isinstance(ending, ZomaError) or summary.verdict == "diverging":
        shown.conclude(summary, directory.given)
    if isinstance(ending, ZomaError):
        raise ending
    if ending:
        raise Interrupted
    return summary


class _Simulation:
    def __init__(
        self,
        experiment: Experiment,
        directory: RunDirectory,
        shown: Display,
        callback: Callback | None,
        cleanup: contextlib.ExitStack,
    ) -> None:
        self._experiment = experiment
        self._directory = directory
        self._shown = shown
        self._follower = Follower(experiment, callback, shown, [])
        self._began_at = time.monotonic()
        self._rounds_began_at: float | None = None  # by the clock of `max_seconds`
        self._round_seconds = 0.0  # without the time that records take
        self._interim_due_at = 0.0
        self._done = 0
        self._expected = experiment.settings.most_rounds
        self._is_out_of_time = False
        self._rows: list[Row] = []
        self._waypoints: dict[int, Waypoint] = {}  # by round
        self._snapshots = np.zeros((0, 0))  # at the last row
        self._own_objectives: dict[int, float] = {}  # likewise
        self._earlier_stages = Totals()
        self._totals = Totals()
        self._warnings: list[str] = []
        cleanup.enter_context(logging_to(Warnings(self._warnings, shown.warn)))
        self._fleet = Fleet(
            experiment, cleanup, lambda note: shown.update(self._done, self._expected, {}, note)
        )
        self.schedule = self._fleet.schedule
        self._held = HeldModels(experiment.settings.keep_best, self._fleet.arrays)
        self._result_nodes = self._fleet.members
        self._stages = [self._fleet.stage]
        self._check_and_warn()
        board = open_board(directory.tensorboard_folder, experiment.settings, partial(log.warning, "%s"))
        self._board = cleanup.enter_context(board)

    def _check_and_warn(self) -> None:
        experiment = self._experiment
        fleet = self._fleet
        start = fleet.first_start
        check_space(self._directory.path, Need((len(experiment.topology) + 1) * start.nbytes, 0))
        metrics = fleet.metrics(fleet.members)
        metric_names = cache(lambda: metrics(*np.split(fleet.arrays.get(start), fleet.dims[:1])))
        check_board(experiment.settings)
        check_target(experiment, metric_names)
        check_best(experiment, fleet.handling, metric_names)
        builder = fleet.builder
        self._labels = builder.labels(fleet.info)
        if self._labels:
            self._shown.say(f"labels: {labels_line(self._labels)}")
        for warning in (
            *experiment.warnings,
            *builder.warnings(fleet.info),
            *builder.test_warnings(fleet.info),
        ):
            log.warning("%s", warning)
        if experiment.topology.emulation():
            log.warning(
                "a simulation takes no account of the topology's edge profiles. Use `zoma run` for them."
            )
        builder.forget_data()

    def run(self) -> None:
        try:
            self._run_stages()
        except NodeFault as fault:
            name = self._experiment.topology.names[self._fleet.members[fault.row]]
            raise type(fault.error)(f"node {name}: round {self._done}: {fault.error}") from None

    def _run_stages(self) -> None:
        fleet = self._fleet
        self._timed_since = time.monotonic()
        # The state is popped when it is handed on, so that nothing here holds a large one during the rounds.
        held = [fleet.started()]
        self.record(0, held[0])
        self._rounds_began_at = clock.now()
        for next_stage in (*self._experiment.stages[1:], None):
            end = min(self.schedule.rounds, next_stage.round) if next_stage else self.schedule.rounds
            rounds = range(end - fleet.stage.round)
            held.append(fleet.method.run(held.pop(), rounds, _no_exchange, self._after_round))
            if not next_stage or next_stage.round != self._done or self._is_out_of_time:
                return
            if self._rows[-1].round != self._done:
                self.record(self._done, held[0])
            self._earlier_stages = self._totals
            held.append(fleet.regrouped(next_stage, held.pop()))
            self._stages.append(next_stage)
            if held[0].decisions.ending:
                self._rows[-1].ending = ENDINGS[held[0].decisions.ending]

    def _after_round(self, done_in_stage: int, state: State) -> bool:
        done = self._fleet.stage.round + done_in_stage
        max_seconds = self._experiment.settings.max_seconds
        if (
            max_seconds
            and self._seconds_in_rounds() >= max_seconds
            and not self.schedule.is_last(done, state)
        ):
            state = self._fleet.method.steering.end_by_time(state, done_in_stage)
            self._is_out_of_time = True
        keep_journal(self, done, state, needs_record=self.schedule.is_last(done, state))
        return self._is_out_of_time

    def _seconds_in_rounds(self) -> float:
        return 0.0 if self._rounds_began_at is None else clock.now() - self._rounds_began_at

    # The simulation is the `Journal` of all its nodes.

    def count_round(self, done: int) -> None:
        self._done = done

    def record(self, done: int, state: State) -> None:
        fleet = self._fleet
        method = fleet.method
        if done:
            self._round_seconds += time.monotonic() - self._timed_since
        if self.schedule.is_last(done, state):
            self._check_objective_has_worked(done, state)
        models = method.steering.model(state)
        method.guard.check(fleet.handling.for_guard(models, method.arrays))
        elapsed = Elapsed(done, fleet.stage.round, self._seconds_in_rounds())
        progress = progress_of(method, state, elapsed, fleet.links, self.schedule.rounds)
        self._choose_result_nodes(progress)
        if models.ndim > 1 and self._result_nodes != fleet.members:
            models = models[self._result_rows]
        self._rows.append(self._row_of(progress, models))
        # The start's row is passed on only after the first round, by when the model has moved.
        is_needed_later = not done and bool(self._experiment.settings.keep_best or not self._follower.is_idle)
        self._held.hold(done, self._result_nodes, models, must_stay=is_needed_later)
        is_midway = self.schedule.has_regular_record(done) and not self.schedule.is_last(done, state)
        if fleet.handling.nodes_keep_best and is_midway:
            count_pooling(method.steering.nodes.pool)
        if done:
            self._pass_on_last_row(state)
        self._timed_since = time.monotonic()

    def record_start(self, state: State) -> None:
        self._round_seconds += time.monotonic() - self._timed_since
        self._pass_on_last_row(state)
        self._timed_since = time.monotonic()

    def _check_objective_has_worked(self, done: int, state: State) -> None:
        estimators = self._fleet.method.steering.nodes.estimators
        for row, (estimator, estimate) in enumerate(zip(estimators, state.estimate.by_node, strict=True)):
            try:
                check_objective_has_worked(estimator, estimate, done)
            except ZomaError as error:
                raise NodeFault(row, error) from None

    def _choose_result_nodes(self, progress: Progress) -> None:
        """They are the members, but a node that leaves at the very end is no part of the result."""
        members = self._fleet.members
        at_the_end = [
            stage for stage in self._experiment.stages if stage.round == progress.round == progress.expected
        ]
        leaving = {node for stage in at_the_end for node in (*stage.absent, *stage.anew)}
        self._result_nodes = [node for node in members if node not in leaving] or members
        self._result_rows = np.flatnonzero(np.isin(members, self._result_nodes))

    def _row_of(self, progress: Progress, models: Array) -> Row:
        """The row of the history, as the launcher would make it from the records of real nodes."""
        fleet = self._fleet
        if models.ndim == 1:  # one for all nodes
            snapshots = fleet.handling.snapshot(models, fleet.arrays)[None]
            of_problem = fleet.measure_in_place(self._result_nodes, models)
        else:
            snapshots = np.array([fleet.handling.snapshot(model, fleet.arrays) for model in models])
            x, y = np.split(mean_model(fleet.arrays.get(models)), fleet.dims[:1])
            of_problem = fleet.metrics(self._result_nodes)(x, y)
        self._snapshots = snapshots
        self._own_objectives = own_objectives_in(of_problem)
        metrics = finite(of_problem) | measure(None, snapshots, 0)
        if not progress.round:
            self._origin = mean_model(snapshots)
        self._totals = self._earlier_stages.plus([progress])
        self._expected = progress.expected or None
        drift = drift_of(snapshots, self._origin)
        absent = len(self._experiment.topology) - len(self._result_nodes)
        return row_of(
            [progress],
            self._totals,
            metrics,
            self._round_seconds,
            drift,
            ending=progress.ending,
            absent=absent,
        )

    def _pass_on_last_row(self, state: State) -> None:
        """Complete it with the nodes' readings, and give it to the display, the disk and the callback."""
        row = self._rows[-1]
        steering = self._fleet.method.steering
        readings = steering.readings(state)
        of_members = dict(zip(self._fleet.members, steering.own_readings(state, readings), strict=True))
        own_readings = {node: of_members[node] for node in self._result_nodes}
        note_nodes(row, own_readings, self._own_objectives, len(self._experiment.topology))
        readings = readings[self._result_rows]
        row.metrics = with_readings(row.metrics, readings)
        note_balance(row, readings)
        self._held.judge(row)
        self._waypoints[row.round] = Waypoint.of(self._snapshots, readings)
        self._shown.update(row.round, self._expected, row.metrics)
        if self._board:
            self._board.add([row])
        now = time.monotonic()
        if now > self._interim_due_at:
            self._directory.write_interim(self._so_far())
            writing_seconds = time.monotonic() - now
            self._interim_due_at = now + max(_INTERIM_SECONDS, writing_seconds / _INTERIM_SHARE)
        if not self._follower.is_idle and self._held.last:
            if not row.round:
                self._follower.check(row)
            with offered(self._directory, self._so_far):
                self._follower.see(row, self._held.last.on_host(self._fleet.arrays), self._fleet.dims[0])

    # Results

    def conclude(self, ending: Ending) -> Summary:
        summary = self._summary(ending)
        with signals.undisturbed():
            self._directory.write_results(summary, self._rows, self._model())
        return summary

    def _model(self) -> Model | None:
        held = self._held.result
        if held is None:
            return None
        fleet = self._fleet
        models = fleet.handling.for_reader(held.on_host(fleet.arrays))
        return model_of(models, fleet.dims[0], held.nodes, len(self._experiment.topology)) | fleet.extras

    def _so_far(self) -> Results:
        summary = self._summary(KeyboardInterrupt())
        summary.status = "running"
        return Results(summary, list(self._rows), self._model())

    def _summary(self, ending: Ending) -> Summary:
        experiment = self._experiment.with_stages(self._stages)
        summary = outline(
            experiment,
            self._rows,
            time.monotonic() - self._began_at,
            ending,
            estimator=asdict(self._fleet.parameters),
            labels=self._labels,
            missing=gaps_in_all(self._fleet.builder),
            backend="simulation",
            warnings=[*self._warnings, *absence_warnings(self._stages, experiment.topology.names, ())],
        )
        appraise(summary, experiment, self._rows, self._waypoints.get, self._follower.cut, self._fleet.dims)
        held = self._held.result
        if held and experiment.settings.keep_best:
            note_best(summary, self._rows, experiment.settings.keep_best, held.round)
        if held and held.is_live and held.round != self._done and summary.status != "completed":
            summary.warnings.append(
                f"the model is that of round {self._done:,}, and so later than the metrics."
            )
        return summary


def _no_exchange(round_: int, refresh: bool, payload: Frame) -> list[list[Frame]]:
    raise AssertionError("a simulation's mixer sends nothing")
