"""Evaluations of the objective outside the paper's rounds, by which a run tunes its steps or searches.

A trial may fail without stopping the run. The caller tells whether the fault lies with the point or lasts.
Values have the sign and the weight with which the method minimises them.
"""

import math
from collections.abc import Callable

from zoma_node.method.arrays import Array
from zoma_node.method.draws import Draws
from zoma_node.method.oracle import Oracle
from zoma_node.method.oracle_log import Returned, all_finite
from zoma_node.method.probing import Probing

Outcome = float | BaseException
"""A finite value, or the error that came in its place."""


class Trials:
    def __init__(self, oracle: Oracle, draws: Draws, probing: Probing) -> None:
        self._oracle = oracle
        self._draws = draws
        self._probing = probing
        self.calls = 0
        """The oracle calls of all trials so far."""
        self.noise = 0.0
        """The greatest that `note_noise` was told, without the node's weight."""

    def note_noise(self, noise: float) -> None:
        """Values for one point and sample have been found to scatter by so much."""
        self.noise = max(self.noise, noise / self._probing.weight)

    def samples(self, key: int, count: int) -> Array:
        """The samples that `key` stands for. They are independent of those of the rounds."""
        return self._oracle.checked_samples(self._draws.stream("tuning", key), count)

    def outcomes(self, points: Array, samples: Array) -> list[Outcome]:
        """For each row of points, on the sample in the same row."""
        oracle = self._oracle
        points = self._probing.inside(points)
        asked_before = oracle.oracle_log.values_asked
        outcomes = oracle.values_or_errors(points[:, : oracle.dim_x], points[:, oracle.dim_x :], samples)
        self.calls += oracle.oracle_log.values_asked - asked_before
        return [self._probing.factor * value if isinstance(value, float) else value for value in outcomes]

    def value(self, z: Array, key: int) -> float:
        """Q at z, on the sample that `key` stands for, or NaN if that fails."""
        oracle = self._oracle
        point = self._probing.inside(z[None])
        x, y = point[:, : oracle.dim_x], point[:, oracle.dim_x :]
        return self.try_value(lambda: oracle.evaluate(x, y, self.samples(key, 1)))

    def try_value(self, evaluate: Callable[[], Array]) -> float:
        """The one value that `evaluate` gives, or NaN if it fails."""
        value = self._attempt(lambda: float(evaluate()[0]), calls=1)
        self._oracle.oracle_log.discard_unchecked()  # the value is here, and shows by itself if it is finite
        return self._probing.factor * value if value is not None and math.isfinite(value) else math.nan

    def try_estimate(self, estimate: Callable[[], Array], calls: int) -> Array | None:
        """The vector that `estimate` gives in so many oracle calls, or None if it fails."""
        vector = self._attempt(estimate, calls)
        unchecked = self._oracle.oracle_log.take_unchecked()
        arrays = self._oracle.arrays
        if vector is None or (unchecked and not arrays.get(all_finite(unchecked, arrays))):
            return None
        return vector

    def _attempt(self, compute: Callable[[], Returned], calls: int) -> Returned | None:
        log = self._oracle.oracle_log
        asked_before = log.values_asked
        try:
            return compute()
        except (Exception, SystemExit):
            calls = log.values_asked - asked_before or calls
            return None
        finally:
            self.calls += calls
