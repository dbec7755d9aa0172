"""Centring and scaling features by statistics of rows that lie on many nodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zoma_node.data.table import Array, Sparse, Table
from zoma_node.errors import InputError

_AT_ONCE = 1 << 16  # values, so that no copy of a shard is made
_LARGEST = 1e140  # sums of squares must stay finite
_ROUNDING = 4 * np.finfo(np.float64).eps  # a deviation below this share of the mean is only rounding


class Moments(NamedTuple):
    """The count, the mean and the sum of squared deviations of one node's rows.

    Squares are taken about the mean. Taken about zero, they would round away the spread of 1e9 ± 10.
    """

    rows: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, table: Table) -> "Moments":
        values = table.features.values if isinstance(table.features, Sparse) else table.features
        largest = max(values.max(initial=0), -values.min(initial=0))
        if largest > _LARGEST:
            raise InputError(
                f"{table.path}: has a feature of size {largest:.3g}, which is too large to standardize. "
                f"Correct it, or use a unit in which it stays below {_LARGEST:g}."
            )
        # Summed about the first row, a constant feature gives exactly 0.
        first_row = table.take(np.arange(1)).dense()[0]
        mean = first_row + _sums(table, first_row, power=1) / len(table)
        return cls(len(table), mean, _sums(table, mean, power=2))


class Scaling(NamedTuple):
    """A row a becomes ((a − mean) / scale, 1). The 1 multiplies the intercept."""

    mean: Array
    scale: Array

    @classmethod
    def pooled(cls, parts: Sequence[Moments], total: Callable[[Sequence[Array]], Array]) -> "Scaling":
        """The mean and the standard deviation over all nodes. A constant feature gets the scale 1.

        `total` takes a vector for each of `parts`, and sums them with those of all other nodes. A first
        sum gives a rough mean. A second one, taken about that mean, corrects it and gives the variance.
        """
        sums = total([part.rows * np.append(part.mean, 1) for part in parts])
        rows = sums[-1]
        rough_mean = sums[:-1] / rows

        def sums_about_rough_mean(part: Moments) -> Array:
            shift = part.mean - rough_mean
            return np.concatenate([part.rows * shift, part.squares + part.rows * shift**2])

        correction, squares = np.split(total([sums_about_rough_mean(part) for part in parts]) / rows, 2)
        deviation = np.sqrt((squares - correction**2).clip(0))
        return cls(rough_mean + correction, np.where(deviation > _ROUNDING * abs(rough_mean), deviation, 1.0))

    def of_dense(self, rows: Array) -> Array:
        return np.column_stack([(rows - self.mean) / self.scale, np.ones(len(rows))])

    def of_table(self, table: Table) -> tuple[Table, Array]:
        """The scaled rows as a table, and a vector to add to each. That keeps a sparse table's zeros."""
        matrix = table.features
        width = len(self.mean)
        if not isinstance(matrix, Sparse):
            return replace(table, features=self.of_dense(matrix)), np.zeros(width + 1)
        # Features never trained on land in the last column, where the infinite scale makes them 0.
        columns = matrix.columns.clip(None, width) if table.width > width else matrix.columns
        mean = np.append(self.mean, 0)
        scale = np.append(self.scale, np.inf)
        # A feature without zeros is centred at once, since its mean may be too large to add later.
        centre = np.where(np.bincount(columns, minlength=width + 1) == len(table), mean, 0)
        values = np.empty_like(matrix.values)
        for span in _slices(len(values), _AT_ONCE):
            values[span] = (matrix.values[span] - centre[columns[span]]) / scale[columns[span]]
        offset = (centre - mean) / scale
        offset[-1] = 1
        scaled = Sparse(matrix.starts, columns, values, (len(table), width + 1))
        return replace(table, features=scaled), offset


def _sums(table: Table, centre: Array, power: int) -> Array:
    """Σ (a − centre)^power over the rows a."""
    matrix = table.features
    sums = np.zeros(table.width)
    if not isinstance(matrix, Sparse):
        for span in _slices(len(table), max(1, _AT_ONCE // table.width)):
            sums += ((matrix[span] - centre) ** power).sum(0)
        return sums
    zero_counts = np.full(table.width, len(table))
    for span in _slices(len(matrix.values), max(_AT_ONCE, table.width)):
        columns = matrix.columns[span]
        sums += np.bincount(columns, (matrix.values[span] - centre[columns]) ** power, table.width)
        zero_counts -= np.bincount(columns, minlength=table.width)
    return np.asarray(sums + zero_counts * (-centre) ** power)


def _slices(count: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, count, step)]
