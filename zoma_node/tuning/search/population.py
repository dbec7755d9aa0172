"""CMA-ES, the covariance matrix adaptation evolution strategy, with its active update.

A generation draws points from a normal distribution, and ranks them by their values. The mean moves towards
the better half, the covariance stretches along their steps and shrinks along the others, and the width σ
follows the length of the mean's recent path. Only ranks count, so steps, kinks and outliers do no harm.

The names and rates are those of Hansen's tutorial (2016, arXiv 1604.00772). A Cholesky factor takes the place
of the covariance's square root (Krause, Arbonès and Igel, 2016), and a harmonic sum that of the logarithm in
the weights, since all hosts round those alike.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zoma_node.tuning.common import algebra
from zoma_node.tuning.common.algebra import Matrix, Vector, dot, largest, norm
from zoma_node.tuning.search.task import Task

MOST_UNKNOWNS = 100  # beyond that, learning a covariance takes more values than anyone has
HOPELESS = 0.1  # a restart is given up if it gains only that share of its distance to the best value


def usual_size(unknowns: int) -> int:
    """About the tutorial's 4 + 3 ln d."""
    return 4 + 2 * unknowns.bit_length() - (unknowns > 3)


class _Rates(NamedTuple):
    weights: Vector  # by rank. The positive ones sum to 1
    mu_eff: float  # the number of equal weights that would average as well
    c_sigma: float  # at which the path for σ forgets
    d_sigma: float  # the damping of σ
    c_c: float  # at which the path for the covariance forgets
    c_1: float  # at which the covariance learns from that path
    c_mu: float  # and from the generation

    @classmethod
    def of(cls, n: int, size: int) -> "_Rates":
        """Table 1 of the tutorial, for n unknowns and a population of that size."""
        logarithms = np.r_[0.0, 1 / (np.arange(1, size) + 0.5)].cumsum()  # of the ranks 1, 2, ...
        raw = (logarithms[(size - 1) // 2] + logarithms[size // 2]) / 2 - logarithms
        better = np.maximum(raw, 0) / np.maximum(raw, 0).sum()
        worse = np.maximum(-raw, 0) / np.maximum(-raw, 0).sum()
        mu_eff = 1 / dot(better, better)
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        d_sigma = 1 + 2 * max(0.0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        c_1 = 2 / ((n + 1.3) * (n + 1.3) + mu_eff)
        c_mu = min(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) * (n + 2) + mu_eff))
        # The last of these keeps the covariance positive definite.
        negative = min(
            1 + c_1 / c_mu, 1 + 2 / dot(worse, worse) / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu)
        )
        return cls(better - negative * worse, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)


class Generation(NamedTuple):
    points: Matrix
    values: Vector
    gradient: Vector  # of J as the distribution smooths it, or 0 if a value has failed


@dataclass
class Population:
    mean: Vector
    units: Vector  # of the entries. σ and the covariance are in these
    sigma: float
    size: int
    factor: Matrix  # the lower triangular A, with AAᵀ the covariance
    sigma_path: Vector
    covariance_path: Vector
    medians: Vector  # of the values in each of the latest generations
    is_degenerate: bool = False  # rounding has ruined the covariance

    @classmethod
    def around(cls, mean: Vector, units: Vector, sigma: float, size: int) -> "Population":
        n = len(mean)
        return cls(mean, units, sigma, size, np.eye(n), np.zeros(n), np.zeros(n), np.zeros(0))

    @property
    def axes(self) -> Matrix:
        """Rows whose sum, with standard normal weights, is a point's offset from the mean."""
        return self.sigma * self.factor.T * self.units

    @property
    def spread(self) -> Vector:
        """The standard deviation of each entry."""
        deviations: Vector = np.sqrt(np.square(self.axes).sum(0))
        return deviations

    def advance(self, task: Task) -> Generation:
        normals = task.stream().normals(self.size, len(self.mean))
        steps = algebra.product(normals, self.factor.T)
        drawn = self.mean + self.sigma * steps * self.units
        points = np.array([task.region.nearest(point) for point in drawn])
        values = task.objective.at(points)
        order = self._ranking(values, (drawn - points) / self.spread, normals)
        gradient = self._gradient(values, normals)
        self._adapt(normals[order], steps[order])
        self.medians = np.r_[self.medians, np.median(values)][-2 * self.patience :]
        return Generation(points, values, gradient)

    @property
    def patience(self) -> int:
        """The generations over which progress is judged, as in the tutorial's criteria for ending."""
        return 10 + 30 * len(self.mean) // self.size

    def recent_fall(self, generations: int) -> float:
        """By how much the values of so many latest generations are below those of as many before them."""
        if len(self.medians) < 2 * generations:
            return math.inf
        earlier, later = np.split(self.medians[-2 * generations :], 2)
        return float(np.median(earlier) - np.median(later))

    def is_hopeless(self, rival: float) -> bool:
        """Whether its values have come to rest well above a rival's."""
        recent = self.medians[-self.patience // 2 :]
        return len(self.medians) >= self.patience // 2 and np.ptp(recent) < HOPELESS * (recent.min() - rival)

    def has_ended(self, least_spread: float) -> bool:
        """Whether it has shrunk to that share of its units, or its values have stopped falling."""
        has_shrunk = largest(self.spread / self.units) < least_spread
        return self.is_degenerate or has_shrunk or not self.recent_fall(self.patience) > 0

    def _gradient(self, values: Vector, normals: Matrix) -> Vector:
        """From the covariance of the values with the draws. It is only reported, and steers nothing."""
        inverse_axes = algebra.inverse(self.axes)
        if inverse_axes is None or not np.isfinite(values).all():
            return np.zeros(len(self.mean))
        return algebra.times(inverse_axes, algebra.times(normals.T, values - values.mean())) / (self.size - 1)

    def _ranking(self, values: Vector, excesses: Matrix, normals: Matrix) -> algebra.Indices:
        """Best first. A point outside the region has the value of its projection, and a penalty.

        Among equal values, and among failures, the points that are nearer to the mean come first.
        """
        finite = np.sort(values[np.isfinite(values)])
        quartile_range = finite[3 * len(finite) // 4] - finite[len(finite) // 4] if len(finite) else 0.0
        squared_excesses = np.square(excesses).mean(1)
        penalized = values + quartile_range * squared_excesses
        nearness = np.where(np.isfinite(values), squared_excesses, np.square(normals).sum(1))
        return np.lexsort((nearness, penalized))

    def _adapt(self, normals: Matrix, steps: Matrix) -> None:
        """Equations 41 to 47 of the tutorial, for draws in the order of their ranks."""
        n = len(self.mean)
        weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = _Rates.of(n, self.size)
        better = np.maximum(weights, 0)[:, None]
        mean_step = (better * steps).sum(0)
        self.mean = self.mean + self.sigma * mean_step * self.units

        self.sigma_path *= 1 - c_sigma
        self.sigma_path += math.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * (better * normals).sum(0)
        random_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))  # of a path without selection
        relative_length = norm(self.sigma_path) / random_length
        self.sigma *= algebra.exp(min(1.0, c_sigma / d_sigma * (relative_length - 1)))

        # While σ is far too small, the path would stretch the covariance in its place.
        is_sigma_settled = relative_length < 1.4 + 2 / (n + 1)
        self.covariance_path *= 1 - c_c
        self.covariance_path += is_sigma_settled * math.sqrt(c_c * (2 - c_c) * mu_eff) * mean_step
        kept = 1 - c_1 - c_mu * float(weights.sum()) + (not is_sigma_settled) * c_1 * c_c * (2 - c_c)
        step_weights = np.where(weights < 0, weights * n / np.square(normals).sum(1), weights)
        covariance = kept * algebra.product(self.factor, self.factor.T)
        covariance += c_1 * self.covariance_path[:, None] * self.covariance_path
        covariance += c_mu * algebra.product(steps.T * step_weights, steps)
        factor = algebra.cholesky(covariance)
        self.is_degenerate = factor is None
        if factor is not None:
            self.factor = factor
