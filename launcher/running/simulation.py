"""All nodes in one process. They run the nodes' own round, on arrays that have a row for each."""

import contextlib
import secrets
import time
from dataclasses import asdict
from functools import partial

import numpy as np

from launcher.compartment import compartments
from launcher.progress import Display
from launcher.results.directory import RunDirectory
from launcher.results.history import measure
from launcher.results.models import Row, Summary
from launcher.results.summarizing import Ending, outline
from launcher.running.preflight import pooled_info
from launcher.running.stacking import NodeFault, stacked
from zoma_node import log, signals
from zoma_node.config.experiment import Experiment
from zoma_node.errors import Interrupted, RunError, ZomaError, shortages_explained
from zoma_node.method.arrays import HostArray
from zoma_node.method.pooling import Pool
from zoma_node.method.state import State
from zoma_node.problems.builder import labels_line
from zoma_node.problems.catalog import builder_for
from zoma_node.runtime import assembly
from zoma_node.runtime.epoch import after_each_round
from zoma_node.runtime.logs import Warnings, logging_to
from zoma_node.runtime.recording import progress_of

_LONG_PASS = 10_000  # coordinates


def simulate(experiment: Experiment, directory: RunDirectory, shown: Display) -> Summary:
    """Returns the summary of a completed run. Any other raises, once its results so far are written."""
    if experiment.settings.seed == "random":
        experiment = experiment.changed(seed=secrets.randbits(53))
    with contextlib.ExitStack() as cleanup, np.errstate(all="ignore"):
        simulation = _Simulation(experiment, shown, cleanup)
        cleanup.enter_context(directory.claimed())
        directory.refuse_results()
        experiment.save(directory.experiment_file)
        ending: Ending = None
        try:
            exited = partial(simulation.conclude, directory, RunError(signals.EXITED))
            with shortages_explained(), signals.exit_caught(exited):
                simulation.run()
        except (ZomaError, KeyboardInterrupt) as error:
            ending = error
        summary = simulation.conclude(directory, ending)
    if isinstance(ending, ZomaError):
        raise ending
    shown.conclude(summary, directory.given)
    if ending:
        raise Interrupted
    return summary


class _Simulation:
    def __init__(self, experiment: Experiment, shown: Display, cleanup: contextlib.ExitStack) -> None:
        self._experiment, self._shown, self._began = experiment, shown, time.monotonic()
        self._rows, self._warnings, self._done, self._seconds = list[Row](), list[str](), 0, 0.0
        self._models: HostArray | None = None
        cleanup.enter_context(logging_to(Warnings(self._warnings, shown.warn)))
        topology, settings = experiment.topology, experiment.settings
        builder = builder_for(experiment.problem, topology.names)
        info, seed, problems, starts = pooled_info(builder), int(settings.seed), [], []
        measuring, *apart = cleanup.enter_context(compartments(experiment.problem, 1 + len(topology)))
        for node, compartment in enumerate(apart):
            with compartment:
                problem = assembly.make_problem(experiment, builder, node, seed, info, settings.device)
                problems.append(problem)
                cleanup.callback(compartment(problem.close))
                starts.append(assembly.start_point(experiment, problem))
            if len(starts[0]) > _LONG_PASS:
                problem.progress = partial(self._progress, topology.names[node])  # type: ignore[method-assign]
        shapes = [(problem.dim_x, problem.dim_y) for problem in problems]
        parameters = assembly.make_parameters(experiment, max(p.size or 0 for p in problems), shapes)
        pool = Pool(assembly.make_tree(experiment))
        self._extras = builder.prepare(problems, pool.total)
        methods = [
            assembly.make_method(experiment, p, parameters, seed, k, pool) for k, p in enumerate(problems)
        ]
        constrained = any(problem.constraint_x or problem.constraint_y for problem in problems)
        self._method = stacked(methods, apart, topology, constrained)
        self._starts, self._dim_x = problem.arrays.stack(starts), problem.dim_x
        self.schedule = assembly.make_schedule(experiment, problem, parameters)
        with measuring:
            self._metrics = measuring(builder.metrics(seed, info))
        if labels := builder.labels(info):
            shown.say(f"labels: {labels_line(labels)}")
        self._setup = {"estimator": asdict(parameters), "labels": labels, "backend": "simulation"}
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
            self.record(0, state := self._method.begin(self._method.init(self._starts), 0))
            self._method.run(state, range(self.schedule.rounds), lambda *_: [], after_each_round(self))
        except NodeFault as fault:
            name, error = self._experiment.topology.names[fault.args[0]], fault.args[1]
            raise type(error)(f"node {name}: round {self._done}: {error}") from None

    def count(self, done: int) -> None:
        self._done = done

    def record(self, done: int, state: State) -> None:
        method = self._method
        self._seconds += (time.monotonic() - self._since) * (done > 0)
        method.guard.check(models := method.arrays.get(method.steering.model(state)))
        progress = progress_of(
            method, state, done, 2 * len(self._experiment.topology.edges), self.schedule.rounds
        )
        metrics, self._models = measure(self._metrics, models, self._dim_x), models
        spent = {"oracle_calls": progress.oracle_calls, "payload": progress.payload, "wire": 0}
        self._rows.append(Row(round=done, **spent, seconds=self._seconds, metrics=metrics))
        self._shown.update(done, self.schedule.rounds, metrics)
        self._since = time.monotonic()

    def record_start(self, state: State) -> None: ...

    def conclude(self, directory: RunDirectory, ending: Ending) -> Summary:
        seconds, more = time.monotonic() - self._began, self._setup | {"warnings": self._warnings}
        summary = outline(self._experiment, self._rows, seconds, ending, **more)
        with signals.undisturbed():
            directory.write_results(summary, self._rows, self._models, self._dim_x)
        return summary

    def _progress(self, name: str, fraction: float) -> None:
        note = f"node {name}: coordinate pass {fraction:.0%}"
        self._shown.update(self._done, self.schedule.rounds, {}, note)
