"""All nodes in one process. The estimator, strategy and codec are the nodes' own; only the wires differ."""

import contextlib
import logging
import secrets
import time
from dataclasses import asdict
from functools import partial

import numpy as np

from launcher.compartment import compartments
from launcher.history import Row, measure
from launcher.preflight import pooled_survey
from launcher.progress import Display
from launcher.run_directory import RunDirectory
from launcher.summary import Summary, outline
from zoma_node import assembly, signals
from zoma_node.errors import Interrupted, RunError, ZomaError, shortages_explained
from zoma_node.experiment import Experiment
from zoma_node.method.arrays import HostArray
from zoma_node.method.divergence import DivergenceGuard
from zoma_node.method.draws import Array, Draws
from zoma_node.net.codec import BITS, Quantizer
from zoma_node.problems.catalog import recipe_for
from zoma_node.problems.recipe import labels_line
from zoma_node.problems.user_code import failure
from zoma_node.problems.user_files import check_names
from zoma_node.topology import Topology

_LONG_PASS = 10_000  # coordinates


def simulate(experiment: Experiment, directory: RunDirectory, shown: Display) -> Summary:
    """Returns the summary of a completed run. Any other raises, once its results so far are written."""
    began = time.monotonic()
    if experiment.settings.seed == "random":
        experiment = experiment.changed(seed=secrets.randbits(53))
    with contextlib.ExitStack() as cleanup, np.errstate(all="ignore"):
        simulation = _Simulation(experiment, shown, cleanup)
        cleanup.enter_context(directory.claimed())
        directory.refuse_results()
        experiment.save(directory.experiment_file)

        def conclude(ending: BaseException | None) -> Summary:
            status = "failed" if isinstance(ending, ZomaError) else "interrupted" if ending else "completed"
            summary = outline(experiment, status, simulation.history, time.monotonic() - began) | {
                "seed": experiment.settings.seed,
                "estimator": asdict(simulation.plan),
                "labels": simulation.labels,
                "backend": "simulation",
                "warnings": simulation.warnings,
            }
            if status == "failed":
                summary["error"] = str(ending)
            with signals.undisturbed():
                directory.write_results(summary, simulation.history, simulation.models, simulation.dim_x)
            return summary

        ending: ZomaError | KeyboardInterrupt | None = None
        try:
            with shortages_explained(), signals.exit_caught(lambda: conclude(RunError(signals.EXITED))):
                simulation.run()
        except (ZomaError, KeyboardInterrupt) as error:
            ending = error
        summary = conclude(ending)
    if isinstance(ending, ZomaError):
        raise ending
    shown.conclude(summary, directory.given)
    if ending:
        raise Interrupted
    return summary


class _Simulation:
    def __init__(self, experiment: Experiment, shown: Display, cleanup: contextlib.ExitStack) -> None:
        settings, topology = experiment.settings, experiment.topology
        seed = int(settings.seed)
        recipe = recipe_for(experiment.problem, topology.names)
        survey, problems = pooled_survey(recipe), []
        check_names(experiment.problem)
        starts = []
        self._judging, *self._compartments = cleanup.enter_context(
            compartments(experiment.problem, 1 + len(topology))
        )
        for node, compartment in enumerate(self._compartments):
            with compartment:
                problems.append(
                    assembly.make_problem(experiment, recipe, node, seed, survey, settings.device)
                )
                cleanup.callback(compartment(problems[-1].close))
                starts.append(assembly.start_point(experiment, problems[-1]))
        assembly.check_same_shape([(problem.dim_x, problem.dim_y) for problem in problems])
        self.dim_x, self._dimension = problems[0].dim_x, problems[0].dim_x + problems[0].dim_y
        self.plan = assembly.make_plan(experiment, max(p.size or 0 for p in problems), self._dimension)
        self.history: list[Row] = []
        self.models: HostArray | None = None
        self.warnings: list[str] = []
        handler = logging.Handler(logging.WARNING)
        handler.emit = lambda record: self._warn(record.getMessage())  # type: ignore[method-assign]
        logging.getLogger("zoma").addHandler(handler)
        cleanup.callback(logging.getLogger("zoma").removeHandler, handler)

        self._experiment, self._shown, self._arrays = experiment, shown, problems[0].arrays
        self._estimators = [
            assembly.make_estimator(experiment, p, self.plan, seed, k) for k, p in enumerate(problems)
        ]
        self._strategy = assembly.stacked_strategy(experiment, problems)
        self._starts = self._arrays.stack(starts)
        self._guard = DivergenceGuard(min(settings.estimator.smoothings), settings.dtype)
        self._network = _Network(experiment, seed, self._dimension, self._strategy.phases)
        if self._dimension > _LONG_PASS:
            for name, problem in zip(topology.names, problems, strict=True):
                problem.progress = partial(self._progress, name)  # type: ignore[method-assign]
        with self._judging:
            self._judge = self._judging(recipe.judge(seed, survey))
        self.labels = recipe.labels(survey)
        if self.labels:
            shown.say(f"labels: {labels_line(self.labels)}")
        for warning in (*experiment.warnings, *recipe.warnings(survey), *recipe.test_warnings(survey)):
            self._warn(warning)
        recipe.forget_data()
        if topology.emulation():
            self._warn(
                "a simulation takes no account of the topology's edge profiles. Use `zoma run` for them."
            )

    def run(self) -> None:
        rounds, record_every = (
            self._experiment.settings.rounds,
            self._experiment.record_every(self._dimension),
        )
        state = self._strategy.init(self._starts)
        self._estimates = [estimator.init(z) for estimator, z in zip(self._estimators, state.z, strict=True)]
        self._round, seconds = 0, 0.0
        self._record(0, state.z, seconds)
        for self._round in range(rounds):
            began = time.monotonic()
            state = self._strategy.update(state, self._estimate(state.z), self._round, self._flow)
            seconds += time.monotonic() - began
            if (done := self._round + 1) % record_every == 0 or done == rounds:
                self._record(done, state.z, seconds)

    def _estimate(self, z: Array) -> Array:
        draw, estimates = self._estimators[0].draw(self._round), self._estimates
        for node, estimator in enumerate(self._estimators):
            try:
                with self._compartments[node]:
                    estimates[node] = estimator.update(
                        estimates[node], self._arrays.row(z, node), self._round, draw
                    )
            except (Exception, SystemExit) as error:
                raise self._at(
                    node, error if isinstance(error, ZomaError) else failure("the objective", error)
                ) from None
            if self._round == 0 and estimator.drowned(estimates[node]):
                self._warn(assembly.DROWNED)
        return self._arrays.stack([estimate.g for estimate in estimates])

    def _flow(self, v: Array, phase: int) -> Array:
        vectors = self._arrays.get(v)
        self._check(vectors, is_model=phase == self._strategy.phases - 1)
        return self._arrays.put(self._network.flow(vectors, self._round, phase))

    def _check(self, vectors: HostArray, is_model: bool) -> None:
        try:
            self._guard.check(vectors.ravel(), is_model=is_model)
        except RunError as error:
            raise self._at(int(np.abs(vectors).max(axis=1).argmax()), error) from None

    def _record(self, done: int, z: Array, seconds: float) -> None:
        self._check(models := self._arrays.get(z), is_model=True)
        row: Row = {
            "round": done,
            "oracle_calls": sum(estimate.calls for estimate in self._estimates),
            "payload": done * self._network.round_bytes,
            "wire": 0,
            "seconds": seconds,
            "metrics": measure(self._judge, models, self.dim_x),
        }
        self.models = models
        self.history.append(row)
        self._shown.update(done, self._experiment.settings.rounds, row["metrics"])

    def _progress(self, name: str, fraction: float) -> None:
        note = f"node {name}: coordinate pass {fraction:.0%}"
        self._shown.update(self._round, self._experiment.settings.rounds, {}, note)

    def _at(self, node: int, error: ZomaError) -> ZomaError:
        return type(error)(f"node {self._experiment.topology.names[node]}: round {self._round}: {error}")

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            self._shown.warn(warning)


class _Network:
    """The flows of all nodes at once, summed in the order in which each node sums its own."""

    def __init__(self, experiment: Experiment, seed: int, size: int, phases: int) -> None:
        settings, topology = experiment.settings, experiment.topology
        self._slots = _neighbour_slots(topology, settings.dtype)
        self._codec, message_bytes = None, size * np.dtype(settings.dtype).itemsize
        if bits := BITS.get(settings.compression):
            self._codec = Quantizer(bits, size)
            self._references = np.zeros((phases, len(topology), size), settings.dtype)
            self._draws = [Draws(seed, node) for node in range(len(topology))]
            message_bytes = self._codec.message_bytes
        self.round_bytes = 2 * len(topology.edges) * phases * message_bytes

    def flow(self, vectors: HostArray, round_: int, phase: int) -> HostArray:
        if codec := self._codec:
            step, received = round_ * len(self._references) + phase, []
            for v, reference, draws in zip(vectors, self._references[phase], self._draws, strict=True):
                received.append(
                    codec.absorb(codec.encode(v, reference, draws.stream("rounding", step)), reference)
                )
            vectors = np.stack(received)
        total = np.zeros_like(vectors)
        for nodes, neighbours, weights in self._slots:
            total[nodes] += (vectors[neighbours] - vectors[nodes]) * weights
        return total


def _neighbour_slots(topology: Topology, dtype: str) -> list[tuple[HostArray, HostArray, HostArray]]:
    """For each node's first neighbour, then its second and so on: nodes, neighbours and weights."""
    slots: dict[int, list[tuple[int, int, float]]] = {}
    for node in range(len(topology)):
        for slot, (neighbour, weight) in enumerate(topology.neighbours(node)):
            slots.setdefault(slot, []).append((node, neighbour, weight))
    columns = (zip(*entries, strict=True) for entries in slots.values())
    return [(np.array(a), np.array(b), np.array(weights, dtype)[:, None]) for a, b, weights in columns]
