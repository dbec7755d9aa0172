"""Where the data of a CSV file begins, and which headings stand above it."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from zoma_node.data.cells import Row, is_word, number

LABEL_NAMES = ("label", "labels", "target", "class")
# pandas and R give the rows' own numbers or names an empty heading. pandas reads that back as this.
_UNNAMED = re.compile(r"unnamed: 0(\.[0-9]+)?", re.IGNORECASE)
_WHOLE = re.compile(r"[0-9]{1,18}")


class Top(NamedTuple):
    rows: list[Row]  # the first rows of data
    header: Sequence[str] = ()
    line: int = 0  # of the header
    doubt: str = ""  # says what was guessed
    announced: int | None = None  # the number of rows, where the file states it


def row_name_columns(header: Sequence[str]) -> int:
    """How many columns at the left only name the rows. pandas adds one each time it saves a file again."""
    empty = int(len(header) > 0 and not header[0])
    return empty + sum(1 for _ in itertools.takewhile(_UNNAMED.fullmatch, header[empty:]))


def read_top(rows: list[Row], has_header: bool | None, quoted: bool) -> Top:
    """Passes over comments and titles. `quoted` says that the lines begin with a quote."""
    comments = list(itertools.takewhile(lambda row: _is_comment(row.cells), rows))
    rows = rows[len(comments) :]
    if not rows or has_header is False:
        return Top(rows)
    if has_header is None and _announces(rows):
        return Top(rows[1:], line=rows[0].line, announced=int(rows[0].cells[0]))
    titles = sum(1 for _ in itertools.takewhile(lambda row: len(row.cells) == 1, rows)) % len(rows)
    first, below = rows[titles], rows[titles + 1 :]
    if has_header is None and (others := _beside_a_label_name(first.cells, below)):
        if first.cells[-1] in others:
            return Top(rows)
        if len(others) == 1:
            headed = _is_numbered(first.cells[:-1])
            top = _headed(first, below, quoted) if headed else Top(rows)
            return top._replace(doubt=_doubt(first, headed))
    for start in (titles, 0):
        if _is_header(*(row.cells for row in rows[start : start + 2])):
            return _headed(rows[start], rows[start + 1 :], quoted)
    # numpy.savetxt writes its header as a comment.
    for line, cells in comments[-1:]:
        header = [cell for cell in (cell.lstrip("# ") for cell in cells) if cell]
        if len(header) == len(rows[0].cells):
            return Top(rows, header, line)
    if has_header:
        return _headed(first, below, quoted)
    # pandas' index beside some of its numbered columns, or else a row that lacks its first value.
    if not first.cells[0] and (steps := _steps(first.cells[1:])) is not None and min(steps, default=1) > 0:
        return _headed(first, below, quoted)._replace(doubt=_doubt(first, True))
    return Top(rows, doubt=_doubt(first, False) if _is_numbered(first.cells) else "")


def _headed(header: Row, rows: list[Row], quoted: bool) -> Top:
    """R's write.table gives the column of row names no heading at all."""
    names = [row.cells[0] for row in rows if len(row.cells) == len(header.cells) + 1]
    counted = names == ["1"] or _steps(names) == {1}
    likely = counted or all(is_word(name) or (quoted and name.isdigit()) for name in names)
    unheaded = likely and len(set(names)) == len(rows) > 0
    return Top(rows, [""] * unheaded + header.cells, header.line)


def _doubt(row: Row, headed: bool) -> str:
    shown = ", ".join(cell[:20] for cell in row.cells[:4]) + ", ..." * (len(row.cells) > 4)
    taken, other = ("a header", "data") if headed else ("data", "a header")
    return (
        f"line {row.line} ({shown}) is read as {taken}, but could be {other}. "
        "Set `problem.header` to true if it is a header, or to false if it is data."
    )


def _is_comment(cells: list[str]) -> bool:
    """Not `#N/A` or `#DIV/0!`, which a spreadsheet leaves in a row of data."""
    return cells[0].startswith("#") and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", cells[0])


def _announces(rows: list[Row]) -> bool:
    """scikit-learn's files begin with the counts of rows and of features, and the names of the classes."""
    if len(rows) < 2 or len(cells := rows[0].cells) < 4 or not _WHOLE.fullmatch(cells[0]):
        return False
    below = rows[1].cells
    return cells[1] == str(len(below) - 1) and all(map(is_word, cells[2:])) and not any(map(is_word, below))


def _beside_a_label_name(cells: list[str], below: list[Row]) -> set[str]:
    """The words below a row such as `1,2,target`, whose last cell may be a heading or a class."""
    if len(cells) < 2 or cells[-1].casefold() not in LABEL_NAMES or None in map(number, cells[:-1]):
        return set()
    return {row.cells[-1] for row in below if is_word(row.cells[-1])}


def _is_numbered(cells: list[str]) -> bool:
    """As pandas numbers columns that have no names, or at least three in even steps, such as years."""
    steps = _steps(cells) or {0}
    return cells in (["0"], ["0", "1"]) or (len(cells) > 2 and len(steps) == 1 and min(steps) > 0)


def _steps(cells: list[str]) -> set[int] | None:
    """The differences between neighbours, if all are whole numbers."""
    if not all(map(_WHOLE.fullmatch, cells)):
        return None
    return {int(later) - int(earlier) for earlier, later in itertools.pairwise(cells)}


def _is_header(cells: list[str], below: list[str] | None = None) -> bool:
    """Words alone, or words above numbers. One word among numbers is more likely a label or a slip."""
    numbers = sum(number(cell) is not None for cell in cells)
    if (numbers == 0 and any(map(is_word, cells))) or cells[-1].casefold() in LABEL_NAMES:
        return True
    if (names := row_name_columns(cells)) and (any(cells[:names]) or _is_numbered(cells[names:])):
        return True
    pairs = zip(cells, below or [], strict=False)
    headings = [cell.casefold() for cell, under in pairs if is_word(cell) and not is_word(under)]
    return len(headings) > numbers or any(name in headings for name in (*LABEL_NAMES, "y"))
