"""A spreadsheet often ends in a row of totals, which would be read as one more row of data."""

import numpy as np

from zoma_node.data.table import Array

_LEAST_ROWS = 5  # in fewer, the last may be the sum of the others by chance
_ROUNDING = 1e-4  # a total is often written with fewer digits than it has
_SUMMED_SHARE = 0.5  # of the last row's numbers. The others may be means or counts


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
        last = self._last[columns]
        with np.errstate(all="ignore"):
            is_sum = np.isclose(self._sums_above[columns], last, rtol=_ROUNDING, atol=0)
        # A 1 below a single other 1 equals their sum too, but is no larger than it.
        totals = np.count_nonzero(is_sum & (abs(last) > self._largest_above[columns]))
        if self._rows < _LEAST_ROWS or totals < max(1, _SUMMED_SHARE * np.count_nonzero(last)):
            return []
        return ["the last row seems to hold the totals of the others, and yet it is read as data. Delete it."]
