"""Minimisation without noise: quasi-Newton descents, with restarts for as long as the run lasts.

The first descent begins at the start. The point at which one ends is examined, if it is the lowest so far. A
restart follows, of one of two kinds, which share the values between them:

- a descent from a random point near the best one, which is cheap, and finds neighbouring minima;
- a population that doubles each time (IPOP: Auger and Hansen, 2005), which passes over small hollows, kinks,
  steps and walls. A descent then polishes its best point.

The result is the lowest point so far. It counts as converged on one of three kinds of evidence:

predicted gain   it has passed the test of `second_order.py`, and with many unknowns has withstood a nudge
restarts agree   J is not smooth there, but a later population has come to the same point or value
zero reached     J has fallen to exactly 0, and a population has found nothing lower
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node.method.findings import Evidence, Findings, Obstacle
from zoma_node.tuning.common.algebra import Indices, Mask, Vector, largest
from zoma_node.tuning.search import plateau, population, second_order
from zoma_node.tuning.search.descent import Descent
from zoma_node.tuning.search.population import Population
from zoma_node.tuning.search.scales import Scales
from zoma_node.tuning.search.task import Task

_SAME_VALUE = 1e-7  # of the objective's size
_SAME_ERRORS = 10  # of a value, unless those are more than
_COARSEST = 1e-4  # of that size
_SAME_ZERO = 1e-12  # of the fall from the start, for an objective that has no size at its minimum
_SAME_POINT = 1e-5  # in units of the resolution
_FAR = 1e3  # times an entry's typical size. A flat valley that far out leads to infinity

# The widths of the restarts, in scales. Each list is taken in turn.
_KICKS = (0.3, 1.0, 0.1, 2.0)
_SIGMAS = (1.0, 2.0, 0.3)
_NUDGE = 0.01  # a kick that stays within a minimum's own hollow, but leaves a saddle point
_POPULATION_SHARE = 3.0  # values for the populations, for each that the descents have had
_MOST_DOUBLINGS = 4
_LEAST_SPREAD = 1e-9  # of its first width, at which a population ends
_DESCENT_PATIENCE = 10  # rounds, besides d, over which a descent's gain is judged


@dataclass
class _Best:
    """The lowest point so far, and what is known of it."""

    point: Vector
    value: float
    gradient: Vector
    evidence: Evidence | None = None
    obstacle: Obstacle | None = None
    entry: int | None = None  # in which the obstacle lies
    flat: Mask | None = None  # the entries that narrow probes do not feel there
    error: float = 0.0  # of the values there
    is_examined: bool = False  # a descent has ended there


@dataclass
class _Attempt:
    """The present descent or restart."""

    kick: float = 0.0  # the width of the kick with which it begins, unless it has a population
    descent: Descent | None = None
    population: Population | None = None
    lowest: Vector | None = None  # of the population's points
    lowest_value: float = math.inf
    recent_values: Vector | None = None  # of the descent
    unscanned: Indices | None = None  # the flat entries at the descent's end that are still to be scanned
    resumed_at: float = math.inf  # the value at which the descent was last given a measured Hessian


@dataclass
class Minimizer:
    scales: Scales
    start: Vector
    start_value: float
    best: _Best
    attempt: _Attempt
    kicks: int = 0
    populations: int = 0
    spent_on_descents: int = 0
    spent_on_populations: int = 0

    @classmethod
    def starting(cls, start: Vector, value: float, scales: Scales) -> "Minimizer":
        best = _Best(start, value, np.zeros(len(start)))
        return cls(scales, start, value, best, _Attempt(descent=Descent.starting(start, value)))

    @property
    def result(self) -> Vector:
        return self.best.point

    @property
    def result_value(self) -> float:
        return self.best.value

    @property
    def result_gradient(self) -> Vector:
        return self.best.gradient

    def findings(self) -> Findings:
        best = self.best
        return Findings("quasi-Newton", best.evidence, None if best.evidence else best.obstacle, best.entry)

    def most_values(self) -> int:
        attempt = self.attempt
        if not attempt.descent:
            return attempt.population.size if attempt.population else 1
        if attempt.unscanned is not None:
            return plateau.VALUES
        if attempt.descent.has_ended:
            return second_order.most_values(len(self.start))
        return attempt.descent.most_values()

    def advance(self, task: Task) -> None:
        attempt = self.attempt
        if attempt.population:
            self.spent_on_populations += self.most_values()
        else:
            self.spent_on_descents += self.most_values()
        if not attempt.descent:
            if attempt.population:
                self._evolve(task, attempt.population)
            else:
                self._kick(task)
        elif attempt.unscanned is not None:
            self._scan(task, attempt.descent, attempt.unscanned)
        elif attempt.descent.has_ended:
            self._examine(task, attempt.descent)
        else:
            self._descend(task, attempt.descent)

    # The rounds

    def _descend(self, task: Task, descent: Descent) -> None:
        descent.advance(task, self.scales)
        self._offer(task, descent.point, descent.value)
        if descent.slopes and descent.value <= self.best.value:
            self.best.gradient = task.region.face(descent.point, descent.slopes.gradient).tangent(
                descent.slopes.gradient
            )
        if descent.has_ended:
            self._after_descent(task, descent)
        elif self._is_hopeless(descent):
            self._restart(task)

    def _examine(self, task: Task, descent: Descent) -> None:
        shape, memory = second_order.examine(task, descent, self.scales, self._size_of_value)
        if memory and descent.value < self.attempt.resumed_at:
            self.attempt.resumed_at = descent.value
            descent.resume(memory)
            return
        distances = np.where(self.scales.is_given, 0.0, np.abs(descent.point) / self.scales.typical)
        if shape != "minimum" and largest(distances) > _FAR:
            self._conclude(task, obstacle="runaway", entry=int(distances.argmax()))
        elif shape in ("minimum", "flat valley"):
            self._conclude_at_minimum(task)
        elif shape == "saddle":
            self._conclude(task, obstacle="saddle")
        else:
            self._conclude_by_agreement(task)

    def _scan(self, task: Task, descent: Descent, unscanned: Indices) -> None:
        assert descent.slopes
        entry = int(unscanned[0])
        scale = self.scales.at(descent.point, task.region)[entry]
        scan = plateau.scan(task, descent.point, descent.value, entry, scale, descent.precision(task).error)
        if scan.value < descent.value:
            self._offer(task, scan.lowest, scan.value)
            self.attempt = _Attempt(descent=Descent.starting(scan.lowest, scan.value))
        elif scan.is_bracketed and len(unscanned) > 1:
            self.attempt.unscanned = unscanned[1:]
        elif scan.is_bracketed:
            self._conclude_by_agreement(task)
        elif descent.value == 0 < self.start_value and self.attempt.population:
            self._conclude(task, evidence="zero reached")
        else:
            has_felt_nothing = self.best.value == self.start_value and descent.slopes.flat.all()
            self._conclude(task, obstacle="flat" if has_felt_nothing else "plateau", entry=entry)

    def _evolve(self, task: Task, evolving: Population) -> None:
        attempt = self.attempt
        generation = evolving.advance(task)
        lowest = int(generation.values.argmin())
        if generation.values[lowest] < attempt.lowest_value:
            attempt.lowest = generation.points[lowest]
            attempt.lowest_value = float(generation.values[lowest])
            self._offer(task, attempt.lowest, attempt.lowest_value)
            if attempt.lowest_value <= self.best.value:
                self.best.gradient = generation.gradient
        # Once its values agree this well, a descent does the rest far quicker.
        recent = evolving.medians[-evolving.patience // 4 :]
        has_run_long = len(evolving.medians) >= evolving.patience // 2
        is_level = float(recent.max()) - attempt.lowest_value <= max(self._tolerance, self._near_zero)
        if attempt.lowest_value > self.best.value and evolving.is_hopeless(self.best.value):
            self._restart(task)
        elif evolving.has_ended(_LEAST_SPREAD) or (has_run_long and is_level):
            if attempt.lowest is None:
                self._restart(task)
            else:
                attempt.descent = Descent.starting(attempt.lowest, attempt.lowest_value)

    def _kick(self, task: Task) -> None:
        center = self._center_of_restarts
        draws = self.attempt.kick * task.stream().normals(1, len(center))[0]
        point = center + draws * self.scales.at(center, task.region)
        if self._is_lost:
            # A start that leads nowhere is often off by orders of magnitude, but seldom in its signs.
            factors = np.square(np.square(1 + np.abs(draws)))
            point = np.where(self.start, np.where(draws > 0, center * factors, center / factors), point)
        point = task.region.nearest(point)
        self.kicks += 1
        value = task.value(point)
        if value < math.inf:
            self._offer(task, point, value)
            self.attempt.descent = Descent.starting(point, value)
        else:
            self._restart(task)

    # What follows from them

    def _offer(self, task: Task, point: Vector, value: float) -> None:
        """Keep the point if it is the lowest. What was known of the best one holds only if it is the same."""
        if not value < self.best.value:
            return
        if self._is_same_as_best(task, point, value):
            self.best.point = point
            self.best.value = value
        else:
            self.best = _Best(point, value, self.best.gradient)

    def _after_descent(self, task: Task, descent: Descent) -> None:
        """Choose how its end is examined. That is worth while only for the best point, until it passes."""
        assert descent.slopes
        flat = descent.slopes.flat & task.region.face(descent.point, descent.slopes.gradient).free
        has_only_begun = flat.all() and not self.populations
        is_at_best = self._is_same_as_best(task, descent.point, descent.value)
        if self.best.evidence or has_only_begun or not is_at_best:
            self._restart(task)
        elif descent.slopes.has_failed:
            self._conclude(task, obstacle="edge")
        elif descent.slopes.flat.any():
            self.attempt.unscanned = np.flatnonzero(descent.slopes.flat)
        elif descent.slopes.walled.any():
            self._conclude_by_agreement(task)
        # Otherwise the descent stays in the attempt, and the next round measures its Hessian.

    def _conclude_at_minimum(self, task: Task) -> None:
        """A Hessian's diagonal alone may hide a saddle point, so then a nudged descent must come back."""
        if len(self.start) <= second_order.MOST_FOR_WHOLE_HESSIAN or self.best.is_examined:
            self._conclude(task, evidence="predicted gain")
        else:
            self._conclude(task, obstacle="unproven", nudges=True)

    def _conclude_by_agreement(self, task: Task) -> None:
        """The descent has ended where J is not smooth. If one did so before, two searches agree."""
        is_wide = self.attempt.population is not None or len(self.start) > population.MOST_UNKNOWNS
        if self.best.is_examined and is_wide:
            self._conclude(task, evidence="restarts agree")
        else:
            self._conclude(task, obstacle="unproven")

    def _conclude(
        self,
        task: Task,
        evidence: Evidence | None = None,
        obstacle: Obstacle | None = None,
        entry: int | None = None,
        nudges: bool = False,
    ) -> None:
        best = self.best
        descent = self.attempt.descent
        assert descent and descent.slopes
        best.evidence = evidence
        best.obstacle = obstacle
        best.entry = entry
        best.flat = descent.slopes.flat
        best.error = descent.precision(task).error
        best.is_examined = True
        if nudges:
            self.attempt = _Attempt(_NUDGE)
        else:
            self._restart(task)

    def _restart(self, task: Task) -> None:
        self.attempt = _Attempt(_KICKS[self.kicks % len(_KICKS)])
        size = len(self.start)
        is_due = self.spent_on_populations < _POPULATION_SHARE * self.spent_on_descents
        if self._is_lost or self.best.obstacle == "saddle":  # another descent is then the likelier cure
            is_due = self.kicks >= len(_KICKS) * (1 + self.populations)
        if is_due and size <= population.MOST_UNKNOWNS:
            center = self._center_of_restarts
            self.attempt.population = Population.around(
                center,
                self.scales.at(center, task.region),
                sigma=_SIGMAS[self.populations % len(_SIGMAS)],
                size=population.usual_size(size) << min(self.populations, _MOST_DOUBLINGS),
            )
            self.populations += 1

    @property
    def _is_lost(self) -> bool:
        """Whether the best point is on a plateau, or on its way to infinity. Nothing lies around it then."""
        return self.best.obstacle in ("flat", "plateau", "runaway")

    @property
    def _center_of_restarts(self) -> Vector:
        best = self.best
        if best.obstacle == "plateau":
            return np.where(np.arange(len(self.start)) == best.entry, self.start, best.point)
        return self.start if self._is_lost else best.point

    def _is_hopeless(self, descent: Descent) -> bool:
        patience = _DESCENT_PATIENCE + len(self.start)
        earlier = self.attempt.recent_values
        recent = np.r_[() if earlier is None else earlier, descent.value][-patience:]
        self.attempt.recent_values = recent
        distance_to_best = descent.value - self.best.value
        return len(recent) == patience and recent[0] - descent.value < population.HOPELESS * distance_to_best

    def _is_same_as_best(self, task: Task, point: Vector, value: float) -> bool:
        if abs(value - self.best.value) <= self._tolerance:
            return True
        distances = (point - self.best.point) / self.scales.resolution(point, task.region)
        flat = self.best.flat
        if flat is None or flat.all():
            return largest(distances) <= _SAME_POINT
        # A rounded entry may lie anywhere on its step. On another step, the values would be far apart.
        is_near_in_value = abs(value - self.best.value) <= self._near_zero
        return is_near_in_value and largest(distances[~flat]) <= _SAME_POINT

    @property
    def _size_of_value(self) -> float:
        """A constant that is added to J says nothing, so the fall from the start also bounds this."""
        return min(abs(self.best.value), self.start_value - self.best.value or math.inf)

    @property
    def _near_zero(self) -> float:
        return _SAME_ZERO * (self.start_value - self.best.value)

    @property
    def _tolerance(self) -> float:
        errors = min(_SAME_ERRORS * self.best.error, _COARSEST * self._size_of_value)
        return max(_SAME_VALUE * self._size_of_value, errors)
