"""CSV and its relatives, as spreadsheets, pandas, R and NumPy write them.

A batch of plain lines is parsed with whole-array operations. Any other is read row by row.
"""

import csv
import itertools
import math
import re
import reprlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from zoma_node.data.cells import TRUTHS, Row, cell_place, is_missing, is_word, number, plain
from zoma_node.data.decimals import decimals_at
from zoma_node.data.header import LABEL_NAMES, Top, read_top, row_name_columns
from zoma_node.data.sheet import Sheet, not_a_number
from zoma_node.data.streams import Block
from zoma_node.data.table import Array
from zoma_node.errors import InputError

_SAMPLE_LINES = 30  # from which the delimiter and the header are guessed
_BATCH_CELLS = 1 << 15  # parsed at once
_LONGEST_WORD = 200  # a longer cell is no label, and more likely comes from a quote that is not closed
_DELIMITERS = ";\t|, "
_DECLARATION = re.compile(r'"?sep=(.)"?[,; \t]*', re.IGNORECASE)  # Excel's first line, such as `sep=;`
_QUOTED = re.compile(r'"[^"]*"')
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_MISSING = "is a missing value. Fill it in, or remove the row."


def read_delimited(path: Path, blocks: Iterable[Block], has_header: bool | None) -> Iterator[Sheet]:
    lines: Iterator[str] = (line for _, text in blocks for line in text[:-1].split("\n"))
    sample = list(itertools.islice(lines, _SAMPLE_LINES))
    declared = _DECLARATION.fullmatch(sample[0]) if sample else None
    if declared and declared[1] != '"':
        delimiter = declared[1]
        sample[0] = ""  # a blank line keeps the numbers of the others
    else:
        delimiter = _delimiter(sample)
    lines, ahead = itertools.tee(itertools.chain(sample, lines))
    first_rows = list(itertools.islice(_rows(path, ahead, delimiter, 1, sys.maxsize), _SAMPLE_LINES))
    top = read_top(first_rows, has_header, any(line.startswith('"') for line in sample))
    del ahead  # or every line would be kept for it
    if not top.rows:
        return
    parser = _Parser(path, top, delimiter)
    batch_lines = max(1, _BATCH_CELLS // parser.width)
    count = 0
    numbered = itertools.islice(enumerate(lines, 1), top.rows[0].line - 1, None)
    while batch := list(itertools.islice(numbered, batch_lines)):
        texts = [text for _, text in batch]
        try:
            sheet = parser.at_once(texts)
        except ValueError:
            # A quoted cell may go on beyond the batch.
            further = itertools.chain(texts, (text for _, text in numbered))
            first_line, _ = batch[0]
            last_line, _ = batch[-1]
            sheet = parser.row_by_row(_rows(path, further, delimiter, first_line, last_line))
        count += len(sheet)
        yield sheet
    if delimiter != ";":
        parser.refuse_thousands()
    if top.announced not in (None, count):
        raise InputError(
            f"{path}, line {top.line}: announces {top.announced:,} rows, as scikit-learn's files do, but "
            f"{count:,} follow. Remove that line, or copy the file again."
        )


def _delimiter(sample: list[str]) -> str:
    """The first of `_DELIMITERS` that most lines have. Commas come late, as they may be decimal marks."""
    lines = [_QUOTED.sub("x", line).strip() for line in sample]
    lines = [line for line in lines if line and not line.startswith("#")]
    counts = {mark: sum(mark in line for line in lines) for mark in _DELIMITERS}
    return next((mark for mark, count in counts.items() if 2 * count > len(lines)), ",")


def _rows(path: Path, lines: Iterable[str], delimiter: str, first: int, last: int) -> Iterator[Row]:
    """The rows that begin on the lines `first` to `last` and are not blank. `lines` begins at `first`.

    Cells lose their padding, and rows lose the empty cells at their ends.
    """
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for written in reader:
            cells = list(map(str.strip, written))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = first + reader.line_num
            if line > last:
                return
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not valid CSV ({error}). Check the quotes.") from None


def _cell_spans(text: Array, delimiter: str, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Where each cell starts and ends. Raises ValueError unless lines are rows, and quotes enclose cells."""
    ends = np.flatnonzero((text == ord(delimiter)) | (text == ord("\n"))).reshape(shape)
    starts = np.append(0, ends.ravel()[:-1] + 1).reshape(shape)
    quotes = text == ord('"')
    quoted = quotes[starts] & quotes[ends - 1] & (ends - starts > 1)
    lines_are_rows = (text[ends[:, -1]] == ord("\n")).all()
    quotes_enclose_cells = 2 * quoted.sum() == np.count_nonzero(quotes)
    if not (lines_are_rows and quotes_enclose_cells and delimiter in _DELIMITERS):
        raise ValueError
    return starts + quoted, ends - quoted


def _word_fault(word: str) -> str | None:
    """Why the word cannot be a label, or None if it can."""
    if is_missing(word) or word.casefold() == "nan":
        return f"{_MISSING} Unless this column of text holds the labels, encode or remove it."
    if "\N{REPLACEMENT CHARACTER}" in word:
        return "is not UTF-8 text. Save the file as UTF-8."
    if len(word) > _LONGEST_WORD or "\n" in word:
        return "is neither a number nor a short label. Check the quotes."
    return None


class _Parser:
    """Turns rows into sheets. The first rows settle how many columns there are, and which hold words."""

    def __init__(self, path: Path, top: Top, delimiter: str) -> None:
        self._path = path
        self._top = top
        self._delimiter = delimiter
        self.width = len(top.header or top.rows[0].cells)
        self._word_columns: list[int] = []
        self._text: dict[int, tuple[int, str]] = {}  # as in `Sheet`
        self._marks: dict[str, int] = {}  # the first line with each decimal mark
        self._first_comma: tuple[Row, int] | None = None  # the row and the column of a number with a comma
        self._commas_are_decimal = False
        self._check_width(top.rows[0])
        rows = [row for row in top.rows if len(row.cells) == self.width]
        for column in range(self.width):
            row = next((row for row in rows if not is_missing(row.cells[column])), rows[0])
            if is_word(row.cells[column]):
                self._word_columns.append(column)
                self._note_text(row, column)
        self._refuse_text_features()

    def _refuse_text_features(self) -> None:
        """Beside the row names, only one column may hold text, since that one may be the labels."""
        header = self._top.header
        text = {column: cell for column, cell in self._text.items() if column >= row_name_columns(header)}
        if len(text) > 1:
            label_columns = [column for column, name in enumerate(header) if name.casefold() in LABEL_NAMES]
            if label_columns:
                text.pop(label_columns[0], None)
            raise not_a_number(self._path, header, text)

    def at_once(self, lines: list[str]) -> Sheet:
        """Parse the lines with whole-array operations. Raises ValueError if anything is new or unusual."""
        block = "\n".join([*lines, ""]).encode()
        text = np.frombuffer(block, np.uint8)
        starts, ends = _cell_spans(text, self._delimiter, (len(lines), self.width))
        # In a number, an underscore is an error, and the first decimal point must be noted with its line.
        for sign in {"_", "."} - self._marks.keys():
            cells = ends.ravel().searchsorted(np.flatnonzero(text == ord(sign)))
            if not np.isin(cells % self.width, self._word_columns).all():
                raise ValueError
        numbers = np.empty(ends.shape)
        words = {}
        for column in self._word_columns:
            spans = zip(starts[:, column].tolist(), ends[:, column].tolist(), strict=True)
            words[column] = [sys.intern(block[start:end].decode().strip()) for start, end in spans]
            truths = {word: TRUTHS.get(word.casefold()) for word in set(words[column])}
            if any(map(_word_fault, truths)) or (None in truths.values() and column not in self._text):
                raise ValueError
            numbers[:, column] = [truths[word] or 0 for word in words[column]]
        numeric = np.delete(np.arange(self.width), self._word_columns) if words else slice(None)
        values = decimals_at(block, starts[:, numeric].ravel(), ends[:, numeric].ravel())
        numbers[:, numeric] = values.reshape(len(lines), -1)
        return Sheet(numbers, self._top.header, words, self._text, self._top.doubt)

    def row_by_row(self, rows: Iterable[Row]) -> Sheet:
        words: dict[int, list[str]] = {column: [] for column in self._word_columns}
        numbers = np.array([self._numbers(row, words) for row in rows]).reshape(-1, self.width)
        return Sheet(numbers, self._top.header, words, self._text, self._top.doubt)

    def refuse_thousands(self) -> None:
        """Raise an error if every number with a comma looks like `1,234`, which has two readings."""
        if self._first_comma and not self._commas_are_decimal:
            row, column = self._first_comma
            raise self._error(row, column, "could be thousands or decimals. Write it without the comma.")

    def _numbers(self, row: Row, words: dict[int, list[str]]) -> list[float]:
        """The row's numbers. Its words are added to `words`, and count as 1 if `true`, or else as 0."""
        self._check_width(row)
        cells = row.cells
        for column, seen in words.items():
            word = cells[column]
            fault = _word_fault(word)
            if fault:
                raise self._error(row, column, fault)
            self._note_text(row, column)
            seen.append(sys.intern(word))
            cells[column] = str(TRUTHS.get(word.casefold(), 0))
        joined = "".join(cells)
        try:
            numbers = list(map(float, map(plain, cells) if "," in joined else cells))
        except ValueError:
            numbers = [math.nan]
        # Only a row that may have a fault is read cell by cell, which finds its place.
        if "_" in joined or not math.isfinite(sum(numbers)):
            numbers = [self._finite(row, column) for column in range(self.width)]
        self._note_marks(row, joined)
        return numbers

    def _check_width(self, row: Row) -> None:
        count = len(row.cells)
        if count != self.width:
            top = self._top
            first = f"the header on line {top.line}" if top.header else f"line {top.rows[0].line}"
            raise InputError(
                f"{cell_place(self._path, row.line, min(count, self.width), top.header)}: the row has "
                f"{count} values, but {first} has {self.width}. Give every row the same columns."
            )

    def _note_text(self, row: Row, column: int) -> None:
        if row.cells[column].casefold() not in TRUTHS:
            self._text.setdefault(column, (row.line, row.cells[column]))

    def _finite(self, row: Row, column: int) -> float:
        if is_missing(row.cells[column]):
            raise self._error(row, column, _MISSING)
        value = number(row.cells[column])
        if value is None or not math.isfinite(value):
            raise self._error(row, column, "is not a finite number. Correct it, or remove the row.")
        return value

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

    def _error(self, row: Row, column: int, fault: str) -> InputError:
        cell = reprlib.repr(row.cells[column]) if row.cells[column] else "the empty cell"
        return InputError(f"{cell_place(self._path, row.line, column, self._top.header)}: {cell} {fault}")
