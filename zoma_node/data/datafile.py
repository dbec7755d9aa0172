"""A data file of any size, of which only the rows that are asked for are held in memory.

A first pass checks and counts all rows. Each later pass keeps some. A small file is parsed only once.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from zoma_node.data.columns import Columns
from zoma_node.data.libsvm import Lines
from zoma_node.data.reading import Piece, read_blocks
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import too_large
from zoma_node.data.table import Array, Sparse, Table, check_dense
from zoma_node.errors import InputError

_SMALL_BYTES = 12 << 20  # a file whose parsed blocks take no more than this stays in memory
_HUGE = 1e300  # a block of these still has a finite sum
_SHOWN_HEADING_LENGTH = 40

_Pick = Callable[[Piece, Array], Table]  # makes a table of the given rows of a block


class DataFile:
    """A file has either `columns`, one of which holds the labels, or a format that marks the labels."""

    def __init__(self, path: Path, has_header: bool | None = None) -> None:
        self.path = path
        self._has_header = has_header
        self.columns: Columns | None = None
        self.count = 0  # of rows
        self.width = 0  # the number of features
        self.sparse = False
        self.zero_based = False  # whether a sparse file uses the index 0
        # For each block: its distinct labels, and each row's index among them.
        self._marked_labels: list[tuple[Array, Array]] = []
        self._stored_values = 0  # of a sparse file
        self._longest_row = 0  # the most values that one of its rows stores
        self._whole_tables: dict[object, Table | None] = {}  # see `_take`
        self._kept_blocks: list[Sheet | Table] = []  # all blocks of a small file, or none
        size = 0
        for block in filter(len, map(_parsed, read_blocks(path, has_header))):
            self._see(block)
            self._kept_blocks.append(block)
            size += block.nbytes
            if size > _SMALL_BYTES:
                self._kept_blocks.clear()
        if not self.count:
            raise InputError(f"{path}: has no rows of data. Is it the right file?")
        if self.sparse and not self.zero_based and self.width > 0:
            self.width -= 1  # the blocks have counted a feature 0
        self._stamp = _stamp(path)

    def classes(self, label: int | None) -> tuple[float | str, ...]:
        """The labels' values in order. `label` is their column, unless the format marks them."""
        few_values = self.columns.values(label or 0) if self.columns else ()
        if few_values:
            return few_values
        distinct = np.concatenate([np.unique(block_labels) for block_labels in self.labels(label)])
        return tuple(np.unique(distinct).tolist())

    def labels(self, label: int | None) -> Iterator[Array]:
        """The labels of all rows, a block at a time."""
        if not self.columns:
            return (values[indices] for values, indices in self._marked_labels)
        return (block.column(label or 0) for block in self._blocks() if isinstance(block, Sheet))

    def check_features(self) -> None:
        if self.width < 1:
            raise InputError(f"{self.path}: has labels but no features. Check the format and the delimiter.")

    def largest_feature(self, label: int | None) -> tuple[float, str]:
        """The greatest mean size of a feature in the first block, and that feature's name."""
        columns = self.columns
        feature_numbers, sizes = self._first_block_sizes
        sizes = sizes.copy()
        if columns:
            # Until the nodes agree on the label, an end with few values may be it.
            ends = [column for column in (columns.first, columns.width - 1) if columns.values(column)]
            label_columns = ends if label is None else [label]
            sizes[[*range(columns.first), *label_columns]] = 0
        if not sizes.any():
            return 0.0, ""
        largest = int(sizes.argmax())
        if not columns:
            name = f"feature {feature_numbers[largest]}"
        elif columns.heading(largest):
            name = repr(columns.heading(largest)[:_SHOWN_HEADING_LENGTH])
        else:
            name = f"column {feature_numbers[largest]}"
        return float(sizes[largest]), name

    def table(self, label: int | None, rows: Array | None = None, zero_based: bool = False) -> Table:
        """The features and labels of `rows`, which are in the file's order, or else of all rows.

        `zero_based` says that another sparse file of the same data set uses the index 0.
        """
        features = np.array(self.columns.features(label or 0) if self.columns else [], np.intp)

        def pick(block: Piece, block_rows: Array) -> Table:
            if not isinstance(block, Sheet):
                return self._numbered(block.take(block_rows), zero_based)
            return Table(
                block.numbers[block_rows][:, features], block.column(label or 0)[block_rows], self.path
            )

        return self._take(rows, (label, zero_based), pick)

    def matrix(self, rows: Array | None = None, highest: int = 0, zero_based: bool = False) -> Array:
        """All the numbers of `rows` as float64, with the columns in the file's order.

        `highest` and `zero_based` describe the indices of all the sparse files of one data set together.
        """
        kept = np.array(self.columns.in_a_row() if self.columns else [], np.intp)
        if self._marked_labels and next(self.labels(None)).dtype != np.float64:
            raise InputError(
                f"{self.path}: the labels are text, and a row holds only numbers. Number the classes."
            )
        starts_at_zero = zero_based or self.zero_based
        highest_here = self.width - 1 if self.zero_based else self.width
        width = max(highest_here, highest) + int(starts_at_zero)
        if self.sparse:
            check_dense(self.path, (self.count if rows is None else len(rows), width))

        def numbers_of(block: Piece, block_rows: Array) -> Array:
            if isinstance(block, Sheet):
                return block.numbers[block_rows][:, kept]
            part = block.take(block_rows)
            if not isinstance(part.features, Sparse):
                return np.column_stack((part.features, part.labels))
            # The label comes first, so the first feature goes to column 1.
            columns = part.features.columns + int(starts_at_zero)
            shifted = replace(part.features, columns=columns, shape=(len(block_rows), 1 + width))
            numbers = replace(part, features=shifted).dense()
            numbers[:, 0] = part.labels
            return numbers

        def pick(block: Piece, block_rows: Array) -> Table:
            no_labels = np.zeros(len(block_rows), bool)
            return Table(numbers_of(block, block_rows), no_labels, self.path)

        return self._take(rows, (highest, zero_based), pick).dense()

    @property
    def matrix_width(self) -> int:
        return len(self.columns.in_a_row()) if self.columns else self.width + 1

    def matrix_column(self, column: int) -> Array:
        """One column of `matrix`, for all rows."""
        column %= self.matrix_width
        if self.columns:
            return np.concatenate([*self.labels(self.columns.in_a_row()[column])])
        label_column = 0 if self.sparse else self.width
        if column == label_column:
            return np.concatenate([*self.labels(None)])
        feature = column - 1 if self.sparse else column
        unit = np.arange(self.width) == feature
        tables = (block for block in map(_parsed, self._blocks()) if isinstance(block, Table))
        return np.concatenate([self._numbered(table).times(unit) for table in tables])

    def _see(self, block: Sheet | Table) -> None:
        """Take note of a block in the first pass."""
        if not self.count:
            self._first_block_sizes = _mean_sizes(block)
        self.count += len(block)
        if isinstance(block, Sheet):
            self.columns = self.columns or Columns(self.path, block)
            self.columns.see(block)
            self.width = self.columns.width - self.columns.first - 1
            return
        self.width = max(self.width, block.width)
        values, indices = np.unique(block.labels, return_inverse=True)
        self._marked_labels.append((values, indices.astype(np.min_scalar_type(len(values)))))
        matrix = block.features
        if isinstance(matrix, Sparse):
            self.sparse = True
            self.zero_based = self.zero_based or not matrix.columns.all()
            self._stored_values += len(matrix.values)
            self._longest_row = max(self._longest_row, int(np.diff(matrix.starts).max()))

    def _numbered(self, block: Table, zero_based: bool = False) -> Table:
        """The block with its features numbered from 0.

        A sparse block has the indices as written. Only the whole data set tells where they start.
        """
        matrix = block.features
        if not isinstance(matrix, Sparse):
            return block
        first_index = 0 if zero_based or self.zero_based else 1
        lacks_feature_zero = zero_based and not self.zero_based
        width = self.width + 1 if lacks_feature_zero else self.width
        features = replace(matrix, columns=matrix.columns - first_index, shape=(len(block), width))
        return Table(features, block.labels, self.path)

    def _blocks(self) -> Iterator[Piece]:
        if self._kept_blocks:
            yield from self._kept_blocks
            return
        for block in filter(len, read_blocks(self.path, self._has_header)):
            if _stamp(self.path) != self._stamp:
                break
            yield block
        if _stamp(self.path) != self._stamp:
            raise InputError(f"{self.path}: changed while it was being read. Start again once it is written.")

    def _take(self, rows: Array | None, form: object, pick: _Pick) -> Table:
        """The table that `pick` makes of `rows`. `form` is equal for picks that make the same tables.

        A node asks once, and only its rows are held. A caller that asks again wants many shards, so one
        more pass reads the whole table, and all further shards are cut from that.
        """
        try:
            if rows is None or form not in self._whole_tables:
                self._whole_tables.setdefault(form, None)
                return self._gather(rows, pick)
            whole = self._whole_tables[form] or self._gather(None, pick)
            self._whole_tables[form] = whole
            return whole.take(rows)
        except MemoryError:
            raise too_large(self.path) from None

    def _parts(self, rows: Array | None, pick: _Pick) -> Iterator[Table]:
        start = 0
        for block in self._blocks():
            stop = start + len(block)
            if rows is None:
                yield pick(_parsed(block), np.arange(len(block)))
            else:
                low, high = rows.searchsorted((start, stop))
                yield pick(block, rows[low:high] - start)
            start = stop

    def _gather(self, rows: Array | None, pick: _Pick) -> Table:
        count = self.count if rows is None else len(rows)
        most_stored = min(self._stored_values, count * self._longest_row)
        return Table.joined(self._parts(rows, pick), count, most_stored)


def _parsed(block: Piece) -> Sheet | Table:
    return block.table() if isinstance(block, Lines) else block


def _mean_sizes(block: Sheet | Table) -> tuple[Array, Array]:
    """The columns, numbered as a person would, and their mean absolute values."""
    matrix = block.numbers if isinstance(block, Sheet) else block.features
    if not isinstance(matrix, Sparse):
        return np.arange(matrix.shape[1]) + 1, abs(matrix).clip(0, _HUGE).mean(0)
    indices, positions = np.unique(matrix.columns, return_inverse=True)  # the width may be huge
    return indices, np.bincount(positions, abs(matrix.values).clip(0, _HUGE)) / len(block)


def _stamp(path: Path) -> tuple[int, int] | None:
    """The file's size and time of change, which show whether it was written to between two passes."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
