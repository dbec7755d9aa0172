"""The form that the count-based benchmarks give their problems, and how a node loads its share of one."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import zoma

NODES = 4

Loss = Callable[[np.ndarray, np.ndarray, int], float]
"""A node's value, from x, y and the node's position."""


@dataclass(frozen=True, kw_only=True)
class Task:
    """Min over x, max over y, of the mean of the nodes' losses. Plain minimisation has an empty y."""

    loss: Loss
    gap: Callable[[np.ndarray, np.ndarray], float]
    """How far x and y are from a solution. Only the benchmark asks this, so it costs no calls."""
    start_x: np.ndarray
    start_y: np.ndarray = field(default_factory=lambda: np.empty(0))
    constraint_x: zoma.Box | zoma.Simplex | None = None
    constraint_y: zoma.Box | zoma.Simplex | None = None

    def mean(self, x: np.ndarray) -> float:
        """The objective that a central minimiser sees. One value costs a call on each node."""
        return sum(self.loss(x, self.start_y, node) for node in range(NODES)) / NODES

    def gap_at(self, x: np.ndarray) -> float:
        """The gap of a minimiser's answer, which has no y."""
        return self.gap(x, self.start_y)


class Recipe:
    """A function that makes a task, and its arguments. Unlike a task, this fits into an experiment's file."""

    def __init__(self, maker: Callable[..., Task], *arguments: str | float) -> None:
        self._maker = maker
        self._arguments = arguments

    def make(self) -> Task:
        return self._maker(*self._arguments)

    def problem(self) -> dict[str, object]:
        """The `problem` section of an experiment."""
        maker = f"{self._maker.__module__}:{self._maker.__name__}"
        return {
            "factory": f"{__name__}:{Share.__name__}",
            "options": {"maker": maker, "arguments": list(self._arguments)},
        }


class Share(zoma.Problem):
    """One node's part of the task that a `Recipe` names."""

    def __init__(self, context: zoma.Context) -> None:
        maker = pkgutil.resolve_name(context.options["maker"])
        self._task: Task = maker(*context.options["arguments"])
        self._node = context.node
        self.dim_x = len(self._task.start_x)
        self.dim_y = len(self._task.start_y)
        self.constraint_x = self._task.constraint_x
        self.constraint_y = self._task.constraint_y

    def start(self):
        return self._task.start_x, self._task.start_y

    def values(self, x, y, samples):
        # A model may overflow far from its start. Coping with that is part of the task.
        with np.errstate(all="ignore"):
            return np.array([self._task.loss(*point, self._node) for point in zip(x, y, strict=True)])
