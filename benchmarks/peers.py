"""Central minimisers of a task's mean objective, which pay a call on each node for a value.

Each returns its answer. Their tolerances are tight, so that none stops short of what counts as solved.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from benchmarks.problems.task import NODES, Task

CMA_WIDTH = 0.5
_UNDEFINED = 1e300  # stands for a value that is not finite, which not every peer can rank
_TOLERANCE = 1e-15


class _OutOfCalls(Exception):
    pass


class _Metered:
    """The mean objective, which ends a search at its budget and keeps the lowest point that it has seen."""

    def __init__(self, task: Task, calls: int) -> None:
        self._task = task
        self._calls_left = calls
        self._lowest_value = math.inf
        self.lowest_point = task.start_x

    def __call__(self, x: np.ndarray) -> float:
        if self._calls_left < NODES:
            raise _OutOfCalls
        self._calls_left -= NODES
        value = self._task.mean(x)
        if not math.isfinite(value):
            return _UNDEFINED
        if value < self._lowest_value:
            self._lowest_value = value
            self.lowest_point = x.copy()
        return value


def nelder_mead(task: Task, calls: int) -> np.ndarray:
    return _scipy(task, calls, "Nelder-Mead", maxfev=calls, xatol=_TOLERANCE, fatol=_TOLERANCE)


def bfgs(task: Task, calls: int) -> np.ndarray:
    """On forward differences."""
    return _scipy(task, calls, "BFGS", gtol=_TOLERANCE)


def cobyqa(task: Task, calls: int) -> np.ndarray:
    return _scipy(task, calls, "COBYQA", maxfev=calls, final_tr_radius=_TOLERANCE)


def cma_es_lowest(task: Task, calls: int, widths: np.ndarray) -> np.ndarray:
    """The lowest point that CMA-ES sees, from a first distribution with these deviations."""
    objective = _Metered(task, calls)
    _cma_es(objective, task.start_x, widths, seed=0)
    return objective.lowest_point


def cma_es_mean(task: Task, calls: int, seed: int) -> np.ndarray:
    """The final mean of CMA-ES. Under noise the lowest value seen marks only a lucky draw."""
    return _cma_es(_Metered(task, calls), task.start_x, np.full(len(task.start_x), CMA_WIDTH), seed)


def _scipy(task: Task, calls: int, method: str, **options: float) -> np.ndarray:
    from scipy import optimize

    objective = _Metered(task, calls)
    with _until_out_of_calls():
        optimize.minimize(objective, task.start_x, method=method, options=options)
    return objective.lowest_point


def _cma_es(objective: _Metered, start: np.ndarray, widths: np.ndarray, seed: int) -> np.ndarray:
    """One run of Hansen's package, without restarts. Returns its final mean."""
    import cma

    options = {
        "CMA_stds": widths,
        "seed": seed + 1,  # it takes 0 to mean the time of day
        "tolfun": _TOLERANCE,
        "tolfunhist": _TOLERANCE,
        "verbose": -9,
    }
    strategy = cma.CMAEvolutionStrategy(start, 1.0, options)
    with _until_out_of_calls():
        while not strategy.stop():
            generation = strategy.ask()
            strategy.tell(generation, list(map(objective, generation)))
    return strategy.result.xfavorite


@contextlib.contextmanager
def _until_out_of_calls() -> Iterator[None]:
    with contextlib.suppress(_OutOfCalls), np.errstate(all="ignore"):
        yield
