"""From rows of cells, as a CSV file, a workbook or JSON Lines has them, to sheets."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from zoma_node.data.cells import (
    MISSING_FAULT,
    NOT_FINITE_FAULT,
    STRAY_TEXT_FAULT,
    Row,
    is_word,
    number,
    plain,
)
from zoma_node.data.header import Top
from zoma_node.data.options import TableOptions
from zoma_node.data.selection import Selection, select
from zoma_node.data.sheet import Sheet, not_a_number
from zoma_node.data.table import Array
from zoma_node.data.words import WordReader
from zoma_node.errors import InputError

BATCH_CELLS = 1 << 15  # parsed at once
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_OR_CATEGORIES = "If it holds categories, set `problem.text_columns: one-hot`."


class RowParser:
    """The first rows settle how many columns there are, and which of them hold words.

    Under `text_columns: one-hot`, a later word also makes a column one of words, from its sheet on. The
    caller then reads the file again, with all such columns as `word_columns`.
    """

    def __init__(
        self, path: Path, row_word: str, top: Top, options: TableOptions, word_columns: Collection[int]
    ) -> None:
        self._top = top
        self._options = options
        self.width = _width(top)
        self.batch_rows = max(1, BATCH_CELLS // self.width)
        table = Selection(path, row_word, top.header, self.width)
        self._selection = select(table, options, _blank_columns(top))
        self._words = WordReader(self._selection, options)
        self._marks: dict[str, int] = {}  # the first line with each decimal mark
        self._first_comma: tuple[Row, int] | None = None  # the row and the column of a number with a comma
        self._commas_are_decimal = False
        read = set(self._selection.read)
        self.unread = [column for column in range(self.width) if column not in read]
        self.word_columns = read & {*word_columns, *self._selection.categories}

        self._padded(top.rows[0])  # a fault in the first row comes before any other
        rows = [self._padded(row) for row in top.rows if len(row.cells) <= self.width <= row.written]
        for column in self._selection.read:
            row = next((row for row in rows if not self._words.is_missing(row.cells[column])), None)
            if row and is_word(row.cells[column]):
                self.word_columns.add(column)
                self._words.note_text(row.line, column, row.cells[column])
        if not options.one_hot:
            self._refuse_text_features()

    @property
    def has_seen_point(self) -> bool:
        return "." in self._marks

    def sheets(self, rows: Iterable[Row]) -> Iterator[Sheet]:
        remaining = iter(rows)
        while batch := list(itertools.islice(remaining, self.batch_rows)):
            yield self.sheet_of_rows(batch)
        self.refuse_thousands()

    def sheet_of_rows(self, rows: Iterable[Row]) -> Sheet:
        padded = list(map(self._padded, rows))
        if self._options.one_hot:
            self._find_more_words(padded)
        cells = {column: [row.cells[column] for row in padded] for column in self.word_columns}
        others = [*self.word_columns, *self.unread]
        numbers = np.array([self._numbers(row, others) for row in padded]).reshape(-1, self.width)
        return self.sheet(numbers, cells, [row.line for row in padded])

    def sheet(self, numbers: Array, cells: Mapping[int, list[str]], lines: Sequence[int]) -> Sheet:
        """The sheet of rows whose `numbers` are parsed already. `cells` has the columns of words."""
        words = {}
        for column in sorted(self.word_columns):
            words[column], numbers[:, column] = self._words.read(column, cells[column], lines)
        return Sheet(numbers, self._selection, words, self._words.text, self._top.doubt)

    def refuse_thousands(self) -> None:
        """Raise an error if every number with a comma looks like `1,234`, which has two readings."""
        if self._first_comma and not self._commas_are_decimal:
            row, column = self._first_comma
            raise self._error(row, column, "could be thousands or decimals. Write it without the comma.")

    def _refuse_text_features(self) -> None:
        """Beside the row names, only one column may hold text, since that one may be the labels."""
        selection = self._selection
        features = set(selection.used) - selection.categories
        text = {column: cell for column, cell in self._words.text.items() if column in features}
        if len(text) > 1:
            raise not_a_number(selection, {key: cell for key, cell in text.items() if key != selection.label})

    def _find_more_words(self, rows: Sequence[Row]) -> None:
        for column in set(self._selection.read) - self.word_columns:
            distinct = {row.cells[column] for row in rows}
            if any(is_word(cell) and not self._words.is_missing(cell) for cell in distinct):
                self.word_columns.add(column)

    def _padded(self, row: Row) -> Row:
        """The row with a cell for each column."""
        count = len(row.cells)
        if count <= self.width <= row.written:
            return row._replace(cells=row.cells + [""] * (self.width - count))
        top = self._top
        unit = self._selection.row_word.rpartition(" ")[2]
        first = f"the header on {unit} {top.line}" if top.header else f"{unit} {top.rows[0].line}"
        raise InputError(
            f"{self._selection.place(row.line, min(count, self.width))}: the row has {count} values, but "
            f"{first} has {self.width}. Give every row the same columns."
        )

    def _numbers(self, row: Row, others: Sequence[int]) -> list[float]:
        """The row's numbers, with 0 in the `others` columns."""
        cells = row.cells
        for column in others:
            cells[column] = "0"
        joined = "".join(cells)
        try:
            numbers = list(map(float, map(plain, cells) if "," in joined else cells))
        except ValueError:
            numbers = [math.nan]
        # Only a row that may have a fault is read cell by cell, which finds its place.
        if "_" in joined or not math.isfinite(sum(numbers)):
            numbers = [self._number(row, column) for column in range(self.width)]
            joined = "".join(cells)
        self._note_marks(row, joined)
        return numbers

    def _number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        value = number(cell)
        if value is not None and math.isfinite(value):
            return value
        if not self._words.is_missing(cell):
            complaint = f"{STRAY_TEXT_FAULT} {_OR_CATEGORIES}" if value is None else NOT_FINITE_FAULT
            raise self._error(row, column, complaint)
        if not self._options.allows_missing:
            raise self._error(row, column, MISSING_FAULT)
        row.cells[column] = ""  # a `.` that stands for a missing value is no decimal mark
        return math.nan

    def _note_marks(self, row: Row, joined: str) -> None:
        """Note the row's decimal marks, and refuse a file that uses both."""
        for mark in ".,":
            if mark in joined:
                self._marks.setdefault(mark, row.line)
        if len(self._marks) == 2:
            earlier, later = self._marks
            column = next(index for index, cell in enumerate(row.cells) if later in cell)
            fault = f"has '{later}', but a number on line {self._marks[earlier]} has '{earlier}'"
            raise self._error(row, column, f"{fault}. Use one decimal mark, and no mark for thousands.")
        if "," in joined and not self._commas_are_decimal:
            columns = [index for index, cell in enumerate(row.cells) if "," in cell]
            self._commas_are_decimal = not all(_THOUSANDS.fullmatch(row.cells[index]) for index in columns)
            self._first_comma = self._first_comma or (row, columns[0])

    def _error(self, row: Row, column: int, complaint: str) -> InputError:
        return self._selection.fault(row.line, column, row.cells[column], complaint)


def _width(top: Top) -> int:
    """Without a header, the first row may end in missing values that the next ones have."""
    if top.header:
        return len(top.header)
    first = top.rows[0]
    return max(len(row.cells) for row in top.rows if len(row.cells) <= first.written)


def _blank_columns(top: Top) -> list[int]:
    """The margins and gaps of a spreadsheet: columns with no heading, and nothing in the first rows."""
    unheaded = [column for column, heading in enumerate(top.header) if not heading]
    return [column for column in unheaded if not any(any(row.cells[column : column + 1]) for row in top.rows)]
