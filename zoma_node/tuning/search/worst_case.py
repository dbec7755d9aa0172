"""A game whose y has several local maxima: minimise the worst case over a few scenarios.

Such a game seldom has a saddle point, since the best x is a compromise between several worst cases. Here a
population (see `population.py`) minimises the greatest value over a set of y (see `scenarios.py`), which
follows the population's mean. That is the relaxation of Shimizu and Aiyoshi (1980), with both of its problems
solved at the same time.

When a population ends, its design stands still while the scenarios look for a worse case. The design with the
least worst case is the result, and another population begins around it. With noise, one population
runs on, and meets only the scenario that is the worst at its mean.
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node.method.findings import Evidence, Findings
from zoma_node.tuning.common.algebra import Indices, Matrix, Vector, largest
from zoma_node.tuning.search.population import Population, usual_size
from zoma_node.tuning.search.scales import Scales
from zoma_node.tuning.search.scenarios import Scenarios
from zoma_node.tuning.search.task import Task

_SCENARIOS_PER_HILL = 2  # for each of the dim_x + 1 hills that can be the worst at once
_MOST_SCENARIOS = 16
_NOISY_SCENARIOS = 4  # with noise, the values are better spent on the population
_RECENCY = 3  # under noise the design is a running average, which leans on the last third of the rounds
_LEAST_REACH = 0.05  # of the population's relative spread, so that a scenario can follow its hill
_LEAST_SPREAD = 1e-5  # of its first width, at which a population ends
_TRUSTED_SPREAD = 0.01
_TRIAL_ROUNDS = 20  # in which a design is tried against the scenarios
_SAME_VALUE = 1e-4  # of the range of the worst case in the first generation
_RESTART_SIGMAS = (4.0, 1.0)  # times the first spread, by turns


@dataclass(frozen=True)
class _Against:
    """The worst case over some scenarios, as an objective of x alone."""

    task: Task
    ys: Matrix

    def at(self, points: Matrix) -> Vector:
        pairs = np.array([np.r_[x, y] for x in points for y in self.ys])
        worst: Vector = self.task.objective.at(pairs).reshape(len(points), -1).max(1)
        return worst

    def along_axes(self, point: Vector, entries: Indices, settings: Vector) -> Vector:
        raise NotImplementedError("a population asks for whole points")


@dataclass
class _Design:
    x: Vector
    y: Vector  # its worst case
    value: float


@dataclass
class WorstCase:
    is_noisy: bool
    population: Population
    scenarios: Scenarios
    present: _Design  # at the population's mean
    result_gradient: Vector
    best: _Design | None = None  # of the populations that have ended
    trial_rounds_left: int = 0
    first_range: float = 0.0  # of the worst case, in the first generation
    restarts: int = 0
    evidence: Evidence | None = None  # for the best design

    @classmethod
    def starting(
        cls, point: Vector, value: float, scales: Scales, others: Matrix, *, is_noisy: bool
    ) -> "WorstCase":
        """`others` has a row for each further y that is known to matter."""
        dim_x = len(point) - others.shape[1]
        x, y = np.split(point, [dim_x])
        population = Population.around(x, scales.first_spread()[:dim_x], 1.0, usual_size(dim_x))
        capacity = _NOISY_SCENARIOS if is_noisy else min(_MOST_SCENARIOS, _SCENARIOS_PER_HILL * (dim_x + 2))
        scenarios = Scenarios.of(np.vstack([y, others]), capacity, climbs=not is_noisy)
        return cls(is_noisy, population, scenarios, _Design(x, y, value), np.zeros(len(point)))

    @property
    def result(self) -> Vector:
        return np.concatenate([self._leader.x, self._leader.y])

    @property
    def result_value(self) -> float:
        return self._leader.value

    def findings(self) -> Findings:
        return Findings("worst case", self.evidence if self._leader is self.best else None)

    def most_values(self) -> int:
        paid = 1 if self.is_noisy else min(len(self.scenarios.ys) + 1, self.scenarios.capacity)
        return self.scenarios.most_values() + (1 if self.best else 0) + self.population.size * paid

    def advance(self, task: Task) -> None:
        population = self.population
        x = task.region.of_block(0).nearest(population.mean)
        self.scenarios.advance(task, x, _LEAST_REACH * largest(population.spread / population.units))
        if self.is_noisy:  # the mean swings from one worst case to another
            x = self.present.x + _RECENCY / (_RECENCY - 1 + self.scenarios.rounds) * (x - self.present.x)
        if np.isfinite(self.scenarios.values[0]):
            self.present = _Design(x, self.scenarios.ys[0], float(self.scenarios.values[0]))
        if self.best:
            self._challenge(task, self.best)
        if not self.trial_rounds_left:
            self._evolve(task)
            return
        self.trial_rounds_left -= 1
        if not self.trial_rounds_left:
            self._compare_designs()
            self._restart()

    def keep_unless_beaten(self, evidence: Evidence) -> None:
        """Take the present design for the best so far, on that evidence."""
        self.best = self.present
        self.evidence = evidence

    @property
    def _tolerance(self) -> float:
        return _SAME_VALUE * self.first_range

    @property
    def _leader(self) -> _Design:
        """While a population is wide, its scenarios lag behind, and so flatter its design."""
        if not self.best:
            return self.present
        is_narrow = largest(self.population.spread / self.population.units) < _TRUSTED_SPREAD
        return (
            self.present
            if is_narrow and self.present.value < self.best.value - self._tolerance
            else self.best
        )

    def _evolve(self, task: Task) -> None:
        against = _Against(task, self.scenarios.ys[:1] if self.is_noisy else self.scenarios.ys)
        x_task = Task(against, task.region.of_block(0), task.dim_x, task.stream, np.zeros(task.dim_x))
        generation = self.population.advance(x_task)
        finite = generation.values[np.isfinite(generation.values)]
        if len(finite) and not self.first_range:
            self.first_range = float(np.ptp(finite))
        if not self.best:
            self.result_gradient = np.r_[generation.gradient, np.zeros(len(self.present.y))]
        if self.is_noisy and not self.population.is_degenerate:
            return
        if self.is_noisy or (self.best and self.population.is_hopeless(self.best.value)):
            self._restart()
        elif self.population.has_ended(_LEAST_SPREAD):
            self.trial_rounds_left = _TRIAL_ROUNDS

    def _challenge(self, task: Task, best: _Design) -> None:
        """A hill found later may be worse for the best design than those it was made against."""
        y = self.scenarios.ys[self.scenarios.rounds % len(self.scenarios.ys)]
        value = task.value(np.r_[best.x, y])
        if best.value < value < math.inf:
            if value - best.value > self._tolerance:
                self.evidence = None
            self.best = _Design(best.x, y, value)

    def _compare_designs(self) -> None:
        gain = self.best.value - self.present.value if self.best else math.inf
        if gain > self._tolerance:
            self.best = self.present
            self.evidence = None
        elif gain >= -self._tolerance and self.first_range:
            self.evidence = self.evidence or "restarts agree"

    def _restart(self) -> None:
        self.restarts += 1
        sigma = _RESTART_SIGMAS[self.restarts % len(_RESTART_SIGMAS)]
        center = (self.best or self.present).x
        self.population = Population.around(center, self.population.units, sigma, self.population.size)
