"""Where the data of a table begins, and which headings stand above it."""

import itertools
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from zoma_node.data.cells import TRUTHS, Row, is_missing, is_word, number
from zoma_node.data.options import TableOptions
from zoma_node.wording import abridged, printable

SAMPLE_ROWS = 30  # from which the delimiter and the header are guessed
LABEL_NAMES = ("label", "labels", "target", "class")
# pandas and R give the rows' own numbers or names an empty heading. pandas reads that back as this.
_UNNAMED = re.compile(r"unnamed: 0(\.[0-9]+)?", re.IGNORECASE)
_WHOLE = re.compile(r"[0-9]{1,18}")
_SHOWN_CELLS = 4  # of a row, in a message
_SHOWN_CELL_LENGTH = 20


class Top(NamedTuple):
    """What the first lines of a file tell."""

    rows: list[Row]  # the first rows of data
    header: Sequence[str] = ()
    line: int = 0  # of the header
    doubt: str = ""  # says what was guessed
    announced: int | None = None  # the number of rows, where the file states it


def row_name_columns(header: Sequence[str]) -> int:
    """How many columns at the left only name the rows. pandas adds one each time it saves a file again."""
    empty = int(len(header) > 0 and not header[0])
    return empty + sum(1 for _ in itertools.takewhile(_UNNAMED.fullmatch, header[empty:]))


def read_top(rows: list[Row], options: TableOptions, quoted: bool) -> Top:
    """Find the header among a file's first rows, passing over comments and titles.

    `quoted` says that some lines begin with a quote.
    """
    top = _guessed_top(rows, options.header, quoted)
    wanted = {str(column).strip().casefold() for column in options.named_columns if is_word(str(column))}
    if options.header is False or not wanted:
        return top
    if wanted <= {heading.casefold() for heading in top.header}:
        return top._replace(doubt="")
    # The experiment names headings that the guess lacks. One row may have them, below nothing but titles.
    having = [index for index, row in enumerate(rows) if wanted <= {cell.casefold() for cell in row.cells}]
    if len(having) == 1 and _has_only_titles_above(rows, having[0]):
        return _headed(rows[having[0]], rows[having[0] + 1 :], quoted)
    return top


def _guessed_top(rows: list[Row], has_header: bool | None, quoted: bool) -> Top:
    """`has_header` is what the user has said, if anything."""
    comments = list(itertools.takewhile(lambda row: _is_comment(row.cells), rows))
    rows = rows[len(comments) :]
    if not rows or has_header is False:
        return Top(rows)
    if has_header is None and _announces(rows):
        return Top(rows[1:], line=rows[0].line, announced=int(rows[0].cells[0]))
    titles = _title_count(rows)
    first = rows[titles]
    below = rows[titles + 1 :]
    if has_header is None and (decided := _numbers_then_a_word(rows, titles, quoted)):
        return decided
    is_like_data = has_header is None and _words_recur(first, below)
    starts = [] if is_like_data else [titles]
    if titles and len(first.cells) == 2:  # the title may be R's header of one column, beside the row names
        starts.append(0)
    for start in starts:
        if _is_header(*(row.cells for row in rows[start : start + 2])):
            top = _headed(rows[start], rows[start + 1 :], quoted)
            is_sure = has_header or all(row.filled == 1 for row in rows[:start])
            return top if is_sure else top._replace(doubt=_titles_doubt(rows[start]))
    # numpy.savetxt writes its header as a comment.
    if comments:
        uncommented = (cell.lstrip("# ") for cell in comments[-1].cells)
        header = [cell for cell in uncommented if cell]
        if len(header) == len(rows[0].cells):
            return Top(rows, header, comments[-1].line)
    if has_header:
        return _headed(first, below, quoted)
    # pandas' index beside some of its numbered columns, or else a row that lacks its first value.
    if not first.cells[0] and _is_increasing(first.cells[1:]):
        return _headed(first, below, quoted)._replace(doubt=_doubt(first, headed=True))
    could_be_header = _is_numbered(first.cells) or (is_like_data and _is_header(first.cells))
    data_rows = rows[titles:] if is_like_data else rows
    return Top(data_rows, doubt=_doubt(first, headed=False) if could_be_header else "")


def _title_count(rows: list[Row]) -> int:
    """How many rows stand above the header, if there is one."""
    usual_length = statistics.median_low(len(row.cells) for row in rows)
    for index, (row, below) in enumerate(itertools.pairwise(rows)):
        # R leaves out the heading of the row names.
        is_long_enough = len(row.cells) >= usual_length - 1
        if is_long_enough and _is_words_above_numbers(row, below) and _has_only_titles_above(rows, index):
            return index
    # Otherwise a row of one cell is a title, unless all rows are like that.
    titles = sum(1 for _ in itertools.takewhile(lambda row: len(row.cells) == 1, rows))
    return 0 if titles == len(rows) else titles


def _has_only_titles_above(rows: list[Row], index: int) -> bool:
    return all(row.filled < rows[index].filled or _is_comment(row.cells) for row in rows[:index])


def _is_words_above_numbers(row: Row, below: Row) -> bool:
    if row.filled < 2 or not all(map(is_word, filter(None, row.cells))):
        return False
    pairs = zip(row.cells, below.cells, strict=False)
    return any(cell and _kind(under) == "number" for cell, under in pairs)


def _numbers_then_a_word(rows: list[Row], titles: int, quoted: bool) -> Top | None:
    """Decide on a first row such as `0,1,outcome`, whose last cell may be a heading or a class.

    Returns None for any other row, and where the general rules should decide.
    """
    first, *below = rows[titles:]
    *numbers, word = first.cells
    if not numbers or not is_word(word) or None in map(number, numbers):
        return None
    classes = {row.cells[-1] for row in below if is_word(row.cells[-1])}
    if word in classes:  # it recurs, so it is a class
        return Top(rows) if word.casefold() in LABEL_NAMES else None
    is_numbered = _is_numbered(numbers)
    if word.casefold() in LABEL_NAMES:
        if len(classes) != 1:
            return None
        # With one class below, the word may be the second.
        top = _headed(first, below, quoted) if is_numbered else Top(rows)
        return top._replace(doubt=_doubt(first, headed=is_numbered))
    if below and is_numbered and len(classes) != 1:
        return _headed(first, below, quoted)._replace(doubt=_doubt(first, headed=True) if classes else "")
    return None


def _words_recur(first: Row, below: list[Row]) -> bool:
    """Whether a row with words is like those below it, as in a table of categories without a header."""
    others = [row.cells for row in below if row.cells != first.cells]
    recurring = []
    for column, cell in enumerate(first.cells):
        if is_word(cell):
            values = {cells[column] for cells in others if column < len(cells)}
            if {_kind(value) for value in values} - {_kind(cell), "missing"}:
                return False
            recurring.append(cell in values)
    return 2 * sum(recurring) >= len(recurring) > 0


def _kind(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    if number(cell) is not None:
        return "number"
    return "truth" if cell.casefold() in TRUTHS else "word"


def _headed(header: Row, rows: list[Row], quoted: bool) -> Top:
    """The top with this header. Row names, which R's write.table gives no heading, get an empty one."""
    names = [row.cells[0] for row in rows if len(row.cells) == len(header.cells) + 1]
    are_counted = names == ["1"] or _steps(names) == {1}
    look_like_names = are_counted or all(is_word(name) or (quoted and name.isdigit()) for name in names)
    if rows and look_like_names and len(set(names)) == len(rows):
        return Top(rows, ["", *header.cells], header.line)
    return Top(rows, list(header.cells), header.line)


def _shown(row: Row) -> str:
    cells = abridged([printable(cell[:_SHOWN_CELL_LENGTH]) for cell in row.cells], _SHOWN_CELLS)
    return f"line {row.line} ({cells})"


def _titles_doubt(header: Row) -> str:
    return (
        f"{_shown(header)} is read as the header, and what stands above it as a title. "
        "Set `problem.header: true` if that is right."
    )


def _doubt(row: Row, headed: bool) -> str:
    taken, other = ("a header", "data") if headed else ("data", "a header")
    return (
        f"{_shown(row)} is read as {taken}, but could be {other}. "
        "Set `problem.header` to true if it is a header, or to false if it is data."
    )


def _is_comment(cells: list[str]) -> bool:
    """A comment begins with `#`. So do `#N/A` and `#DIV/0!`, which a spreadsheet leaves in a row of data."""
    return cells[0].startswith("#") and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", cells[0])


def _announces(rows: list[Row]) -> bool:
    """scikit-learn's files begin with the counts of rows and of features, and the names of the classes."""
    if len(rows) < 2:
        return False
    cells = rows[0].cells
    if len(cells) < 4 or not _WHOLE.fullmatch(cells[0]):  # two counts, and at least two classes
        return False
    below = rows[1].cells
    return cells[1] == str(len(below) - 1) and all(map(is_word, cells[2:])) and not any(map(is_word, below))


def _is_numbered(cells: list[str]) -> bool:
    """Whether the cells are pandas' numbers for unnamed columns, or at least three that rise evenly."""
    steps = _steps(cells) or {0}
    return cells in (["0"], ["0", "1"]) or (len(cells) > 2 and len(steps) == 1 and min(steps) > 0)


def _is_increasing(cells: list[str]) -> bool:
    """Whether the cells are whole numbers, each greater than the one before."""
    steps = _steps(cells)
    return steps is not None and all(step > 0 for step in steps)


def _steps(cells: list[str]) -> set[int] | None:
    """The differences between neighbours, if all are whole numbers."""
    if not all(map(_WHOLE.fullmatch, cells)):
        return None
    return {int(later) - int(earlier) for earlier, later in itertools.pairwise(cells)}


def _is_header(cells: list[str], below: list[str] | None = None) -> bool:
    """A header is words alone, or words above numbers. One word among numbers is more likely a label."""
    numbers = sum(number(cell) is not None for cell in cells)
    if (numbers == 0 and any(map(is_word, cells))) or cells[-1].casefold() in LABEL_NAMES:
        return True
    names = row_name_columns(cells)
    if names and (any(cells[:names]) or _is_numbered(cells[names:])):
        return True
    pairs = zip(cells, below or [], strict=False)
    headings = [cell.casefold() for cell, under in pairs if is_word(cell) and not is_word(under)]
    return len(headings) > numbers or any(name in headings for name in (*LABEL_NAMES, "y"))
