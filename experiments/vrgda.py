"""A reimplementation of ZO-VRGDA (Xu, Wang, Liang and Poor, 2020), the paper's centralized baseline.

It follows an outline of the method, and was not checked against its authors' paper or code. One step, with
g = (gˣ, gʸ) the estimate and z_g the point where it holds:

every q steps    g = mean coordinate estimate over B samples, at z
descent          x ← x − η_x gˣ
m times          g ← g + G(z) − G(z_g);  z_g ← z;  y ← y + η_y gʸ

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
from zoma_node.runtime import node_problem

_NOTE = (
    "this is ZO-VRGDA (experiments/vrgda.py). It does not use experiment.yaml's strategy or estimator.method."
)
_CALLS_PER_SAMPLE = 6  # a correction takes three values at each of two points


class State(NamedTuple):
    z: HostArray
    g: HostArray
    z_g: HostArray  # the point whose gradient g estimates
    calls: int


@dataclass(frozen=True)
class Vrgda:
    inner_steps: int  # m
    step_x: float
    step_y: float
    smoothing: float = 0.001  # μ
    period: int = 5  # q
    large_batch: int = 100  # B
    batch: int = 20  # b

    def init(self, z: HostArray) -> State:
        return State(z, np.zeros_like(z), z, 0)

    def update(self, problem: Problem, state: State, step: int, draws: Draws) -> State:
        z, g, z_g, calls = state
        samples = draws.stream("samples", step)
        directions = draws.stream("directions", step)
        in_x = np.arange(len(z)) < problem.dim_x
        if step % self.period == 0:
            rows = samples.subset(problem.size or 0, self.large_batch)
            differences = problem.coordinate_differences(z, rows, np.full_like(z, self.smoothing)).values
            g = np.asarray(differences) / (2 * self.smoothing * len(rows))
            z_g = z
            calls += 2 * len(z) * len(rows)
        z = z - self.step_x * g * in_x
        for _ in range(self.inner_steps):
            g = g + self.correction(problem, z, z_g, problem.sample(samples, self.batch), directions)
            z_g = z
            z = z + self.step_y * g * ~in_x
        return State(z, g, z_g, calls + self.inner_steps * self.batch * _CALLS_PER_SAMPLE)

    def correction(
        self, problem: Problem, z: HostArray, z_g: HostArray, rows: HostArray, rng: Stream
    ) -> HostArray:
        """Return G(z) − G(z_g)."""
        normals = rng.normals(len(rows), len(z))
        offsets: HostArray = self.smoothing * normals
        now, then = (problem.directional_differences(w, rows, offsets) for w in (z, z_g))
        blocks = np.split(normals, [problem.dim_x], axis=1)
        sums = [np.asarray(new - old) @ block for new, old, block in zip(now, then, blocks, strict=True)]
        return np.asarray(np.concatenate(sums) / (self.smoothing * len(rows)))


def run(experiment: Experiment, inner_steps: int, directory: RunDirectory) -> None:
    """Solve the problem of a one-node `experiment`, a step for each round, and store that as a run."""
    settings = experiment.settings
    seed = int(settings.seed)
    builder = builder_for(experiment.problem, experiment.topology.names)
    info = pooled_info(builder)
    problem = node_problem.make_problem(experiment, builder, 0, seed, info, CPU)
    problem_metrics = builder.metrics(seed, info)
    draws = Draws(seed, 0)
    step_x, step_y, smoothing = map(float, (settings.step_x, settings.step_y, settings.estimator.smoothing))
    method = Vrgda(inner_steps, step_x, step_y, smoothing)
    state = method.init(np.asarray(node_problem.start_point(experiment, problem)))
    history: list[Row] = []
    began = time.monotonic()
    every = experiment.records(len(state.z), settings.rounds).every
    for step in range(settings.rounds + 1):
        if step % every == 0 or step == settings.rounds:
            metrics = measure(problem_metrics, state.z[None], problem.dim_x)
            seconds = time.monotonic() - began
            history.append(
                Row(round=step, oracle_calls=state.calls, payload=0, wire=0, seconds=seconds, metrics=metrics)
            )
        if step < settings.rounds:
            state = method.update(problem, state, step, draws)
    summary_fields = {"vrgda": asdict(method), "backend": "simulation", "warnings": [_NOTE]}
    summary = outline(experiment, history, time.monotonic() - began, None, **summary_fields)
    with directory.claimed():
        experiment.save(directory.experiment_file)
        directory.write_results(summary, history, model_of(state.z[None], problem.dim_x))
