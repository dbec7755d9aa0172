"""A spreadsheet often ends in a row of totals, which would be read as one more row of data."""

import numpy as np

from zoma_node.data.table import Array

_LEAST_ROWS = 5  # in fewer, the last may be the sum of the others by chance
_SUM_TOLERANCE = 1e-4  # relative, since a total is often written with fewer digits than it has
_LEAST_SHARE_OF_TOTALS = 0.5  # among the last row's nonzero numbers. The others may be means or counts


class LastRow:
    """Compares the last row so far with the rows above it. A missing value counts as 0."""

    def __init__(self, width: int) -> None:
        self._rows = 0
        self._last: Array = np.zeros(width)
        self._sums_above: Array = np.zeros(width)
        self._largest_above: Array = np.zeros(width)

    def see(self, numbers: Array) -> None:
        rows = np.vstack((self._last, np.nan_to_num(numbers)))
        above = rows[:-1]
        self._rows += len(numbers)
        self._last = rows[-1].copy()
        self._largest_above = np.maximum(self._largest_above, abs(above).max(0))
        with np.errstate(all="ignore"):  # a sum that overflows equals no total
            self._sums_above += above.sum(0)

    def warnings(self, columns: list[int]) -> list[str]:
        if not self._holds_totals(columns):
            return []
        return ["the last row seems to hold the totals of the others, and yet it is read as data. Delete it."]

    def _holds_totals(self, columns: list[int]) -> bool:
        if self._rows < _LEAST_ROWS:
            return False
        last = self._last[columns]
        with np.errstate(all="ignore"):
            is_sum = np.isclose(self._sums_above[columns], last, rtol=_SUM_TOLERANCE, atol=0)
        # A 1 below a single other 1 equals their sum too, but is no larger than it.
        is_largest = abs(last) > self._largest_above[columns]
        total_count = int(np.count_nonzero(is_sum & is_largest))
        nonzero_count = int(np.count_nonzero(last))
        return total_count > 0 and total_count >= _LEAST_SHARE_OF_TOTALS * nonzero_count
