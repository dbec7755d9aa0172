"""`directions: low-rank`: signs whose part in each weight matrix has rank one.

That part is the outer product a·bᵀ of two vectors of signs, and all other entries are plain signs. The
entries are still uncorrelated, so estimates have the same mean as along plain signs. But a direction is
drawn and held as rows + columns numbers for a matrix, and n directions are added to it by one product,
Aᵀ·diag(factors)·B (Sarkar et al., "Evolution Strategies at the Hyperscale", arXiv 2511.16652).

A direction's codes follow the order of z: a and then b for a matrix, and the signs themselves elsewhere.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.direction_kinds import Signs
from zoma_node.method.draws import Stream, ceil_divide, signs_of
from zoma_node.method.pieces import pieces


class Matrix(NamedTuple):
    """A matrix whose entries lie in x row by row, from the index `start` on."""

    start: int
    rows: int
    columns: int

    @property
    def stop(self) -> int:
        return self.start + self.rows * self.columns


class _Stretch(NamedTuple):
    """Consecutive entries of z: those of one matrix, or those between two."""

    span: slice
    first_sign: int  # among a direction's codes
    matrix: Matrix | None


class LowRank(Signs):
    def __init__(self, matrices: Sequence[Matrix], dimension: int) -> None:
        """The matrices are in the order of z, which has `dimension` entries."""
        self._stretches: list[_Stretch] = []
        self._sign_count = 0
        covered = 0
        for matrix in matrices:
            self._add_stretch(slice(covered, matrix.start), None)
            self._add_stretch(slice(matrix.start, matrix.stop), matrix)
            covered = matrix.stop
        self._add_stretch(slice(covered, dimension), None)
        self._starts = [stretch.span.start for stretch in self._stretches]

    def draw(self, stream: Stream, count: int, dimension: int) -> HostArray:
        return stream.sign_codes(count, self._sign_count)

    def held_bytes(self, dimension: int, arrays: Arrays) -> int:
        return self._sign_count * arrays.host_dtype.itemsize

    def placed(self, codes: HostArray, arrays: Arrays) -> Array:
        """The signs are few, so they are written out at once."""
        return signs_of(arrays.put_codes(codes), slice(0, self._sign_count), arrays)

    def factors(self, codes: Array, start: int) -> tuple[Array, Array] | None:
        """A and B, with a row for each direction, if a matrix begins at that index of z."""
        stretch = self._stretches[bisect.bisect_right(self._starts, start) - 1]
        if stretch.matrix is None or stretch.matrix.start != start:
            return None
        return _factors(codes, stretch.first_sign, stretch.matrix)

    def entries(self, codes: Array, span: slice, arrays: Arrays) -> Array:
        parts = [_entries(codes, stretch, within) for stretch, within in self._overlaps(span)]
        return parts[0] if len(parts) == 1 else arrays.xp.concatenate(parts, 1)

    def add_to(self, vector: Array, span: slice, codes: Array, factors: HostArray, arrays: Arrays) -> None:
        """The span is a block of z, so it cuts no matrix."""
        weights = arrays.put(_on_common_grid(factors, arrays.eps))
        for stretch, within in self._overlaps(span):
            target = vector[stretch.span][within]
            if stretch.matrix is None:
                target += weights @ codes[:, stretch.first_sign :][:, within]
                continue
            left, right = _factors(codes, stretch.first_sign, stretch.matrix)
            weighted = (left * weights[:, None]).T
            weight_matrix = target.reshape((stretch.matrix.rows, stretch.matrix.columns))
            # The product is made a few rows at a time, so that it needs no memory of the matrix's size.
            for rows in pieces(slice(0, len(weighted)), max(1, arrays.piece // stretch.matrix.columns)):
                target = weight_matrix[rows]
                target += weighted[rows] @ right

    def _add_stretch(self, span: slice, matrix: Matrix | None) -> None:
        if span.stop > span.start:
            self._stretches.append(_Stretch(span, self._sign_count, matrix))
            self._sign_count += matrix.rows + matrix.columns if matrix else span.stop - span.start

    def _overlaps(self, span: slice) -> Iterator[tuple[_Stretch, slice]]:
        """The stretches that the span meets, each with its part of the span, counted from its own start."""
        first = bisect.bisect_right(self._starts, span.start) - 1
        for stretch in self._stretches[first : bisect.bisect_left(self._starts, span.stop)]:
            start = stretch.span.start
            yield stretch, slice(max(span.start, start) - start, min(span.stop, stretch.span.stop) - start)


def _factors(codes: Array, first_sign: int, matrix: Matrix) -> tuple[Array, Array]:
    middle = first_sign + matrix.rows
    return codes[:, first_sign:middle], codes[:, middle : middle + matrix.columns]


def _entries(codes: Array, stretch: _Stretch, within: slice) -> Array:
    if stretch.matrix is None:
        return codes[:, stretch.first_sign :][:, within] * 1
    left, right = _factors(codes, stretch.first_sign, stretch.matrix)
    first_row, skipped = divmod(within.start, stretch.matrix.columns)
    rows = slice(first_row, ceil_divide(within.stop, stretch.matrix.columns))
    whole_rows = (left[:, rows, None] * right[:, None, :]).reshape((len(codes), -1))
    return whole_rows[:, skipped : skipped + within.stop - within.start]


def _on_common_grid(factors: HostArray, eps: float) -> HostArray:
    """The factors as multiples of one power of two, so that their sums with any signs need no rounding.

    Hosts add up a product's terms in different orders. With exact sums, they all get the same bits. The
    factors change by about as much as a rounding of their sum would.
    """
    _, exponent = math.frexp(float(np.abs(factors).sum(dtype=float)))
    grid = math.ldexp(eps, exponent)
    return np.asarray(np.round(factors.astype(float) / grid) * grid) if grid else factors * 0
