"""A sparse matrix on a node's device, from which a few rows at a time are read as dense ones."""

import numpy as np

from zoma_node.data.table import Sparse
from zoma_node.method.arrays import Array, Arrays, HostArray


class SparseRows:
    """`rows[numbers]` gives those rows with their zeros, as it would for a dense matrix."""

    def __init__(
        self, matrix: Sparse, arrays: Arrays, offset: HostArray | None, offset_factors: Array
    ) -> None:
        """Row i is that of `matrix`, plus `offset_factors[i] * offset` if there is an offset.

        The offset lets features be centred without filling in the matrix's zeros.
        """
        self._arrays = arrays
        self._width = matrix.shape[1]
        self._offset = None if offset is None else arrays.put(offset)
        self._offset_factors = offset_factors
        # Row i stores the entries from starts[i] up to starts[i + 1], each with a column and a value.
        self._starts = arrays.put_exact(matrix.starts)
        self._columns = arrays.put_exact(matrix.columns)
        self._values = arrays.put(matrix.values)
        longest_row = int(np.diff(matrix.starts).max())
        self._positions_in_row = arrays.arange(longest_row)

    def __getitem__(self, rows: Array) -> Array:
        is_one_on_host = len(rows) == 1 and self._arrays.is_host
        dense = self._one_row(rows[0].tolist()) if is_one_on_host else self._padded_rows(rows)
        if self._offset is not None:
            dense += self._offset_factors[rows][:, None] * self._offset
        return dense

    def _one_row(self, row: int) -> Array:
        """The usual case, which slices make quicker. It returns a matrix of one row."""
        entries = slice(*self._starts[row : row + 2].tolist())
        dense = self._arrays.zeros(self._width)
        dense[self._columns[entries]] = self._values[entries]
        return dense[None]

    def _padded_rows(self, rows: Array) -> Array:
        """Every row is read as if it stored as many values as the longest.

        So no shape depends on which rows are asked for, and an accelerator need not be waited for.
        """
        arrays = self._arrays
        entries = self._starts[rows][:, None] + self._positions_in_row
        is_in_row = entries < self._starts[rows + 1][:, None]
        # Positions beyond a row's end read entry 0, and write it to a spare last column that is cut off.
        entries *= is_in_row
        columns = arrays.xp.where(is_in_row, self._columns[entries], self._width)
        dense = arrays.zeros(len(rows), self._width + 1)
        dense[arrays.arange(len(rows))[:, None], columns] = self._values[entries]
        return dense[:, :-1]
