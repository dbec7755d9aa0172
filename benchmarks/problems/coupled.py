"""A quadratic game whose nodes differ, with a known saddle point. Its values may be made to take time."""

import functools
import time
from typing import NamedTuple

import numpy as np

import zoma

SIZE = 10  # of x, and of y


class _Terms(NamedTuple):
    """Of ½xᵀAx + xᵀBy − ½yᵀCy + aᵀx + bᵀy."""

    in_x: np.ndarray
    across: np.ndarray
    in_y: np.ndarray
    slope_x: np.ndarray
    slope_y: np.ndarray


@functools.cache
def _terms(node: int) -> _Terms:
    rng = np.random.default_rng(node + 1)
    common = np.random.default_rng(0).normal(size=(SIZE, SIZE)) / SIZE**0.5
    root_x, deviation, root_y = rng.normal(size=(3, SIZE, SIZE)) / SIZE**0.5
    in_x = (root_x @ root_x.T + np.eye(SIZE)) / 2
    in_y = (root_y @ root_y.T + np.eye(SIZE)) / 2
    return _Terms(in_x, common + 0.3 * deviation, in_y, *rng.normal(size=(2, SIZE)))


def saddle_point(nodes: int) -> np.ndarray:
    mean = _Terms(*(np.mean(parts, 0) for parts in zip(*map(_terms, range(nodes)), strict=True)))
    hessian = np.block([[mean.in_x, mean.across], [mean.across.T, -mean.in_y]])
    return np.linalg.solve(hessian, -np.r_[mean.slope_x, mean.slope_y])


class Game(zoma.Problem):
    """Its options are the `seconds` that a value takes, and the `noise` that a sample adds to the slope."""

    dim_x = SIZE
    dim_y = SIZE

    def __init__(self, context: zoma.Context) -> None:
        self._terms = _terms(context.node)
        self._solution = saddle_point(context.nodes)
        self._seconds = context.options.get("seconds", 0.0)
        self._noise = context.options.get("noise", 0.0)

    def values(self, x: np.ndarray, y: np.ndarray, samples: np.ndarray) -> np.ndarray:
        if self._seconds:
            time.sleep(self._seconds * len(x))
        terms = self._terms
        noise = self._noise * (samples[:, None] % 201 - 100) / 100
        in_x = (x @ terms.in_x / 2 + terms.slope_x + noise) * x
        in_y = (x @ terms.across - y @ terms.in_y / 2 + terms.slope_y) * y
        return np.asarray(in_x.sum(1) + in_y.sum(1))

    def metrics(self, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
        return {"distance": float(np.linalg.norm(np.r_[x, y] - self._solution))}
