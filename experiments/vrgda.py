"""A reimplementation of ZO-VRGDA (Xu, Wang, Liang and Poor, 2020), the paper's centralized baseline.

It follows an outline of the method, and was not checked against its authors' paper or code. One step, with
g = (gˣ, gʸ) the estimate and `at` the point where it holds:

every q steps    g = mean coordinate estimate over B samples, at z
descent          x ← x − η_x gˣ
m times          g ← g + G(z) − G(at);  at ← z;  y ← y + η_y gʸ

G is the mean over b samples of [Q(w + μν) − Q(w)] / μ · ν, for each block w with its own Gaussian ν.
Both points of a correction use the same samples and the same directions.
"""

import time
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from launcher.results.directory import RunDirectory, model_of
from launcher.results.history import measure
from launcher.results.models import Row
from launcher.results.summarizing import outline
from launcher.running.preflight import pooled_info
from zoma_node.config.experiment import Experiment
from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import Draws, Stream
from zoma_node.problems.base import Problem
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.placement import CPU
from zoma_node.runtime import assembly

_NOTE = (
    "this is ZO-VRGDA (experiments/vrgda.py). It does not use experiment.yaml's strategy or estimator.method."
)


class State(NamedTuple):
    z: HostArray
    g: HostArray
    at: HostArray
    calls: int


@dataclass(frozen=True)
class Vrgda:
    inner_steps: int
    step_x: float
    step_y: float
    smoothing: float = 0.001
    period: int = 5
    large_batch: int = 100
    batch: int = 20

    def init(self, z: HostArray) -> State:
        return State(z, np.zeros_like(z), z, 0)

    def update(self, problem: Problem, state: State, step: int, draws: Draws) -> State:
        z, g, at, calls = state
        samples, directions = draws.stream("samples", step), draws.stream("directions", step)
        in_x = np.arange(len(z)) < problem.dim_x
        if step % self.period == 0:
            rows = samples.subset(problem.size or 0, self.large_batch)
            differences = problem.coordinate_differences(z, rows, np.full_like(z, self.smoothing)).values
            g, at, calls = differences / (2 * self.smoothing * len(rows)), z, calls + 2 * len(z) * len(rows)
        z = z - self.step_x * g * in_x
        for _ in range(self.inner_steps):
            g, at = g + self.correction(problem, z, at, problem.sample(samples, self.batch), directions), z
            z = z + self.step_y * g * ~in_x
        return State(
            z, g, at, calls + self.inner_steps * self.batch * 6
        )  # three values at each of two points

    def correction(
        self, problem: Problem, z: HostArray, at: HostArray, rows: HostArray, rng: Stream
    ) -> HostArray:
        """G(z) − G(at)."""
        normals = rng.normals(len(rows), len(z))
        now, then = (problem.directional_differences(w, rows, self.smoothing * normals) for w in (z, at))
        blocks = np.split(normals, [problem.dim_x], axis=1)
        sums = [(new - old) @ block for new, old, block in zip(now, then, blocks, strict=True)]
        return np.asarray(np.concatenate(sums) / (self.smoothing * len(rows)))


def run(experiment: Experiment, inner_steps: int, directory: RunDirectory) -> None:
    """Solve the problem of a one-node `experiment`, a step for each round, and store that as a run."""
    settings, seed = experiment.settings, int(experiment.settings.seed)
    builder = builder_for(experiment.problem, experiment.topology.names)
    info = pooled_info(builder)
    problem = assembly.make_problem(experiment, builder, 0, seed, info, CPU)
    own_metrics, draws = builder.metrics(seed, info), Draws(seed, 0)
    step_x, step_y, smoothing = map(float, (settings.step_x, settings.step_y, settings.estimator.smoothing))
    method = Vrgda(inner_steps, step_x, step_y, smoothing)
    state = method.init(assembly.start_point(experiment, problem))
    history: list[Row] = []
    began, every = time.monotonic(), experiment.records(len(state.z), settings.rounds).every
    for step in range(settings.rounds + 1):
        if step % every == 0 or step == settings.rounds:
            metrics, seconds = measure(own_metrics, state.z[None], problem.dim_x), time.monotonic() - began
            history.append(
                Row(round=step, oracle_calls=state.calls, payload=0, wire=0, seconds=seconds, metrics=metrics)
            )
        if step < settings.rounds:
            state = method.update(problem, state, step, draws)
    more = {"vrgda": asdict(method), "backend": "simulation", "warnings": [_NOTE]}
    summary = outline(experiment, history, time.monotonic() - began, None, **more)
    with directory.claimed():
        experiment.save(directory.experiment_file)
        directory.write_results(summary, history, model_of(state.z[None], problem.dim_x))
