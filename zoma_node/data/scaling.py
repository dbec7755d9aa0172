"""Centring and scaling features by statistics of rows that lie on many nodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zoma_node.data.table import Array, Sparse, Table
from zoma_node.errors import InputError

_AT_ONCE = 1 << 16  # values, so that no copy of a shard is made
_LARGEST = 1e140  # sums of squares must stay finite
_ROUNDING = 4 * np.finfo(np.float64).eps


class Moments(NamedTuple):
    """Of one node's rows. Squares are taken about the mean, or nothing of 1e9 ± 10 would be left."""

    rows: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, table: Table) -> "Moments":
        values = table.features.values if isinstance(table.features, Sparse) else table.features
        if (largest := max(values.max(initial=0), -values.min(initial=0))) > _LARGEST:
            raise InputError(
                f"{table.path}: has a feature of size {largest:.3g}, which is too large to standardize. "
                f"Correct it, or use a unit in which it stays below {_LARGEST:g}."
            )
        first = table.take(np.arange(1)).dense()[0]  # about which a constant feature sums to exactly 0
        mean = first + _sums(table, first, 1) / len(table)
        return cls(len(table), mean, _sums(table, mean, 2))


class Scaling(NamedTuple):
    """A row a becomes ((a − mean) / scale, 1). The 1 multiplies the intercept."""

    mean: Array
    scale: Array

    @classmethod
    def pooled(cls, parts: Sequence[Moments], total: Callable[[Sequence[Array]], Array]) -> "Scaling":
        """`total` sums a vector of each of `parts` with those of all other nodes."""
        sums = total([part.rows * np.append(part.mean, 1) for part in parts])
        rows, rough = sums[-1], sums[:-1] / sums[-1]

        def about_rough(part: Moments) -> Array:
            away = part.mean - rough
            return np.concatenate([part.rows * away, part.squares + part.rows * away**2])

        error, squares = np.split(total([*map(about_rough, parts)]) / rows, 2)
        deviation = np.sqrt((squares - error**2).clip(0))
        return cls(rough + error, np.where(deviation > _ROUNDING * abs(rough), deviation, 1.0))

    def of_dense(self, rows: Array) -> Array:
        return np.column_stack([(rows - self.mean) / self.scale, np.ones(len(rows))])

    def of_table(self, table: Table) -> tuple[Table, Array]:
        """The scaled rows as a table, and a vector to add to each. That keeps a sparse table's zeros."""
        matrix, width = table.features, len(self.mean)
        if not isinstance(matrix, Sparse):
            return replace(table, features=self.of_dense(matrix)), np.zeros(width + 1)
        # Features never trained on land in the last column, where the infinite scale makes them 0.
        columns = matrix.columns.clip(None, width) if table.width > width else matrix.columns
        mean, scale = np.append(self.mean, 0), np.append(self.scale, np.inf)
        # A feature without zeros is centred at once, since its mean may be too large to add later.
        centre = np.where(np.bincount(columns, minlength=width + 1) == len(table), mean, 0)
        values = np.empty_like(matrix.values)
        for some in _slices(len(values), _AT_ONCE):
            values[some] = (matrix.values[some] - centre[columns[some]]) / scale[columns[some]]
        offset = (centre - mean) / scale
        offset[-1] = 1
        return replace(
            table, features=Sparse(matrix.starts, columns, values, (len(table), width + 1))
        ), offset


def _sums(table: Table, centre: Array, power: int) -> Array:
    """Σ (a − centre)^power over the rows a."""
    matrix, sums = table.features, np.zeros(table.width)
    if not isinstance(matrix, Sparse):
        for some in _slices(len(table), max(1, _AT_ONCE // table.width)):
            sums += ((matrix[some] - centre) ** power).sum(0)
        return sums
    zeros = np.full(table.width, len(table))
    for some in _slices(len(matrix.values), max(_AT_ONCE, table.width)):
        columns = matrix.columns[some]
        sums += np.bincount(columns, (matrix.values[some] - centre[columns]) ** power, table.width)
        zeros -= np.bincount(columns, minlength=table.width)
    return np.asarray(sums + zeros * (-centre) ** power)


def _slices(count: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, count, step)]
