"""Evaluations of the objective outside the rounds, by which a run tunes its steps and checks for noise.

A trial may fail without stopping the run. The rounds themselves will meet any fault that lasts, and say
what it is.
"""

import math
from collections.abc import Callable

from zoma_node.method.arrays import Array
from zoma_node.method.draws import Draws
from zoma_node.method.oracle import Oracle
from zoma_node.method.oracle_log import Returned, all_finite


class Trials:
    def __init__(self, oracle: Oracle, draws: Draws) -> None:
        self._oracle = oracle
        self._draws = draws
        self.calls = 0
        """The oracle calls of all trials so far."""

    def samples(self, key: int, count: int) -> Array:
        """The samples that `key` stands for. They are independent of those of the rounds."""
        return self._oracle.checked_samples(self._draws.stream("tuning", key), count)

    def value(self, z: Array, key: int) -> float:
        """Q at z, on the sample that `key` stands for, or NaN if that fails."""
        oracle = self._oracle
        x, y = z[None, : oracle.dim_x], z[None, oracle.dim_x :]
        return self.try_value(lambda: oracle.evaluate(x, y, self.samples(key, 1)))

    def try_value(self, evaluate: Callable[[], Array]) -> float:
        """The one value that `evaluate` gives, or NaN if it fails."""
        value = self._attempt(lambda: float(evaluate()[0]), calls=1)
        self._oracle.oracle_log.discard_unchecked()  # the value is here, and shows by itself if it is finite
        return value if value is not None and math.isfinite(value) else math.nan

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
