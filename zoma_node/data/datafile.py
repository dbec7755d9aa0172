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

_SMALL_BYTES = 12 << 20
_HUGE = 1e300  # a block of these still has a finite sum

_Pick = Callable[[Piece, Array], Table]  # some rows of a block


class DataFile:
    def __init__(self, path: Path, has_header: bool | None = None) -> None:
        self.path, self._has_header = path, has_header
        self.columns: Columns | None = None  # unless the format marks the labels
        self.count = self.width = 0  # of rows, and of features
        self.sparse = self.zero_based = False
        self._marked: list[tuple[Array, Array]] = []  # such labels, by block: values, and which each row has
        self._stored = self._longest = 0  # values of a sparse file, and of its longest row
        self._wholes: dict[object, Table | None] = {}
        self._kept: list[Sheet | Table] = []
        size = 0
        for block in filter(len, map(_parsed, read_blocks(path, has_header))):
            self._see(block)
            self._kept.append(block)
            if (size := size + block.nbytes) > _SMALL_BYTES:
                self._kept.clear()
        if not self.count:
            raise InputError(f"{path}: has no rows of data. Is it the right file?")
        self.width -= self.sparse and not self.zero_based and self.width > 0
        self._stamp = _stamp(path)

    def classes(self, label: int | None) -> tuple[float | str, ...]:
        """The labels' values in order. `label` is their column, unless the format marks them."""
        if self.columns and (few := self.columns.values(label or 0)):
            return few
        return tuple(np.unique(np.concatenate([np.unique(some) for some in self.labels(label)])).tolist())

    def labels(self, label: int | None) -> Iterator[Array]:
        if not self.columns:
            return (values[which] for values, which in self._marked)
        return (block.column(label or 0) for block in self._blocks() if isinstance(block, Sheet))

    def check_features(self) -> None:
        if self.width < 1:
            raise InputError(f"{self.path}: has labels but no features. Check the format and the delimiter.")

    def largest_feature(self, label: int | None) -> tuple[float, str]:
        """The greatest mean size of a feature in the first block, and that feature's name."""
        columns, indices, sizes = self.columns, self._sizes[0], self._sizes[1].copy()
        if columns:  # until the nodes agree on the label, an end with few values may be it
            ends = [at for at in (columns.first, columns.width - 1) if columns.values(at)]
            sizes[[*range(columns.first), *(ends if label is None else [label])]] = 0
        if not sizes.any():
            return 0.0, ""
        at = int(sizes.argmax())
        heading = columns.heading(at)[:40] if columns else ""
        name = repr(heading) if heading else f"{'column' if columns else 'feature'} {indices[at]}"
        return float(sizes[at]), name

    def table(self, label: int | None, rows: Array | None = None, zero_based: bool = False) -> Table:
        """Features and labels of `rows`, which are in the file's order, or of all. See `matrix` too."""
        features = np.array(self.columns.features(label or 0) if self.columns else [], np.intp)

        def pick(block: Piece, own: Array) -> Table:
            if not isinstance(block, Sheet):
                return self._numbered(block.take(own), zero_based)
            return Table(block.numbers[own][:, features], block.column(label or 0)[own], self.path)

        return self._take(rows, (label, zero_based), pick)

    def matrix(self, rows: Array | None = None, highest: int = 0, zero_based: bool = False) -> Array:
        """All the numbers of `rows` as float64, with the columns in the file's order.

        `highest` and `zero_based` describe the indices of all the sparse files of one data set together.
        """
        kept = np.array(self.columns.in_a_row() if self.columns else [], np.intp)
        if self._marked and self._marked[0][0].dtype != np.float64:
            raise InputError(
                f"{self.path}: the labels are text, and a row holds only numbers. Number the classes."
            )
        width = max(self.width - self.zero_based, highest) + (zero_based or self.zero_based)
        if self.sparse:
            check_dense(self.path, (self.count if rows is None else len(rows), width))

        def pick(block: Piece, own: Array) -> Table:
            if isinstance(block, Sheet):
                numbers = block.numbers[own][:, kept]
            elif isinstance((part := block.take(own)).features, Sparse):
                columns = part.features.columns + (zero_based or self.zero_based)  # the label comes first
                spread = replace(part.features, columns=columns, shape=(len(own), 1 + width))
                numbers = replace(part, features=spread).dense()
                numbers[:, 0] = part.labels
            else:
                numbers = np.column_stack((part.features, part.labels))
            return Table(numbers, np.zeros(len(own), bool), self.path)

        return self._take(rows, (highest, zero_based), pick).dense()

    @property
    def matrix_width(self) -> int:
        return len(self.columns.in_a_row()) if self.columns else self.width + 1

    def matrix_column(self, column: int) -> Array:
        column %= self.matrix_width
        if self.columns:
            return np.concatenate([*self.labels(self.columns.in_a_row()[column])])
        if column == (0 if self.sparse else self.width):
            return np.concatenate([*self.labels(None)])
        unit = np.arange(self.width) == column - self.sparse
        tables = (block for block in map(_parsed, self._blocks()) if isinstance(block, Table))
        return np.concatenate([self._numbered(table).times(unit) for table in tables])

    def _see(self, block: Sheet | Table) -> None:
        if not self.count:
            self._sizes = _mean_sizes(block)
        self.count += len(block)
        if isinstance(block, Sheet):
            self.columns = self.columns or Columns(self.path, block)
            self.columns.see(block)
            self.width = self.columns.width - self.columns.first - 1
            return
        self.width = max(self.width, block.width)
        values, which = np.unique(block.labels, return_inverse=True)
        self._marked.append((values, which.astype(np.min_scalar_type(len(values)))))
        if isinstance(matrix := block.features, Sparse):
            self.sparse, self.zero_based = True, self.zero_based or not matrix.columns.all()
            self._stored += len(matrix.values)
            self._longest = max(self._longest, int(np.diff(matrix.starts).max()))

    def _numbered(self, block: Table, zero_based: bool = False) -> Table:
        """A sparse block has the indices as written. Only the whole data set tells where they start."""
        if not isinstance(matrix := block.features, Sparse):
            return block
        columns = matrix.columns - (not (zero_based or self.zero_based))
        shape = len(block), self.width + (zero_based and not self.zero_based)
        return Table(replace(matrix, columns=columns, shape=shape), block.labels, self.path)

    def _blocks(self) -> Iterator[Piece]:
        if self._kept:
            yield from self._kept
            return
        for block in filter(len, read_blocks(self.path, self._has_header)):
            if _stamp(self.path) != self._stamp:
                break
            yield block
        if _stamp(self.path) != self._stamp:
            raise InputError(f"{self.path}: changed while it was being read. Start again once it is written.")

    def _take(self, rows: Array | None, form: object, pick: _Pick) -> Table:
        """A node asks once. Who asks again wants many shards, and gets them from one last pass."""
        try:
            if rows is None or form not in self._wholes:
                self._wholes.setdefault(form, None)
                return self._gather(rows, pick)
            whole = self._wholes[form] = self._wholes[form] or self._gather(None, pick)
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
                yield pick(block, rows[slice(*rows.searchsorted((start, stop)))] - start)
            start = stop

    def _gather(self, rows: Array | None, pick: _Pick) -> Table:
        count = self.count if rows is None else len(rows)
        return Table.joined(self._parts(rows, pick), count, min(self._stored, count * self._longest))


def _parsed(block: Piece) -> Sheet | Table:
    return block.table() if isinstance(block, Lines) else block


def _mean_sizes(block: Sheet | Table) -> tuple[Array, Array]:
    """The columns, numbered as a person would, and their mean absolute values."""
    matrix = block.numbers if isinstance(block, Sheet) else block.features
    if not isinstance(matrix, Sparse):
        return np.arange(matrix.shape[1]) + 1, abs(matrix).clip(0, _HUGE).mean(0)
    indices, which = np.unique(matrix.columns, return_inverse=True)  # the width may be huge
    return indices, np.bincount(which, abs(matrix.values).clip(0, _HUGE)) / len(block)


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
