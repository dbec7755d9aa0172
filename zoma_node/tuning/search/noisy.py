"""Minimisation of few unknowns under noise, in two stages.

A population (see `population.py`) first finds the valley and its shape. It goes by ranks, and so comes to
rest once the noise decides those. Averaged Newton steps (see `averaging.py`) then go on from its mean, far
below the noise. All points of a round have the same sample, so that noise which comes from the sample mostly
cancels.

Every few rounds, the stage's point is compared with an incumbent on one sample. The incumbent is at first the
start, and then what the population has found. It stays the result if the other measures worse.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from zoma_node.method.findings import Findings
from zoma_node.tuning.common.algebra import Matrix, Vector
from zoma_node.tuning.search.averaging import Averaging
from zoma_node.tuning.search.folding import Folded, Folding
from zoma_node.tuning.search.population import Population, usual_size
from zoma_node.tuning.search.region import Region
from zoma_node.tuning.search.scales import Scales
from zoma_node.tuning.search.task import Task

MOST_UNKNOWNS = 30  # learning the shape takes about 100·d² values, and the paper's rounds need none of those

_COMPARE_EVERY = 4  # rounds
_COMPARED_POINTS = 3
_REMEMBERED = 16  # comparisons
_RECENT = 3  # comparisons, that tell how things stand while the point still moves fast
_CLEARLY = 2.0  # standard errors
_RARE_SHARE = 0.25  # of the level, which is twice the rise at the end of an axis
_DEVIATION = 1.5  # about a standard deviation, over the typical distance from the middle
_LEAST_SPREAD = 1e-4  # of its first width
_LEAST_FALL = 0.3  # of the change from one generation to the next, over half the population's patience


@dataclass
class NoisyMinimizer:
    scales: Scales
    folding: Folding
    has_outliers: bool
    has_steps: bool
    start: Vector
    incumbent: Vector
    population: Population
    comparisons: Matrix  # a row of values for each: at the start, at the incumbent and at the stage's point
    result: Vector
    result_value: float
    result_gradient: Vector
    averaging: Averaging | None = None
    rounds: int = 0

    @classmethod
    def starting(
        cls,
        start: Vector,
        value: float,
        scales: Scales,
        region: Region,
        *,
        has_outliers: bool,
        has_steps: bool,
    ) -> "NoisyMinimizer":
        folding = Folding.of(region, scales.typical)
        population = _first_population(start, scales, folding)
        no_comparisons = np.zeros((0, _COMPARED_POINTS))
        gradient = np.zeros(len(start))
        return cls(
            scales,
            folding,
            has_outliers,
            has_steps,
            start,
            start,
            population,
            no_comparisons,
            start,
            value,
            gradient,
        )

    def findings(self) -> Findings:
        averaging = self.averaging
        if not averaging or len(self.comparisons) < _RECENT or self._is_point_worse():
            return Findings("population")
        at_start, _, at_point = self.comparisons.T
        gained = float(np.median(at_start - at_point))
        value_noise = max(averaging.noise.deviation, float(np.median(np.abs(np.diff(at_point)))))
        if not averaging.is_within_noise(max(gained, value_noise), value_noise):
            return Findings("population")
        flat_entry = averaging.flat_entry()
        if flat_entry is not None:
            return Findings("population", obstacle="plateau", entry=int(self.folding.entries[flat_entry]))
        return Findings("population", evidence="within noise")

    def most_values(self) -> int:
        in_stage = self.averaging.most_values() if self.averaging else self.population.size
        return in_stage + _COMPARED_POINTS * self._is_comparison_due

    def advance(self, task: Task) -> None:
        region = task.region
        is_comparison_due = self._is_comparison_due
        folding = self.folding
        everywhere = Region.everywhere(len(folding.entries))
        unbounded = replace(task, objective=Folded(task.objective, folding, region), region=everywhere)
        if self.averaging:
            self.averaging.advance(unbounded, self.scales.at(self.result, region)[folding.entries])
            gradient = self.averaging.mean_gradient
            center = self.averaging.mean_point
        else:
            gradient = self.population.advance(unbounded).gradient
            center = self.population.mean
        self.result_gradient = folding.spread_out(gradient)
        self.rounds += 1
        point = region.rounded(folding.folded(center))
        if is_comparison_due:
            self._compare(task, point)
        if len(self.comparisons):
            is_worse = self._is_point_worse()
            self.result = self.incumbent if is_worse else point
            self.result_value = float(np.median(self.comparisons[-self._averaged :, 1 if is_worse else 2]))
        if self.averaging:
            self._widen_unfelt(self.averaging, region)
        elif self._has_population_rested():
            self._begin_averaging()

    @property
    def _is_comparison_due(self) -> bool:
        return self.rounds % _COMPARE_EVERY == 1

    @property
    def _averaged(self) -> int:
        """How many of the latest comparisons tell of the present point."""
        return _REMEMBERED if self.averaging else 1 + min(self.rounds // (2 * _COMPARE_EVERY), _RECENT - 1)

    def _compare(self, task: Task, point: Vector) -> None:
        if self.averaging:
            values = task.objective.at(np.array([self.start, self.incumbent, point]))
        else:
            values = task.objective.at(np.array([self.start, point]))[[0, 0, 1]]
        if np.isfinite(values[:2]).all():
            self.comparisons = np.vstack([self.comparisons, values])[-_REMEMBERED:]

    def _is_point_worse(self) -> bool:
        """Averaging gains less than comparisons can show, so its point is given the benefit of the doubt."""
        _, at_incumbent, at_point = self.comparisons[-self._averaged :].T
        excesses = at_point - at_incumbent
        typical = float(np.median(excesses) if self.has_outliers else excesses.mean())
        if not self.averaging or typical == math.inf:
            return typical > 0
        scatter = np.abs(excesses - typical)
        deviation = float(np.median(scatter) if self.has_outliers else scatter.mean()) * _DEVIATION
        doubt = _CLEARLY * deviation / math.sqrt(len(excesses))
        # A rare sample may outweigh all those that were compared.
        if self.averaging.has_rare_samples and not self.has_outliers:
            doubt = max(doubt, _RARE_SHARE * self.averaging.level)
        return len(excesses) >= _RECENT and typical > doubt

    def _has_population_rested(self) -> bool:
        population = self.population
        window = population.patience // 2
        jitter = float(np.median(np.abs(np.diff(population.medians[-window:], prepend=0.0))))
        return (
            population.has_ended(_LEAST_SPREAD) or not population.recent_fall(window) > _LEAST_FALL * jitter
        )

    def _begin_averaging(self) -> None:
        self.incumbent = self.result
        # The axes reach as far out as the population's points lie.
        axes = self.population.axes * math.sqrt(len(self.population.mean))
        self.averaging = Averaging.starting(
            self.population.mean, axes, has_outliers=self.has_outliers, has_steps=self.has_steps
        )
        self.comparisons = self.comparisons[:0]

    def _widen_unfelt(self, averaging: Averaging, region: Region) -> None:
        """Let an entry that is tiny, and has no effect at its own scale, move further."""
        flat_entry = averaging.flat_entry() if averaging.has_tried_entries else None
        if flat_entry is None:
            return
        unfelt = np.arange(len(self.start)) == self.folding.entries[flat_entry]
        if self.scales.raise_unfelt(unfelt, region):
            self.averaging = None
            self.population = _first_population(self.result, self.scales, self.folding)


def _first_population(center: Vector, scales: Scales, folding: Folding) -> Population:
    spread = scales.first_spread()[folding.entries]
    return Population.around(folding.unfolded(center), spread, sigma=1.0, size=usual_size(len(spread)))
