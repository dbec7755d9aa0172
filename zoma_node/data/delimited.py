"""CSV and its relatives, as spreadsheets, pandas, R and NumPy write them.

NumPy parses a batch of plain lines at once. Any other batch is read row by row.
"""

import csv
import functools
import itertools
import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

import numpy as np

from zoma_node.data.cells import Row
from zoma_node.data.header import SAMPLE_ROWS, read_top
from zoma_node.data.options import TableOptions
from zoma_node.data.parser import RowParser
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import Block
from zoma_node.errors import InputError

_DELIMITERS = ";\t|, "
_DECLARATION = re.compile(r'"?sep=(.)"?[,; \t]*', re.IGNORECASE)  # Excel's first line, such as `sep=;`
_QUOTED = re.compile(r'"[^"]*"')


def read_delimited(
    path: Path, blocks: Iterable[Block], options: TableOptions, word_columns: Collection[int]
) -> Iterator[Sheet]:
    lines: Iterator[str] = (line for _, text in blocks for line in text[:-1].split("\n"))
    sample = list(itertools.islice(lines, SAMPLE_ROWS))
    declared = _DECLARATION.fullmatch(sample[0]) if sample else None
    if declared and declared[1] != '"':
        delimiter = declared[1]
        sample[0] = ""  # a blank line keeps the numbers of the others
    else:
        delimiter = _delimiter(sample)
    lines, ahead = itertools.tee(itertools.chain(sample, lines))
    first_rows = list(itertools.islice(_rows(path, ahead, delimiter, 1, sys.maxsize), SAMPLE_ROWS))
    top = read_top(first_rows, options, quoted=any(line.startswith('"') for line in sample))
    del ahead  # or every line would be kept for it
    if not top.rows:
        return
    parser = RowParser(path, "line", top, options, word_columns)
    count = 0
    numbered = itertools.islice(enumerate(lines, 1), top.rows[0].line - 1, None)
    while batch := list(itertools.islice(numbered, parser.batch_rows)):
        texts = [text for _, text in batch]
        first_line, _ = batch[0]
        last_line, _ = batch[-1]
        sheet = _at_once(parser, texts, first_line, delimiter)
        if sheet is None:
            # A quoted cell may go on beyond the batch.
            further = itertools.chain(texts, (text for _, text in numbered))
            sheet = parser.sheet_of_rows(_rows(path, further, delimiter, first_line, last_line))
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
    """The rows that begin on the lines `first` to `last` and are not blank. `lines` begins at `first`."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for written in reader:
            row = Row.of(line, written)
            if row.cells:
                yield row
            line = first + reader.line_num
            if line > last:
                return
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not valid CSV ({error}). Check the quotes.") from None


def _at_once(parser: RowParser, lines: list[str], first_line: int, delimiter: str) -> Sheet | None:
    """The lines as NumPy parses them, or None if they hold anything new or unusual."""
    padding = f'{delimiter} \t"'
    if not all(line.strip(padding) and line.count('"') % 2 == 0 for line in lines):
        return None  # a blank row, or a cell of several lines
    cells: dict[int, list[str]] = {column: [] for column in parser.word_columns}
    unread: list[str] = []
    keepers: dict[int | str, Callable[[str], float]] = {
        column: functools.partial(_keep, kept) for column, kept in cells.items()
    }
    keepers |= dict.fromkeys(parser.unread, functools.partial(_keep, unread))
    try:
        numbers = np.loadtxt(
            lines,
            delimiter=delimiter,
            quotechar='"',
            comments=None,
            converters=keepers,
            ndmin=2,
            encoding="utf-8",
        )
    except ValueError:
        return None
    if numbers.shape != (len(lines), parser.width) or not np.isfinite(numbers).all():
        return None
    kept_text = "".join(itertools.chain(unread, *cells.values()))
    if '"' in kept_text:  # NumPy does not see a quote that follows a space
        return None
    # The first decimal point must be noted with its line, in case a decimal comma follows.
    if not parser.has_seen_point and "".join(lines).count(".") > kept_text.count("."):
        return None
    return parser.sheet(numbers, cells, range(first_line, first_line + len(lines)))


def _keep(cells: list[str], cell: str) -> float:
    cells.append(cell)
    return 0.0
