"""Simulated runs on a ring, which are measured in calls and so do not depend on the machine's speed."""

import contextlib
import io
import math
import tempfile
from typing import NamedTuple

import numpy as np

import zoma
from benchmarks.problems.task import NODES, Recipe

RING = {"nodes": NODES, "graph": "ring"}


class Outcome(NamedTuple):
    gap: float
    verdict: str

    def __str__(self) -> str:
        return f"{self.gap:.1e}, {self.verdict}"


FAILED = Outcome(math.inf, "fails")


def simulated(experiment: zoma.Experiment) -> zoma.Result:
    """A silent run that leaves no directory behind."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        return experiment.simulate(f"{folder}/run", quiet=True)


def auto(recipe: Recipe, calls: int, seed: int = 0) -> Outcome:
    """Where `step_x: auto` gets with at most `calls` calls on all nodes together."""
    experiment = zoma.Experiment(
        topology=RING, problem=recipe.problem(), step_x="auto", max_calls=calls, seed=seed
    )
    try:
        result = simulated(experiment)
    except zoma.RunError:
        return FAILED
    assert result.summary["oracle_calls"] <= calls
    with np.errstate(all="ignore"):
        gap = recipe.make().gap(result.x, result.y)
    return Outcome(math.inf if math.isnan(gap) else gap, str(result.verdict))
