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

_SAMPLE_LINES = 30
_BATCH_CELLS = 1 << 15
_LONGEST_WORD = 200
_DELIMITERS = ";\t|, "
_DECLARATION = re.compile(r'"?sep=(.)"?[,; \t]*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_MISSING = "is a missing value. Fill it in, or remove the row."


def read_delimited(path: Path, blocks: Iterable[Block], has_header: bool | None) -> Iterator[Sheet]:
    lines: Iterator[str] = (line for _, text in blocks for line in text[:-1].split("\n"))
    sample = list(itertools.islice(lines, _SAMPLE_LINES))
    if sample and (declared := _DECLARATION.fullmatch(sample[0])) and declared[1] != '"':
        delimiter, sample[0] = declared[1], ""
    else:
        delimiter = _delimiter(sample)
    lines, ahead = itertools.tee(itertools.chain(sample, lines))
    first_rows = list(itertools.islice(_rows(path, ahead, delimiter, 1, sys.maxsize), _SAMPLE_LINES))
    top = read_top(first_rows, has_header, any(line.startswith('"') for line in sample))
    del ahead  # or every line would be kept for it
    if not top.rows:
        return
    parser, count = _Parser(path, top, delimiter), 0
    numbered = itertools.islice(enumerate(lines, 1), top.rows[0].line - 1, None)
    while batch := list(itertools.islice(numbered, max(1, _BATCH_CELLS // parser.width))):
        texts = [text for _, text in batch]
        try:
            sheet = parser.at_once(texts)
        except ValueError:
            # A quoted cell may go on beyond the batch.
            further = itertools.chain(texts, (text for _, text in numbered))
            sheet = parser.row_by_row(_rows(path, further, delimiter, batch[0][0], batch[-1][0]))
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
    """The first that most lines have. Commas come late, as they may be decimal marks."""
    lines = [_QUOTED.sub("x", line).strip() for line in sample]
    lines = [line for line in lines if line and not line.startswith("#")]
    counts = {mark: sum(mark in line for line in lines) for mark in _DELIMITERS}
    return next((mark for mark, count in counts.items() if 2 * count > len(lines)), ",")


def _rows(path: Path, lines: Iterable[str], delimiter: str, first: int, last: int) -> Iterator[Row]:
    """The rows that begin on these lines and are not blank, without padding or empty cells at their ends."""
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
            if (line := first + reader.line_num) > last:
                return
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not valid CSV ({error}). Check the quotes.") from None


def _cell_spans(text: Array, delimiter: str, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Where each cell starts and ends. Raises ValueError unless lines are rows, and quotes enclose cells."""
    ends = np.flatnonzero((text == ord(delimiter)) | (text == ord("\n"))).reshape(shape)
    starts = np.append(0, ends.ravel()[:-1] + 1).reshape(shape)
    quotes = text == ord('"')
    quoted = quotes[starts] & quotes[ends - 1] & (ends - starts > 1)
    tidy = (text[ends[:, -1]] == ord("\n")).all() and 2 * quoted.sum() == np.count_nonzero(quotes)
    if not tidy or delimiter not in _DELIMITERS:
        raise ValueError
    return starts + quoted, ends - quoted


def _word_fault(word: str) -> str | None:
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
        self._path, self._top, self._delimiter = path, top, delimiter
        self.width = len(top.header or top.rows[0].cells)
        self._worded: list[int] = []
        self._text: dict[int, tuple[int, str]] = {}
        self._marks: dict[str, int] = {}  # the first line with each decimal mark
        self._doubtful: tuple[Row, int] | None = None
        self._commas_are_decimal = False
        self._check_width(top.rows[0])
        rows = [row for row in top.rows if len(row.cells) == self.width]
        for column in range(self.width):
            row = next((row for row in rows if not is_missing(row.cells[column])), rows[0])
            if is_word(row.cells[column]):
                self._worded.append(column)
                self._note_text(row, column)
        text = {at: cell for at, cell in self._text.items() if at >= row_name_columns(top.header)}
        if len(text) > 1:  # one may hold the labels
            named = [at for at, name in enumerate(top.header) if name.casefold() in LABEL_NAMES][:1]
            raise not_a_number(path, top.header, {at: text[at] for at in text if at not in named})

    def at_once(self, lines: list[str]) -> Sheet:
        """Raises ValueError if anything in the lines is new or unusual."""
        block = "\n".join([*lines, ""]).encode()
        text = np.frombuffer(block, np.uint8)
        starts, ends = _cell_spans(text, self._delimiter, (len(lines), self.width))
        for sign in {"_", "."} - self._marks.keys():
            cells = ends.ravel().searchsorted(np.flatnonzero(text == ord(sign)))
            if not np.isin(cells % self.width, self._worded).all():
                raise ValueError
        numbers, words = np.empty(ends.shape), {}
        for column in self._worded:
            spans = zip(starts[:, column].tolist(), ends[:, column].tolist(), strict=True)
            words[column] = [sys.intern(block[start:end].decode().strip()) for start, end in spans]
            truths = {word: TRUTHS.get(word.casefold()) for word in set(words[column])}
            if any(map(_word_fault, truths)) or (None in truths.values() and column not in self._text):
                raise ValueError
            numbers[:, column] = [truths[word] or 0 for word in words[column]]
        rest = np.delete(np.arange(self.width), self._worded) if words else slice(None)
        values = decimals_at(block, starts[:, rest].ravel(), ends[:, rest].ravel())
        numbers[:, rest] = values.reshape(len(lines), -1)
        return Sheet(numbers, self._top.header, words, self._text, self._top.doubt)

    def row_by_row(self, rows: Iterable[Row]) -> Sheet:
        words: dict[int, list[str]] = {column: [] for column in self._worded}
        numbers = np.array([self._numbers(row, words) for row in rows]).reshape(-1, self.width)
        return Sheet(numbers, self._top.header, words, self._text, self._top.doubt)

    def refuse_thousands(self) -> None:
        if self._doubtful and not self._commas_are_decimal:
            raise self._error(*self._doubtful, "could be thousands or decimals. Write it without the comma.")

    def _numbers(self, row: Row, words: dict[int, list[str]]) -> list[float]:
        self._check_width(row)
        cells = row.cells
        for column, seen in words.items():
            if fault := _word_fault(word := cells[column]):
                raise self._error(row, column, fault)
            self._note_text(row, column)
            seen.append(sys.intern(word))
            cells[column] = str(TRUTHS.get(word.casefold(), 0))
        joined = "".join(cells)
        try:
            numbers = list(map(float, map(plain, cells) if "," in joined else cells))
        except ValueError:
            numbers = [math.nan]
        if "_" in joined or not math.isfinite(sum(numbers)):
            numbers = [self._finite(row, column) for column in range(self.width)]
        self._note_marks(row, joined)
        return numbers

    def _check_width(self, row: Row) -> None:
        if (count := len(row.cells)) != self.width:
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
        for mark in ".,":
            if mark in joined:
                self._marks.setdefault(mark, row.line)
        if len(self._marks) == 2:
            earlier, later = self._marks
            column = next(at for at, cell in enumerate(row.cells) if later in cell)
            fault = f"has '{later}', but a number on line {self._marks[earlier]} has '{earlier}'"
            raise self._error(row, column, f"{fault}. Use one decimal mark, and no mark for thousands.")
        if "," in joined and not self._commas_are_decimal:
            columns = [at for at, cell in enumerate(row.cells) if "," in cell]
            self._commas_are_decimal = not all(_THOUSANDS.fullmatch(row.cells[at]) for at in columns)
            self._doubtful = self._doubtful or (row, columns[0])

    def _error(self, row: Row, column: int, fault: str) -> InputError:
        cell = reprlib.repr(row.cells[column]) if row.cells[column] else "the empty cell"
        return InputError(f"{cell_place(self._path, row.line, column, self._top.header)}: {cell} {fault}")
