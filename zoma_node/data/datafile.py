"""A data file of any size, of which only the rows that are asked for are held in memory.

A first pass checks and counts all rows. Each later pass keeps some. A small file is parsed only once.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from zoma_node.data.categories import Categories
from zoma_node.data.columns import Columns
from zoma_node.data.features import Features
from zoma_node.data.gaps import GapCounter, with_codes_as_missing, without_dropped_rows
from zoma_node.data.libsvm import Lines
from zoma_node.data.options import TableOptions
from zoma_node.data.reading import Piece, read_blocks
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import too_large
from zoma_node.data.table import Array, Sparse, Table, check_dense
from zoma_node.errors import InputError

_SMALL_BYTES = 12 << 20  # a file whose parsed blocks take no more than this stays in memory
_HUGE = 1e300  # a block of these still has a finite sum
_DEFAULTS = TableOptions()

_Pick = Callable[[Piece, Array], Table]  # makes a table of the given rows of a block


class DataFile:
    """A file has either `columns`, one of which holds the labels, or a format that marks the labels."""

    def __init__(self, path: Path, options: TableOptions = _DEFAULTS) -> None:
        self.path = path
        self._options = options
        self._word_columns: set[int] = set()
        self._whole_tables: dict[object, Table | None] = {}  # see `_take`
        if not self._survey():
            self._survey()
        if not self.count:
            raise self._no_rows()
        if options.names_columns and not self.columns:
            raise InputError(
                f"{path}: its format has no columns to name. Remove `problem.columns`, `drop_columns` and "
                "`category_columns`, or save the data as a table."
            )
        if self.sparse and not self.zero_based and self.width > 0:
            self.width -= 1  # the blocks have counted a feature 0
        self._stamp = _stamp(path)

    def _survey(self) -> bool:
        """The first pass. Returns False if it must be repeated, since a column's first word came late."""
        self.columns: Columns | None = None
        self.count = 0  # of rows, without those that are dropped
        self.width = 0  # the number of features, before any is encoded
        self.sparse = False
        self.zero_based = False  # whether a sparse file uses the index 0
        self.gaps = GapCounter()
        # For each block: its distinct labels, and each row's index among them.
        self._marked_labels: list[tuple[Array, Array]] = []
        self._stored_values = 0  # of a sparse file
        self._longest_row = 0  # the most values that one of its rows stores
        self._kept_blocks: list[Sheet | Table] = []  # all blocks of a small file, or none
        word_column_counts = set()
        size = 0
        for whole_block in map(_parsed, self._read()):
            block = self._without_dropped_rows(whole_block)
            if self._options.allows_missing:
                self.gaps.see(whole_block, block)
            if not len(block):
                continue
            if isinstance(block, Sheet):
                self._word_columns |= block.words.keys()
                word_column_counts.add(len(block.words))
            self._see(block)
            self._kept_blocks.append(block)
            size += block.nbytes
            if size > _SMALL_BYTES:
                self._kept_blocks.clear()
        return len(word_column_counts) <= 1

    def _no_rows(self) -> InputError:
        if self.gaps.dropped_rows:
            return InputError(f"{self.path}: every row has a missing value. {self.gaps.remedy()}")
        return InputError(f"{self.path}: has no rows of data. Is it the right file?")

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
            used = columns.selection.used
            ends = [column for column in (used[0], used[-1]) if columns.values(column)]
            label_columns = ends if label is None else [label]
            sizes[[*range(columns.selection.row_names), *label_columns]] = 0
        if not sizes.any():
            return 0.0, ""
        largest = int(sizes.argmax())
        name = columns.selection.short_title(largest) if columns else f"feature {feature_numbers[largest]}"
        return float(sizes[largest]), name

    def table(
        self,
        label: int | None,
        rows: Array | None = None,
        zero_based: bool = False,
        categories: Categories = (),
    ) -> Table:
        """The features and labels of `rows`, which are in the file's order, or else of all rows.

        `zero_based` says that another sparse file of the same data set uses the index 0, and `categories`
        are those of all its files.
        """
        columns = self.columns
        features = columns.features(columns.beside_label(label), categories) if columns else None
        self._check_room(features, rows)

        def pick(block: Piece, block_rows: Array) -> Table:
            if not isinstance(block, Sheet):
                return self._numbered(block.take(block_rows), zero_based)
            assert features is not None
            return Table(features.of(block, block_rows), block.column(label or 0)[block_rows], self.path)

        return self._take(rows, (label, zero_based, categories), pick)

    def matrix(
        self,
        rows: Array | None = None,
        highest: int = 0,
        zero_based: bool = False,
        categories: Categories = (),
    ) -> Array:
        """All the numbers of `rows` as float64, with the labels among them.

        The other arguments describe all files of one data set together: the indices of sparse ones, and the
        values of text columns.
        """
        columns = self.columns
        features = columns.features(columns.in_a_row(), categories) if columns else None
        self._check_room(features, rows)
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
                assert features is not None
                return features.of(block, block_rows)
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

        return self._take(rows, (highest, zero_based, categories), pick).dense()

    @property
    def matrix_width(self) -> int:
        return len(self.columns.in_a_row()) if self.columns else self.width + 1

    def matrix_column(self, column: int) -> Array:
        """One column of `matrix`, for all rows, where no column is encoded."""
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

    def _check_room(self, features: Features | None, rows: Array | None) -> None:
        """A short word in the file becomes many numbers in memory."""
        if features and features.one_hot:
            check_dense(self.path, (self.count if rows is None else len(rows), len(features)))

    def _read(self) -> Iterator[Piece]:
        for block in filter(len, read_blocks(self.path, self._options, frozenset(self._word_columns))):
            yield block if isinstance(block, Lines) else with_codes_as_missing(block, self._options)

    def _without_dropped_rows(self, block: Sheet | Table) -> Sheet | Table:
        return without_dropped_rows(block, self._options) if self._options.allows_missing else block

    def _see(self, block: Sheet | Table) -> None:
        """Take note of a block in the first pass."""
        if not self.count:
            self._first_block_sizes = _mean_sizes(block)
        self.count += len(block)
        if isinstance(block, Sheet):
            self.columns = self.columns or Columns(block, self._options)
            self.columns.see(block)
            self.width = len(block.selection.used) - 1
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
        for block in self._read():
            if _stamp(self.path) != self._stamp:
                break
            kept = block if isinstance(block, Lines) else self._without_dropped_rows(block)
            if len(kept):
                yield kept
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
    """The numbers of the features, and their mean absolute values. A missing value counts as 0."""
    matrix = block.numbers if isinstance(block, Sheet) else block.features
    if not isinstance(matrix, Sparse):
        return np.arange(matrix.shape[1]), np.nan_to_num(abs(matrix)).clip(0, _HUGE).mean(0)
    indices, positions = np.unique(matrix.columns, return_inverse=True)  # the width may be huge
    return indices, np.bincount(positions, abs(matrix.values).clip(0, _HUGE)) / len(block)


def _stamp(path: Path) -> tuple[int, int] | None:
    """The file's size and time of change, which show whether it was written to between two passes."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
