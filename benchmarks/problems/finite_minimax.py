"""The largest of several losses, posed as a game in which y weights them. Every node has the same game."""

from collections.abc import Callable

import numpy as np

import zoma
from benchmarks.problems.task import Task

_STRATEGIES = 10
_CHEBYSHEV_POINTS = 11
_CHEBYSHEV_DEGREE = 3
_CB2_VALUE = 1.9522245


def matrix_game() -> Task:
    payoffs = np.random.default_rng(0).uniform(-1, 1, (_STRATEGIES, _STRATEGIES))
    value = _least_maximum(payoffs, np.zeros(_STRATEGIES), on_simplex=True)
    return _weighted(lambda x: payoffs @ x, _uniform(_STRATEGIES), value, zoma.Simplex())


def chebyshev_fit() -> Task:
    """The cubic whose largest error from exp is least, on Chebyshev's points in [−1, 1]."""
    points = np.cos(np.linspace(0, np.pi, _CHEBYSHEV_POINTS))
    powers = np.vander(points, _CHEBYSHEV_DEGREE + 1)
    # An error counts once with each sign.
    slopes = np.vstack([powers, -powers])
    targets = np.concatenate([np.exp(points), -np.exp(points)])
    value = _least_maximum(slopes, targets, on_simplex=False)
    return _weighted(lambda x: slopes @ x - targets, np.zeros(_CHEBYSHEV_DEGREE + 1), value)


def cb2() -> Task:
    """Charalambous and Bandler's problem."""

    def losses(x: np.ndarray) -> np.ndarray:
        x1, x2 = x
        return np.array([x1**2 + x2**4, np.square(x - 2).sum(), 2 * np.exp(x2 - x1)])

    return _weighted(losses, np.full(2, 2.0), _CB2_VALUE)


def _weighted(
    losses: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    value: float,
    constraint: zoma.Simplex | None = None,
) -> Task:
    """The gap is the largest loss at x, less the game's `value`."""
    return Task(
        loss=lambda x, y, node: float(y @ losses(x)),
        gap=lambda x, y: float(losses(x).max() - value),
        start_x=start,
        start_y=_uniform(len(losses(start))),
        constraint_x=constraint,
        constraint_y=zoma.Simplex(),
    )


def _uniform(size: int) -> np.ndarray:
    return np.full(size, 1 / size)


def _least_maximum(slopes: np.ndarray, targets: np.ndarray, on_simplex: bool) -> float:
    """The least t with slopes·x − targets ≤ t, by a linear program in (x, t)."""
    from scipy import optimize

    rows, unknowns = slopes.shape
    only_t = np.append(np.zeros(unknowns), 1)
    below_t = optimize.LinearConstraint(np.column_stack([slopes, -np.ones(rows)]), ub=targets)
    constraints = [below_t]
    lowest = np.full(unknowns + 1, -np.inf)
    if on_simplex:
        constraints.append(optimize.LinearConstraint(1 - only_t, lb=1, ub=1))
        lowest[:unknowns] = 0
    return float(optimize.milp(only_t, constraints=constraints, bounds=optimize.Bounds(lowest)).fun)
