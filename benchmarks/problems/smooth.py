"""Two smooth functions, with or without noise. The gap is the share of the start's gap that is left."""

import dataclasses
from collections.abc import Callable

import numpy as np

from benchmarks.problems.task import NODES, Task

_QUADRATIC_UNKNOWNS = 10
_QUADRATIC_SEED = 5
_CENTRE_SPREAD = 0.3  # the deviation of the nodes' centres
_ROSENBROCK_UNKNOWNS = 5

_NOISE_SCALE = 0.1
_SPIKE_CHANCE = 0.01
_SPIKE_HEIGHT = 1000.0


def normal(rng: np.random.Generator) -> float:
    return rng.normal(scale=_NOISE_SCALE)


def cauchy(rng: np.random.Generator) -> float:
    return _NOISE_SCALE * rng.standard_cauchy()


def spikes(rng: np.random.Generator) -> float:
    spike = _SPIKE_HEIGHT if rng.random() < _SPIKE_CHANCE else 0.0
    return normal(rng) + spike


NOISES = {"normal": normal, "Cauchy": cauchy, "spikes": spikes}


def quadratic(condition: float) -> Task:
    """The nodes share a rotated Hessian, and each has its own centre."""
    rng = np.random.default_rng(_QUADRATIC_SEED)
    rotation, _ = np.linalg.qr(rng.normal(size=(_QUADRATIC_UNKNOWNS, _QUADRATIC_UNKNOWNS)))
    hessian = rotation @ np.diag(np.geomspace(1, condition, _QUADRATIC_UNKNOWNS)) @ rotation.T
    solution = rng.normal(size=_QUADRATIC_UNKNOWNS)
    offsets = rng.normal(scale=_CENTRE_SPREAD, size=(NODES, _QUADRATIC_UNKNOWNS))
    centres = solution + offsets - offsets.mean(axis=0)
    start = np.zeros(_QUADRATIC_UNKNOWNS)

    def height(displacement: np.ndarray) -> float:
        return float(displacement @ hessian @ displacement) / 2

    return Task(
        loss=lambda x, y, node: height(x - centres[node]),
        gap=lambda x, y: height(x - solution) / height(start - solution),
        start_x=start,
    )


def rosenbrock() -> Task:
    """Every node has the same function."""
    start = np.zeros(_ROSENBROCK_UNKNOWNS)

    def height(x: np.ndarray) -> float:
        leading, following = x[:-1], x[1:]
        return float(100 * np.square(following - leading**2).sum() + np.square(leading - 1).sum())

    return Task(loss=lambda x, y, node: height(x), gap=lambda x, y: height(x) / height(start), start_x=start)


def noisy_quadratic(condition: float, noise: str, seed: int) -> Task:
    return _disturbed(quadratic(condition), NOISES[noise], seed)


def noisy_rosenbrock(noise: str, seed: int) -> Task:
    return _disturbed(rosenbrock(), NOISES[noise], seed)


def _disturbed(clean: Task, draw: Callable[[np.random.Generator], float], seed: int) -> Task:
    """Every call draws anew, so that the noise does not cancel between two values of the same sample."""
    generators = np.random.default_rng(seed).spawn(NODES)

    def loss(x: np.ndarray, y: np.ndarray, node: int) -> float:
        return clean.loss(x, y, node) + draw(generators[node])

    return dataclasses.replace(clean, loss=loss)
