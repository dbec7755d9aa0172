"""All nodes in one process. They run the nodes' own round, on arrays that have a row for each."""

import contextlib
import secrets
import time
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from launcher.progress import Display
from launcher.results.advice import appraise
from launcher.results.attendance import absence_warnings
from launcher.results.directory import Model, Results, RunDirectory, mean_model, model_of
from launcher.results.history import measure
from launcher.results.models import Row, Summary
from launcher.results.rows import Totals, drift_of, note_balance, row_of, with_readings
from launcher.results.summarizing import Ending, outline
from launcher.running.fleet import Fleet
from launcher.running.following import Callback, Enough, Follower, check_target
from launcher.running.stacking import NodeFault
from launcher.running.standing import offered
from zoma_node import clock, log, signals
from zoma_node.config.experiment import Experiment
from zoma_node.errors import Interrupted, RunError, ZomaError, shortages_explained
from zoma_node.method.arrays import HostArray
from zoma_node.method.pieces import LARGE
from zoma_node.method.sketch import sketch
from zoma_node.method.state import ENDINGS, State
from zoma_node.problems.builder import labels_line
from zoma_node.runtime.bookkeeping import keep_journal
from zoma_node.runtime.logs import Warnings, logging_to
from zoma_node.runtime.recording import check_some_value, finite, progress_of
from zoma_node.store.space import Need, check_space

_INTERIM_SECONDS = 0.5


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
        self._experiment, self._shown, self._began = experiment, shown, time.monotonic()
        self._directory, self._follower = directory, Follower(experiment, callback, shown, [])
        self._interim_due, self._expected = 0.0, experiment.settings.most_rounds
        self._rows, self._warnings, self._done, self._seconds = list[Row](), list[str](), 0, 0.0
        self._models: HostArray | None = None
        self._rounds_began: float | None = None
        self._is_out_of_time = False
        self._before, self._spent = Totals(), Totals()  # by earlier stages, and by all so far
        cleanup.enter_context(logging_to(Warnings(self._warnings, shown.warn)))
        fleet = self._fleet = Fleet(
            experiment, cleanup, lambda note: shown.update(self._done, self._expected, {}, note)
        )
        builder, info, start = fleet.builder, fleet.info, fleet.arrays.get(fleet.first_start)
        self.schedule, self._nodes, self._stages = fleet.schedule, fleet.members, [fleet.stage]
        check_space(directory.path, Need((len(experiment.topology) + 1) * start.nbytes, 0))
        metrics = fleet.metrics(fleet.members)
        check_target(experiment, lambda: metrics(*np.split(start, fleet.dims[:1])))
        if labels := builder.labels(info):
            shown.say(f"labels: {labels_line(labels)}")
        self._labels = labels
        for warning in (*experiment.warnings, *builder.warnings(info), *builder.test_warnings(info)):
            log.warning("%s", warning)
        if experiment.topology.emulation():
            log.warning(
                "a simulation takes no account of the topology's edge profiles. Use `zoma run` for them."
            )
        builder.forget_data()

    def run(self) -> None:
        fleet, rounds = self._fleet, self.schedule.rounds
        self._since, states = time.monotonic(), list[State]()  # nothing else may hold a large state
        try:
            states.append(fleet.started())
            self.record(0, states[0])
            self._rounds_began = clock.now()
            for following in (*self._experiment.stages[1:], None):
                since, end = fleet.stage.round, min(rounds, following.round if following else rounds)
                states.append(fleet.method.run(states.pop(), range(end - since), lambda *_: [], self._after))
                if not following or following.round != self._done or self._is_out_of_time:
                    return
                if self._rows[-1].round != self._done:
                    self.record(self._done, states[0])
                self._before = self._spent
                states.append(fleet.regrouped(following, states.pop()))
                self._stages.append(following)
                if ending := ENDINGS[states[0].course.ending]:
                    self._rows[-1].ending = ending
        except NodeFault as fault:
            name, error = self._experiment.topology.names[fleet.members[fault.args[0]]], fault.args[1]
            raise type(error)(f"node {name}: round {self._done}: {error}") from None

    def _after(self, done_in_stage: int, state: State) -> bool:
        done, max_seconds = self._fleet.stage.round + done_in_stage, self._experiment.settings.max_seconds
        if (
            max_seconds
            and self._seconds_in_rounds() >= max_seconds
            and not self.schedule.is_last(done, state)
        ):
            state = self._fleet.method.steering.out_of_time(state, done_in_stage)
            self._is_out_of_time = True
        keep_journal(self, done, state)
        return self._is_out_of_time

    def _seconds_in_rounds(self) -> float:
        return 0.0 if self._rounds_began is None else clock.now() - self._rounds_began

    def _check_some_value(self, done: int, state: State) -> None:
        estimators = self._fleet.method.steering.crew.estimators
        for place, (estimator, estimate) in enumerate(zip(estimators, state.estimate.each, strict=True)):
            try:
                check_some_value(estimator, estimate, done)
            except ZomaError as error:
                raise NodeFault(place, error) from None

    def count(self, done: int) -> None:
        self._done = done

    def record(self, done: int, state: State) -> None:
        fleet, method, rounds = self._fleet, self._fleet.method, self.schedule.rounds
        self._seconds += (time.monotonic() - self._since) * (done > 0)
        if self.schedule.is_last(done, state):
            self._check_some_value(done, state)
        method.guard.check(models := method.arrays.get(method.steering.model(state)))
        progress = progress_of(
            method, state, done, fleet.links, rounds, fleet.stage.round, self._seconds_in_rounds()
        )
        # A node that leaves at the very end is no part of the result.
        last = [own for own in self._experiment.stages if done == own.round == progress.expected]
        left = {node for own in last for node in (*own.absent, *own.anew)}
        self._nodes = [node for node in fleet.members if node not in left] or fleet.members
        self._places = np.flatnonzero(np.isin(fleet.members, self._nodes))
        models = models[self._places] if left and models.ndim > 1 else models
        recorded = (
            np.array([sketch(row) for row in np.atleast_2d(models)]) if sum(fleet.dims) >= LARGE else models
        )
        if models.ndim == 1:  # a copy, since it moves in place
            models = np.broadcast_to(models.copy(), (len(self._nodes), len(models)))
        self._models, mean = models, np.split(mean_model(models), fleet.dims[:1])
        metrics = finite(fleet.metrics(self._nodes)(*mean)) | measure(None, recorded, 0)
        if not done:
            self._origin = mean_model(recorded)
        self._spent, self._expected = self._before.plus([progress]), progress.expected or None
        drift, absent = drift_of(recorded, self._origin), len(self._experiment.topology) - len(self._nodes)
        row = row_of(
            [progress], self._spent, metrics, self._seconds, drift, ending=progress.ending, absent=absent
        )
        self._rows.append(row)
        if done:
            self._tell(state)
        self._since = time.monotonic()

    def record_start(self, state: State) -> None:
        self._seconds += time.monotonic() - self._since
        self._tell(state)
        self._since = time.monotonic()

    def conclude(self, ending: Ending) -> Summary:
        summary = self._summary(ending)
        with signals.undisturbed():
            self._directory.write_results(summary, self._rows, self._model())
        return summary

    def _tell(self, state: State) -> None:
        """Complete the last row with the nodes' readings, and pass it on."""
        row, method, follower = self._rows[-1], self._fleet.method, self._follower
        readings = method.steering.readings(state, method.strategy)[self._places]
        row.metrics = with_readings(row.metrics, readings)
        note_balance(row, readings)
        self._shown.update(row.round, self._expected, row.metrics)
        if (began := time.monotonic()) > self._interim_due:
            self._directory.write_interim(self._so_far())
            self._interim_due = began + max(_INTERIM_SECONDS, 100 * (time.monotonic() - began))
        if not follower.is_idle and self._models is not None:
            if not row.round:
                follower.check(row)
            with offered(self._directory, self._so_far):
                follower.see(row, self._models, self._fleet.dims[0])

    def _model(self) -> Model | None:
        if (models := self._models) is None:
            return None
        models = models if models.shape[1] >= LARGE else models.copy()  # a callback may change it
        return (
            model_of(models, self._fleet.dims[0], self._nodes, len(self._experiment.topology))
            | self._fleet.extras
        )

    def _so_far(self) -> Results:
        summary = self._summary(KeyboardInterrupt())
        summary.status = "running"
        return Results(summary, list(self._rows), self._model())

    def _summary(self, ending: Ending) -> Summary:
        experiment, fleet = self._experiment.with_stages(self._stages), self._fleet
        more: dict[str, Any] = {
            "estimator": asdict(fleet.parameters),
            "labels": self._labels,
            "backend": "simulation",
        }
        more["warnings"] = [*self._warnings, *absence_warnings(self._stages, experiment.topology.names, ())]
        summary = outline(experiment, self._rows, time.monotonic() - self._began, ending, **more)
        appraise(summary, experiment, self._rows, self._follower.cut, fleet.dims)
        return summary
