"""All nodes in one process. They run the nodes' own round, on arrays that have a row for each."""

import contextlib
import secrets
import time
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from launcher.compartment import compartments
from launcher.progress import Display
from launcher.results.advice import appraise
from launcher.results.directory import Results, RunDirectory, mean_model, model_of
from launcher.results.history import drift_of, measure, note_balance, row_of, with_readings
from launcher.results.models import Row, Summary
from launcher.results.summarizing import Ending, outline
from launcher.running.following import Callback, Enough, Follower, check_target
from launcher.running.preflight import pooled_info
from launcher.running.stacking import NodeFault, stacked
from launcher.running.standing import offered
from zoma_node import log, signals
from zoma_node.config.experiment import Experiment
from zoma_node.errors import Interrupted, RunError, ZomaError, shortages_explained
from zoma_node.method.arrays import HostArray
from zoma_node.method.pieces import LARGE
from zoma_node.method.pooling import Pool
from zoma_node.method.readings import folded
from zoma_node.method.state import State
from zoma_node.problems.builder import labels_line
from zoma_node.problems.catalog import builder_for
from zoma_node.runtime import assembly
from zoma_node.runtime.epoch import after_each_round
from zoma_node.runtime.logs import Warnings, logging_to
from zoma_node.runtime.passes import PassClock
from zoma_node.runtime.recording import finite, nodes_measure, progress_of
from zoma_node.store.space import Need, check_space

_INTERIM_SECONDS = 0.5


def simulate(
    experiment: Experiment, directory: RunDirectory, shown: Display, callback: Callback | None = None
) -> Summary:
    """Returns the summary of a completed run. Any other raises, once its results so far are written."""
    if experiment.settings.seed == "random":
        experiment = experiment.changed(seed=secrets.randbits(53))
    with contextlib.ExitStack() as cleanup, np.errstate(all="ignore"):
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
        cleanup.enter_context(logging_to(Warnings(self._warnings, shown.warn)))
        topology, settings = experiment.topology, experiment.settings
        builder = builder_for(experiment.problem, topology.names)
        info, seed, problems, starts = pooled_info(builder), int(settings.seed), [], list[Any]()
        measuring, *apart = cleanup.enter_context(compartments(experiment.problem, 1 + len(topology)))
        for node, compartment in enumerate(apart):
            with compartment:
                problem = assembly.make_problem(experiment, builder, node, seed, info, settings.device)
                problems.append(problem)
                cleanup.callback(compartment(problem.close))
                start = assembly.start_point(experiment, problem)
            # Under scalars the nodes share a large model, unless their starts differ, which they will notice.
            is_shared = settings.strategy == "scalars" and len(start) >= LARGE and bool(starts)
            starts.append(starts[0] if is_shared and bool((start == starts[0]).all()) else start)
        shapes = [(problem.dim_x, problem.dim_y) for problem in problems]
        parameters = assembly.make_parameters(experiment, max(p.size or 0 for p in problems), shapes)
        for node, problem in enumerate(problems):
            clock = PassClock(problem, parameters, log.debug if node else log.warning)
            problem.progress = partial(self._progress, topology.names[node], clock)  # type: ignore[method-assign]
        pool = Pool(assembly.make_tree(experiment))
        self._extras = builder.prepare(problems, pool.total)
        methods = [
            assembly.make_method(experiment, p, parameters, seed, k, pool) for k, p in enumerate(problems)
        ]
        constrained = any(problem.constraint_x or problem.constraint_y for problem in problems)
        self._method = stacked(methods, apart, topology, constrained)
        self._is_large, self._dim_x = len(start) >= LARGE, problem.dim_x
        is_shared = (
            self._is_large and settings.strategy == "scalars" and all(own is starts[0] for own in starts)
        )
        self._starts = starts[0] if is_shared else problem.arrays.stack(starts)
        check_space(directory.path, Need((len(topology) + 1) * start.nbytes, 0))
        self.schedule = assembly.make_schedule(experiment, problem, parameters)
        with measuring:
            if nodes_measure(experiment, len(start)):
                self._metrics = measuring(builder.remaining_metrics(seed, info, problems))
            else:
                self._metrics = measuring(builder.metrics(seed, info))
        x, y = np.split(problem.arrays.get(starts[0]), [problem.dim_x])
        check_target(experiment, lambda: self._metrics(x, y))
        if labels := builder.labels(info):
            shown.say(f"labels: {labels_line(labels)}")
        self._dims = shapes[0]
        self._setup: dict[str, Any] = {
            "estimator": asdict(parameters),
            "labels": labels,
            "backend": "simulation",
        }
        for warning in (*experiment.warnings, *builder.warnings(info), *builder.test_warnings(info)):
            log.warning("%s", warning)
        if topology.emulation():
            log.warning(
                "a simulation takes no account of the topology's edge profiles. Use `zoma run` for them."
            )
        builder.forget_data()

    def run(self) -> None:
        self._since = time.monotonic()
        try:
            self._method.run(
                self._begun(), range(self.schedule.rounds), lambda *_: [], after_each_round(self)
            )
        except NodeFault as fault:
            name, error = self._experiment.topology.names[fault.args[0]], fault.args[1]
            raise type(error)(f"node {name}: round {self._done}: {error}") from None

    def _begun(self) -> State:
        starts, self._starts = self._starts, None
        self.record(0, state := self._method.begin(self._method.init(starts), 0))
        return state

    def count(self, done: int) -> None:
        self._done = done

    def record(self, done: int, state: State) -> None:
        method = self._method
        self._seconds += (time.monotonic() - self._since) * (done > 0)
        method.guard.check(models := method.arrays.get(method.steering.model(state)))
        progress = progress_of(
            method, state, done, 2 * len(self._experiment.topology.edges), self.schedule.rounds
        )
        recorded = np.array([folded(row) for row in np.atleast_2d(models)]) if self._is_large else models
        if models.ndim == 1:  # a copy, since it moves in place
            models = np.broadcast_to(models.copy(), (len(self._experiment.topology), len(models)))
        self._models, mean = models, np.split(mean_model(models), [self._dim_x])
        metrics = finite(self._metrics(*mean)) | measure(None, recorded, 0)
        if not done:
            self._origin = mean_model(recorded)
        self._rows.append(row_of([progress], metrics, 0, self._seconds, drift_of(recorded, self._origin)))
        self._expected = progress.expected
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
            self._directory.write_results(summary, self._rows, self._models, self._dim_x, **self._extras)
        return summary

    def _tell(self, state: State) -> None:
        """Complete the last row with the nodes' readings, and pass it on."""
        row, method, follower = self._rows[-1], self._method, self._follower
        row.metrics = with_readings(row.metrics, readings := method.steering.readings(state, method.strategy))
        note_balance(row, readings)
        self._shown.update(row.round, self._expected, row.metrics)
        if (began := time.monotonic()) > self._interim_due:
            self._directory.write_interim(self._so_far())
            self._interim_due = began + max(_INTERIM_SECONDS, 100 * (time.monotonic() - began))
        if not follower.is_idle and self._models is not None:
            if not row.round:
                follower.check(row)
            with offered(self._directory, self._so_far):
                follower.see(row, self._models, self._dim_x)

    def _so_far(self) -> Results:
        assert self._models is not None
        summary = self._summary(KeyboardInterrupt())
        summary.status = "running"
        return Results(
            summary,
            list(self._rows),
            model_of(self._models if self._is_large else self._models.copy(), self._dim_x) | self._extras,
        )

    def _summary(self, ending: Ending) -> Summary:
        seconds, more = time.monotonic() - self._began, self._setup | {"warnings": self._warnings}
        summary = outline(self._experiment, self._rows, seconds, ending, **more)
        appraise(summary, self._experiment, self._rows, self._follower.cut, self._dims)
        return summary

    def _progress(self, name: str, clock: PassClock, fraction: float) -> None:
        if detail := clock.note(fraction):
            self._shown.update(self._done, self._expected, {}, f"node {name}: {detail}")
