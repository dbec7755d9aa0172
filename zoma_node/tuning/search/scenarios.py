"""A few values of y, each on a hill of its own, that together stand for the worst case of a design x.

Each climbs as a (1+1) evolution strategy, and random newcomers look for other hills. Where there are too
many, the lower of the two that are nearest to each other makes way, so that a hill which is low for the
present x is still known when x moves.
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node.tuning.common.algebra import Matrix, Vector
from zoma_node.tuning.search.region import Region
from zoma_node.tuning.search.task import Task

_FIRST_REACH = 0.1  # of y's range, for a scenario's steps
# Rechenberg's rule: these keep the reach as it is when one step in five succeeds.
_REACH_AFTER_SUCCESS = 2.0
_REACH_AFTER_FAILURE = 0.84
# In ranges, for random points. From the first distance, a point projects on the boundary.
_DISTANCES = (10.0, 1 / 3)


def scattered(region: Region, y: Vector, normals: Matrix, first: int = 0) -> Matrix:
    """A point of y's region for each row of normal values, on the boundary and inside by turns."""
    distances = np.take(_DISTANCES, first + np.arange(len(normals)), mode="wrap")
    return np.array([region.nearest(y + offset) for offset in distances[:, None] * normals * region.widths])


def values_at(task: Task, x: Vector, ys: Matrix) -> Vector:
    """J at x with each y. A failure is no worst case, and counts as −∞."""
    values = task.objective.at(np.hstack([np.tile(x, (len(ys), 1)), ys]))
    return np.where(np.isfinite(values), values, -math.inf)


@dataclass
class Scenarios:
    ys: Matrix  # with the worst first
    values: Vector  # at the latest x
    reaches: Vector
    capacity: int
    climbs: bool  # with noise they do not, since a step's gain would mostly be chance
    rounds: int = 0

    @classmethod
    def of(cls, ys: Matrix, capacity: int, *, climbs: bool) -> "Scenarios":
        return cls(ys, np.zeros(len(ys)), np.full(len(ys), _FIRST_REACH), capacity, climbs)

    def most_values(self) -> int:
        return len(self.ys) * (1 + self.climbs) + 1

    def advance(self, task: Task, x: Vector, least_reach: float) -> None:
        region = task.region.of_block(1)
        count = len(self.ys)
        normals = task.stream().normals(count + 1, self.ys.shape[1])
        newcomer = scattered(region, self.ys[0], normals[:1], first=self.rounds)
        moved = self.ys + self.reaches[:, None] * normals[1:] * region.widths
        steps = [region.nearest(y) for y in moved] if self.climbs else []
        self.ys = np.vstack([self.ys, newcomer])
        self.values, stepped = np.split(values_at(task, x, np.vstack([self.ys, *steps])), [count + 1])
        for index, step in enumerate(steps):
            succeeds = stepped[index] > self.values[index]
            if succeeds:
                self.ys[index] = step
                self.values[index] = stepped[index]
            self.reaches[index] *= _REACH_AFTER_SUCCESS if succeeds else _REACH_AFTER_FAILURE
        self.reaches = np.minimum(np.maximum(np.r_[self.reaches, _FIRST_REACH], least_reach), 1.0)
        self.rounds += 1
        self._thin(region)

    def _thin(self, region: Region) -> None:
        kept = np.argsort(-self.values, kind="stable")
        if len(kept) > self.capacity:
            scaled = self.ys[kept] / np.where(region.widths, region.widths, 1.0)
            higher, lower = np.triu_indices(len(kept), 1)
            kept = np.delete(kept, lower[np.square(scaled[higher] - scaled[lower]).sum(1).argmin()])
        self.ys = self.ys[kept]
        self.values = self.values[kept]
        self.reaches = self.reaches[kept]
