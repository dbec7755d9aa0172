"""Labelled rows, dense or sparse."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zoma_node import limits
from zoma_node.errors import InputError
from zoma_node.wording import abridged

Array = NDArray[Any]

_LISTED_LABELS = 8  # in a message
_SHOWN_LABEL_LENGTH = 40


@dataclass(frozen=True, eq=False)
class Sparse:
    """Compressed rows: row i has `values[starts[i]:starts[i + 1]]`, in increasing `columns`."""

    starts: NDArray[np.intp]  # as wide as an address: 32-bit NumPy takes no wider counts
    columns: NDArray[np.int32]
    values: NDArray[np.float64]
    shape: tuple[int, int]

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    def spread(self, per_row: Array) -> Array:
        """Each row's item, repeated for every value that the row stores."""
        return np.repeat(per_row, np.diff(self.starts))

    def take(self, rows: Array) -> "Sparse":
        begins = self.starts[:-1][rows]
        counts = self.starts[1:][rows] - begins
        starts = np.concatenate(([0], np.cumsum(counts)))
        entries = np.repeat(begins - starts[:-1], counts)
        entries += np.arange(len(entries))
        return Sparse(starts, self.columns[entries], self.values[entries], (len(counts), self.shape[1]))


@dataclass(frozen=True, eq=False)
class Table:
    """A matrix of features, with a label for each row: all numbers (float64) or all text."""

    features: Array | Sparse
    labels: Array
    path: Path

    @classmethod
    def joined(cls, parts: Iterable["Table"], count: int, most_stored: int) -> "Table":
        """The parts' `count` rows in one table. They are copied as they come, so that none is held twice.

        `most_stored` bounds the number of values in sparse parts.
        """
        parts = iter(parts)
        first = next(parts)
        whole: Array | Sparse
        if isinstance(first.features, Sparse):
            whole = Sparse(
                starts=np.zeros(count + 1, np.intp),
                columns=np.empty(most_stored, np.int32),  # unused pages cost no memory
                values=np.empty(most_stored),
                shape=(count, first.width),
            )
        else:
            whole = np.empty((count, first.width))
        labels = []
        row = 0
        stored = 0
        for part in itertools.chain([first], parts):
            labels.append(part.labels)
            if isinstance(whole, Sparse) and isinstance(part.features, Sparse):
                end = stored + len(part.features.values)
                whole.starts[row : row + len(part) + 1] = stored + part.features.starts
                whole.columns[stored:end] = part.features.columns
                whole.values[stored:end] = part.features.values
                stored = end
            elif isinstance(whole, np.ndarray) and isinstance(part.features, np.ndarray):
                whole[row : row + len(part)] = part.features
            row += len(part)
        if isinstance(whole, Sparse):
            whole = replace(whole, columns=whole.columns[:stored], values=whole.values[:stored])
        return replace(first, features=whole, labels=np.concatenate(labels))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def width(self) -> int:
        return int(self.features.shape[1])

    @property
    def nbytes(self) -> int:
        return self.features.nbytes + self.labels.nbytes

    def take(self, rows: Array) -> "Table":
        features = self.features.take(rows) if isinstance(self.features, Sparse) else self.features[rows]
        return replace(self, features=features, labels=self.labels[rows])

    def widened(self, width: int) -> "Table":
        """The table with `width` features. A sparse file cannot show last features that never occur."""
        if width == self.width:
            return self
        if width < self.width or not isinstance(self.features, Sparse):
            raise InputError(
                f"{self.path}: has {self.width:,} features, but the other data has {width:,}. "
                "Give every file the same columns."
            )
        return replace(self, features=replace(self.features, shape=(len(self), width)))

    def dense(self) -> Array:
        matrix = self.features
        if not isinstance(matrix, Sparse):
            return matrix
        check_dense(self.path, matrix.shape)
        dense = np.zeros(matrix.shape)
        dense[matrix.spread(np.arange(len(self))), matrix.columns] = matrix.values
        return dense

    def times(self, x: Array) -> Array:
        """A x, for a vector with an item for each feature."""
        matrix = self.features
        if not isinstance(matrix, Sparse):
            return np.asarray(matrix @ x)
        terms = np.asarray(x, np.float64)[matrix.columns]
        terms *= matrix.values
        filled = np.flatnonzero(np.diff(matrix.starts))  # reduceat cannot sum an empty row
        sums = np.zeros(len(self))
        sums[filled] = np.add.reduceat(terms, matrix.starts[filled])
        return sums

    def transposed_times(self, r: Array) -> Array:
        """Aᵀ r, for a vector with an item for each row."""
        matrix = self.features
        if not isinstance(matrix, Sparse):
            return np.asarray(r @ matrix)
        terms = matrix.spread(np.asarray(r, np.float64))
        terms *= matrix.values
        return np.asarray(np.bincount(matrix.columns, terms, self.width), np.float64)


def check_dense(path: Path, shape: tuple[int, int]) -> None:
    if shape[0] * shape[1] * np.dtype(np.float64).itemsize > limits.DATA_BYTES:
        raise InputError(
            f"{path}: {shape[0]:,} rows of {shape[1]:,} features are too many to hold with "
            f"their zeros (the limit is {limits.DATA_BYTES:,} bytes). Use fewer rows or features."
        )


def check_two(path: Path, classes: Sequence[float | str], remark: str = "") -> None:
    if len(classes) != 2:
        choice = (
            " To learn one class against the others, set `problem.positive_class`." if classes[2:] else ""
        )
        raise InputError(
            f"{path}: the labels must take two values, but take {len(classes):,}: {listed_labels(classes)}. "
            f"Correct them, or name the right column with `problem.label_column`.{choice}{remark}"
        )


def signs(table: Table, classes: Sequence[float | str]) -> NDArray[np.float64]:
    """The labels as -1 and +1. `classes` is sorted and covers all nodes, so that they agree on +1."""
    check_two(table.path, classes)
    unknown = [label for label in np.unique(table.labels).tolist() if label not in classes]
    if unknown:
        raise InputError(
            f"{table.path}: has the label {listed_labels(unknown)}, but the two classes are "
            f"{listed_labels(classes)}. Spell them alike in every file, or set `problem.positive_class`."
        )
    return np.where(table.labels == classes[1], 1.0, -1.0)


def listed_labels(labels: Sequence[float | str]) -> str:
    # A column of measurements may have millions of values. One beyond those listed shows that more follow.
    shown = [
        repr(label[:_SHOWN_LABEL_LENGTH]) if isinstance(label, str) else f"{label:.15g}"
        for label in labels[: _LISTED_LABELS + 1]
    ]
    return abridged(shown, _LISTED_LABELS)
