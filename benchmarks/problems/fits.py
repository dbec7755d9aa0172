"""Sums of squares as tasks. The rows of residuals are dealt to the nodes in turn."""

import numpy as np

from benchmarks.problems import least_squares, measured
from benchmarks.problems.task import NODES, Task

SOLVED = 1e-4
"""The gap up to which a fit is solved. Some minima are published with only five digits."""
_SOLVED_AT_ZERO = 1e-10  # times the start's sum, or times 1 if that is less


def nist(name: str, start: int) -> Task:
    return _dealt(measured.nist(name, start))


def lynx_and_hare() -> Task:
    return _dealt(measured.lynx_and_hare())


def more_garbow_hillstrom(name: str) -> Task:
    return _dealt(least_squares.PROBLEMS[name])


def _dealt(problem: least_squares.LeastSquares) -> Task:
    """The gap is the relative distance of the sum of squares from the nearest listed minimum.

    The distance from a minimum of 0 is measured in a unit that makes `SOLVED` the bound there too.
    """
    start = np.array(problem.start, float)

    def total(x: np.ndarray) -> float:
        return float(np.square(problem.residuals(x)).sum())

    def loss(x: np.ndarray, y: np.ndarray, node: int) -> float:
        return float(np.square(problem.residuals(x)[node::NODES]).sum())

    unit_at_zero = min(1.0, total(start)) * _SOLVED_AT_ZERO / SOLVED

    def gap(x: np.ndarray, y: np.ndarray) -> float:
        reached = total(x)
        return min(abs(reached - minimum) / (minimum or unit_at_zero) for minimum in problem.minima)

    return Task(loss=loss, gap=gap, start_x=start)
