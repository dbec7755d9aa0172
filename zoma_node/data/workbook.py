"""Excel's workbooks, through openpyxl, which streams a sheet and runs neither formulas nor macros."""

import contextlib
import datetime
import itertools
import reprlib
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

from zoma_node import limits
from zoma_node.data.cells import Row
from zoma_node.data.header import SAMPLE_ROWS, Top, read_top
from zoma_node.data.options import TableOptions
from zoma_node.data.parser import RowParser
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import check_size, damaged
from zoma_node.errors import InputError, missing_extra, suggestion
from zoma_node.files.arrays import NUMPY_COMPRESSIONS
from zoma_node.wording import abridged

OLD_WORKBOOK_MAGIC = b"\xd0\xcf\x11\xe0"  # of .xls files, and of any workbook with a password
_INDEX = "xl/workbook.xml"
_MOST_ROWS = 1 << 20  # Excel's own limit
_MOST_COLUMNS = 1 << 14  # likewise
_LISTED_SHEETS = 5  # in a message


def is_workbook(path: Path) -> bool:
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:  # its reader reports any damage
        return _INDEX in archive.namelist()
    return False


def read_workbook(
    path: Path, stream: IO[bytes], options: TableOptions, word_columns: Collection[int]
) -> Iterator[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra(f"{path}: reading a workbook", "tables") from None
    try:
        _check_expansion(path, stream)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and other things that are no data
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            yield from _read_book(path, book.worksheets, options, word_columns)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through those of zipfile and of the XML parsers
        raise damaged(path, error) from None


def _check_expansion(path: Path, stream: IO[bytes]) -> None:
    """zipfile gives no more of a deflated member than it declares, so the declared sizes can be trusted."""
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    if any(member.compress_type not in NUMPY_COMPRESSIONS for member in members):
        raise damaged(path, "it is compressed in a way that Excel does not use")
    check_size(path, sum(member.file_size for member in members), path.stat().st_size)


def _read_book(
    path: Path, worksheets: list[Any], options: TableOptions, word_columns: Collection[int]
) -> Iterator[Sheet]:
    if options.sheet is None:
        with_cells = [sheet for sheet in worksheets if next(_rows(path, sheet), None)]
    else:
        with_cells = [_named_sheet(path, worksheets, options.sheet)]
    if not with_cells:
        return
    worksheet, *others = with_cells
    name = reprlib.repr(worksheet.title)
    rows = _rows(path, worksheet)
    top = read_top(list(itertools.islice(rows, SAMPLE_ROWS)), options, quoted=False)
    if not others:
        yield from _parsed(path, name, top, rows, options, word_columns)
        return
    names = abridged([reprlib.repr(other.title) for other in others], _LISTED_SHEETS)
    choice = f"sheet {name} is read, and not {names}. Set `problem.sheet` to the one that you mean."
    top = top._replace(doubt=f"{choice} Also, {top.doubt}" if top.doubt else choice)
    try:
        yield from _parsed(path, name, top, rows, options, word_columns)
    except InputError as error:
        raise InputError(f"{error} Also, {choice}") from None


def _parsed(
    path: Path, name: str, top: Top, rows: Iterator[Row], options: TableOptions, word_columns: Collection[int]
) -> Iterator[Sheet]:
    """`rows` are those that follow the `top`."""
    if not top.rows:
        raise InputError(f"{path}: sheet {name} has no rows of data. Is it the right one?")
    parser = RowParser(path, f"sheet {name}, row", top, options, word_columns)
    return parser.sheets(itertools.chain(top.rows, rows))


def _named_sheet(path: Path, worksheets: list[Any], name: str) -> Any:
    by_name = {sheet.title.strip().casefold(): sheet for sheet in worksheets}
    wanted = name.strip().casefold()
    if wanted not in by_name:
        raise InputError(
            f"{path}: `problem.sheet` names {name!r}, but no sheet has that name. "
            f"{suggestion(wanted, by_name)}"
        )
    return by_name[wanted]


def _rows(path: Path, worksheet: Any) -> Iterator[Row]:
    """The rows that are not blank. A sheet stores no empty cells, so every row counts as wide enough."""
    worksheet.reset_dimensions()  # the size that a sheet declares is often wrong
    packed = path.stat().st_size
    cell_count = 0
    for line, values in enumerate(worksheet.iter_rows(values_only=True), 1):
        # One cell far from the others costs the file a few bytes, and the reader all those in between.
        cell_count += len(values)
        if line > _MOST_ROWS or limits.is_overexpanded(cell_count, packed):
            raise InputError(
                f"{path}, sheet {reprlib.repr(worksheet.title)}, row {line}: nearly all cells are empty. "
                "Delete the stray cells that lie far from the table."
            )
        row = Row.of(line, list(map(_as_text, values)))
        if row.cells:
            yield row._replace(written=_MOST_COLUMNS)


def _as_text(value: object) -> str:
    """A cell as a CSV file would have it. Python writes a number so that it reads back to the same bit."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)
