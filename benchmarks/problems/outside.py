"""Problems that others published: the BBOB functions, and five games. Each is shared out over 4 nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import zoma
from benchmarks.problems.task import NODES

_TILTS = (-1.5, -0.5, 0.5, 1.5)  # so that the nodes' gradients differ at the solution, and cancel in the mean


class Case(NamedTuple):
    """A node holds `scale` times a BBOB function, moved by a shift of its own."""

    function: int
    dimension: int
    instance: int
    scale: float

    def shifts(self) -> np.ndarray:
        return np.random.default_rng(self.instance).normal(0, 0.3, (NODES, self.dimension))

    def unshifted(self) -> Callable[[np.ndarray], float]:
        import cocoex

        return cocoex.BareProblem("bbob", self.function, self.dimension, self.instance)

    def mean(self) -> Callable[[np.ndarray], float]:
        """J, of which one value costs a call on each node."""
        f, shifts = self.unshifted(), self.shifts()
        return lambda x: self.scale * sum(map(f, np.asarray(x) - shifts)) / NODES


class Bbob(zoma.Problem):
    def __init__(self, context: zoma.Context) -> None:
        case = Case(**context.options)
        self.dim_x, self._scale = case.dimension, case.scale
        self._f, self._shift = case.unshifted(), case.shifts()[context.node]

    def values(self, x, y, samples):
        return self._scale * np.array([self._f(point) for point in x - self._shift])


def bilinear(x, y, sample, node):
    return x @ y + _TILTS[node] * x.sum() / 10


def dirac_gan(x, y, sample, node):
    """Mescheder, Geiger and Nowozin, 2018."""
    return _TILTS[node] * x[0] / 10 - np.logaddexp(0, x[0] * y[0])


def coupled_10(x, y, sample, node):
    return (x @ x - y @ y) / 2 + 10 * x @ y + _TILTS[node] * x.sum()


def coupled_20(x, y, sample, node):
    return coupled_10(x, y, sample, node) + 10 * x @ y


def robust_design(x, y, sample, node):
    """The polynomial of Bertsimas, Nohadani and Teo, 2010, whose design x is built with an error y."""
    a, b = x + y
    separable = np.polyval([2, -12.2, 21.2, -6.4, -4.7, 6.2, 0], a) + np.polyval(
        [1, -11, 43.3, -74.8, 56.9, -10, 0], b
    )
    return separable + a * b * (0.4 * (a + b) - 0.1 * a * b - 4.1)


def distance(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.linalg.norm(np.concatenate([x, y])))


def worst_case(x: np.ndarray, y: np.ndarray) -> float:
    errors = np.outer(np.linspace(0, 0.5, 11), np.exp(2j * np.pi * np.linspace(0, 1, 180))).ravel()
    return float(robust_design(x[:, None], np.array([errors.real, errors.imag]), 0, 0).max())


class Game(NamedTuple):
    loss: Callable[..., float]
    size: int  # of x, and of y
    start: float
    error: Callable[[np.ndarray, np.ndarray], float]
    radius: float | None = None  # of y's ball


GAMES = {
    "x·y": Game(bilinear, 1, 1.0, distance),
    "Dirac-GAN": Game(dirac_gan, 1, 1.0, distance),
    "quadratic, coupling 10": Game(coupled_10, 2, 1.0, distance),
    "quadratic, coupling 20": Game(coupled_20, 2, 1.0, distance),
    "robust design": Game(robust_design, 2, 0.0, worst_case, 0.5),
}
