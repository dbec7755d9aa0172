"""Constrained problems of Hock and Schittkowski (1981), posed as games in which y holds the multipliers.

Each function returns the objective, and the constraints in the form g(x) ≤ 0. Every node has the same game.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import zoma
from benchmarks.problems.task import Task


def hs43(x):
    x1, x2, _, x4 = x
    objective = (1, 1, 2, 1) @ x**2 + (-5, -5, -21, 7) @ x
    return objective, [
        x @ x + (1, -1, 1, -1) @ x - 8,
        (1, 2, 1, 2) @ x**2 - x1 - x4 - 10,
        (2, 1, 1, 0) @ x**2 + 2 * x1 - x2 - x4 - 5,
    ]


def hs71(x):
    """The second constraint is published as an equality. As an inequality it gives the same solution."""
    x1, x2, x3, x4 = x
    objective = x1 * x4 * (x1 + x2 + x3) + x3
    return objective, [25 - x1 * x2 * x3 * x4, x @ x - 40]


def hs100(x):
    x1, x2, x3, x4, x5, x6, x7 = x
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    coupled = 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    return separable + coupled, [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]


class Constrained(NamedTuple):
    function: Callable[[np.ndarray], tuple[float, Sequence[float]]]
    start: Sequence[float]
    minimum: float
    box: zoma.Box | None = None


PROBLEMS = {
    43: Constrained(hs43, (0, 0, 0, 0), -44.0),
    71: Constrained(hs71, (1, 5, 5, 1), 17.0140173, zoma.Box(1, 5)),
    100: Constrained(hs100, (1, 2, 0, 4, 0, 1, 1), 680.6300573),
}


def lagrangian(number: int) -> Task:
    """The gap is the objective's distance from the published minimum, plus the constraints' violations."""
    problem = PROBLEMS[number]
    start = np.array(problem.start, float)
    _, constraints_at_start = problem.function(start)

    def loss(x: np.ndarray, y: np.ndarray, node: int) -> float:
        objective, constraints = problem.function(x)
        return float(objective + y @ constraints)

    def gap(x: np.ndarray, y: np.ndarray) -> float:
        objective, constraints = problem.function(x)
        return float(abs(objective - problem.minimum) + np.maximum(constraints, 0).sum())

    return Task(
        loss=loss,
        gap=gap,
        start_x=start,
        start_y=np.zeros(len(constraints_at_start)),
        constraint_x=problem.box,
        constraint_y=zoma.Box(low=0),
    )
