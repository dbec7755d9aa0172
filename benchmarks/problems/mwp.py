"""The 13 minimax problems that Marzat, Walter and Piet-Lahanier (2013) collected.

Every node has the same function. Each function also takes many y at once, as the columns of an array.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import zoma
from benchmarks.problems.task import Task

_SCREENED = 5_000  # random values of y in the search for the worst case
_POLISHED = 3  # the best of those, from which a local search starts
_OFF_THE_POLE = 1e-12  # keeps problem 10 finite in the corner x = y = 0


def f1(x, y):
    x1, x2 = x
    y1, y2 = y
    return 5 * (x1**2 + x2**2) + 5 * x1 + 3 * x2 + (x2 - x1) * (y1 - y2) - y1**2 - y2**2


def f2(x, y):
    x1, x2 = x
    y1, y2 = y
    return 4 * (x1 - 2) ** 2 + y1 * (x1**2 - 2 * y1) + y2 * (2 * x2**2 - y2)


def f3(x, y):
    x1, x2 = x
    y1, y2 = y
    return x1**3 * (2 * y1 + x1 * y2) + x2**2 * y2 * (3 - y2) - 2 * x2 * (y1 - 3) ** 2


def f4(x, y):
    x1, x2 = x
    y1, y2, y3 = y
    coupling = y1 * (x1 - 1) + y2 * x1 * x2 + y3 * (x2 - 1)
    return _squares(x - 1) + coupling - _squares(y - 1)


def f5(x, y):
    return (2, 3, 1) @ x**2 + ((1, 2, 1) - x) @ y - _squares(y)


def f6(x, y):
    x1, x2, x3, x4 = x
    coupling = [
        x1**2 - x2 + x3 - x4 + 2,
        2 * x2**2 - x1 - x3**2 + 2 * x4 + 1,
        2 * x1 - x2 + 2 * x3 - x4**2 + 5,
    ]
    return (5, 4, 3, 2) @ x**2 + coupling @ y - _squares(y)


def f7(x, y):
    x1, x2, x3, x4, x5 = x
    in_x = x5 * (2 * x1 + x3 + 5 * x5 + 3) + x4 * (3 * x2 + 5 * x4 + 5)
    coupling = [x1**2 - 1, x2**2 - 1, x3**2 - 1, x5 - x4, x4 - x5]
    return in_x + coupling @ y - _squares(y)


def f8(x, y):
    return _squares(x - 5) - _squares(y - 5)


def f9(x, y):
    return 3 + np.minimum(0.3 * y[0] - 0.2 * x[0], 0.2 * x[0] - 0.1 * y[0])


def f10(x, y):
    return np.sin(x[0] - y[0]) / np.sqrt(_squares(x) + _squares(y) + _OFF_THE_POLE)


def f11(x, y):
    radius = np.hypot(x[0], y[0])
    return np.cos(radius) / (radius + 10)


def f12(x, y):
    x1, x2 = x
    rosenbrock = 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2
    return rosenbrock - [x1 + x2**2, x1**2 + x2] @ y


def f13(x, y):
    x1, x2 = x
    return _squares(x - (2, 1)) + [x1**2 - x2, x1 + x2 - 2] @ y


def _squares(v):
    return (v**2).sum(axis=0)


class Published(NamedTuple):
    function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    dim_x: int
    box_x: zoma.Box
    dim_y: int
    box_y: zoma.Box
    value: float


PROBLEMS = {
    1: Published(f1, 2, zoma.Box(-5, 5), 2, zoma.Box(-5, 5), -1.683333),
    2: Published(f2, 2, zoma.Box(-5, 5), 2, zoma.Box(-5, 5), 1.4039),
    3: Published(f3, 2, zoma.Box(-5, 5), 2, zoma.Box(-3, 3), -2.4688),
    4: Published(f4, 2, zoma.Box(-5, 5), 3, zoma.Box(-3, 3), -0.1348),
    5: Published(f5, 3, zoma.Box(-5, 5), 3, zoma.Box(-1, 1), 1.3453),
    6: Published(f6, 4, zoma.Box(-5, 5), 3, zoma.Box(-2, 2), 4.543),
    7: Published(f7, 5, zoma.Box(-5, 5), 5, zoma.Box(-3, 3), -6.3509),
    8: Published(f8, 1, zoma.Box(0, 10), 1, zoma.Box(0, 10), 0.0),
    9: Published(f9, 1, zoma.Box(0, 10), 1, zoma.Box(0, 10), 3.0),
    10: Published(f10, 1, zoma.Box(0, 10), 1, zoma.Box(0, 10), 0.097794),
    11: Published(f11, 1, zoma.Box(0, 10), 1, zoma.Box(0, 10), 0.042488),
    12: Published(f12, 2, zoma.Box((-0.5, 0), (0.5, 1)), 2, zoma.Box(0, 10), 0.25),
    13: Published(f13, 2, zoma.Box(-1, 3), 2, zoma.Box(0, 10), 1.0),
}
HELD_OUT = (3, 6, 9, 12)
"""These played no part in working out the rules of `auto`."""


def from_random_start(number: int, seed: int) -> Task:
    """The gap is the worst case at x less the published value, whose rounding can make it negative."""
    problem = PROBLEMS[number]
    rng = np.random.default_rng([number, seed])
    return Task(
        loss=lambda x, y, node: float(problem.function(x, y)),
        gap=lambda x, y: worst_case(problem, x) - problem.value,
        start_x=rng.uniform(problem.box_x.low, problem.box_x.high, problem.dim_x),
        start_y=rng.uniform(problem.box_y.low, problem.box_y.high, problem.dim_y),
        constraint_x=problem.box_x,
        constraint_y=problem.box_y,
    )


def worst_case(problem: Published, x: np.ndarray) -> float:
    """The maximum over y's box. Several of the functions have more than one peak in y."""
    from scipy import optimize

    low, high = problem.box_y.low, problem.box_y.high
    candidates = np.random.default_rng(0).uniform(low, high, (_SCREENED, problem.dim_y))
    ranking = np.argsort(problem.function(x, candidates.T))
    searches = [
        optimize.minimize(lambda y: -problem.function(x, y), start, bounds=optimize.Bounds(low, high))
        for start in candidates[ranking[-_POLISHED:]]
    ]
    return -float(min(search.fun for search in searches))
