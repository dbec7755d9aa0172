"""Missing values: refusing them, dropping their rows, or filling in the means of all nodes' training rows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from zoma_node.data.cells import MISSING_FAULT, NOT_FINITE_FAULT, number
from zoma_node.data.options import TableOptions
from zoma_node.data.selection import Selection
from zoma_node.data.sheet import Sheet
from zoma_node.data.table import Array, Sparse, Table

_NOTABLE_SHARE = 0.2  # of a file's rows. To drop more gets a warning


class GapCounter:
    """Counts what `problem.missing` does to a file."""

    def __init__(self) -> None:
        self.dropped_rows = 0
        self.filled_values = 0
        self._rows = 0
        self._by_column: Array = np.zeros(1, np.int64)
        self._selection: Selection | None = None

    def see(self, whole: Sheet | Table, kept: Sheet | Table) -> None:
        """Take note of a block, before and after rows are dropped from it."""
        self._rows += len(whole)
        self.dropped_rows += len(whole) - len(kept)
        self.filled_values += int(_missing_cells(kept).sum())
        if isinstance(whole, Sheet):
            self._selection = whole.selection
            self._by_column = self._by_column + _missing_cells(whole).sum(0)

    def warnings(self) -> list[str]:
        if self.dropped_rows <= _NOTABLE_SHARE * self._rows:
            return []
        share = self.dropped_rows / self._rows
        return [f"{share:.0%} of the rows are dropped for missing values. {self.remedy()}"]

    def remedy(self) -> str:
        if not self._selection:
            return "To keep them, set `problem.missing: mean`."
        worst = int(self._by_column.argmax())
        if worst == self._selection.label:
            return f"Most lack the label, in {self._selection.title(worst)}. Check `problem.label_column`."
        return (
            f"Most are in {self._selection.title(worst)}. To keep the rows, list it in "
            "`problem.drop_columns`, or set `problem.missing: mean`."
        )


def check_finite(numbers: Array, selection: Selection, first_row: int, options: TableOptions) -> None:
    """For a format that stores numbers as such, in which NaN stands for a missing value."""
    faulty = ~np.isfinite(numbers)
    if not faulty.any():
        return
    if options.allows_missing:
        faulty &= ~(np.isnan(numbers) | np.isin(numbers, _codes(options)))
    if faulty.any():
        row, column = divmod(int(faulty.argmax()), numbers.shape[1])
        value = numbers[row, column]
        complaint = MISSING_FAULT if math.isnan(value) else NOT_FINITE_FAULT
        raise selection.fault(first_row + row, column, str(value), complaint)


def with_codes_as_missing(block: Sheet | Table, options: TableOptions) -> Sheet | Table:
    """The block with NaN for each number of `problem.missing_values`, such as -999."""
    codes = _codes(options)
    if not codes:
        return block
    if isinstance(block, Sheet):
        is_numeric = np.zeros(block.selection.width, bool)
        is_numeric[[column for column in block.selection.used if column not in block.words]] = True
        is_code = np.isin(block.numbers, codes) & is_numeric
        return replace(block, numbers=np.where(is_code, np.nan, block.numbers))
    if isinstance(block.features, Sparse):
        return block
    return replace(block, features=np.where(np.isin(block.features, codes), np.nan, block.features))


def _missing_cells(block: Sheet | Table) -> Array:
    """Whether each value is missing. A sparse format has no way to say so."""
    matrix = block.numbers if isinstance(block, Sheet) else block.features
    return np.zeros((len(block), 0), bool) if isinstance(matrix, Sparse) else np.isnan(matrix)


def without_dropped_rows(block: Sheet | Table, options: TableOptions) -> Sheet | Table:
    """A row without its label is of no use, so it is dropped under `missing: mean` too."""
    is_dropped = np.zeros(len(block), bool)
    if options.missing == "drop":
        is_dropped |= _missing_cells(block).any(1)
    if isinstance(block, Sheet):
        if block.selection.label is not None:
            is_dropped |= np.isnan(block.numbers[:, block.selection.label])
    elif block.labels.dtype == np.float64:
        is_dropped |= np.isnan(block.labels)
    return block.take(np.flatnonzero(~is_dropped)) if is_dropped.any() else block


def sums_and_counts(rows: Array) -> Array:
    """The sum of each column's known values, and then the number of those, as one vector to pool."""
    is_known = ~np.isnan(rows)
    return np.concatenate([rows.sum(0, where=is_known), is_known.sum(0)])


def means_of(pooled: Array) -> Array:
    """The mean of each column, from the total of `sums_and_counts`. It is NaN if no value is known."""
    sums, counts = np.split(pooled, 2)
    return np.asarray(np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0))


def fill(rows: Array, means: Sequence[float]) -> None:
    """Put each column's mean in place of its NaN. Until the nodes have pooled `means`, use the rows' own."""
    values = np.array(means) if means else np.nan_to_num(means_of(sums_and_counts(rows)))
    np.copyto(rows, values, where=np.isnan(rows))


def _codes(options: TableOptions) -> list[float]:
    return [code for code in map(number, options.missing_values) if code is not None]
