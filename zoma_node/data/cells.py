"""What a cell of a table holds: a number, a word, or nothing."""

from typing import NamedTuple

TRUTHS = {"false": 0, "true": 1}
_MISSING = {"", "?", "na", "n/a", "#n/a", "nan", "null", "<na>"}

MISSING_FAULT = (
    "is a missing value. Set `problem.missing` to `mean` to fill it in, or to `drop` to leave out its row."
)
NOT_FINITE_FAULT = "is not a finite number. Correct it, or list it in `problem.missing_values`."
STRAY_TEXT_FAULT = (
    "is not a number, in a column that has numbers. Correct it, list it in `problem.missing_values`, or list "
    "the column in `problem.drop_columns`."
)


class Row(NamedTuple):
    line: int
    cells: list[str]  # without padding, and without the empty cells at the row's end
    written: int  # the number of cells, with those at the end

    @classmethod
    def of(cls, line: int, written: list[str]) -> "Row":
        cells = list(map(str.strip, written))
        while cells and not cells[-1]:
            cells.pop()
        return cls(line, cells, len(written))

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def number(cell: str) -> float | None:
    """The cell's number, or None. `float` would accept `1_000`, which in data is more likely a name."""
    try:
        return None if "_" in cell else float(plain(cell))
    except ValueError:
        return None


def plain(cell: str) -> str:
    """The cell with the decimal mark and the minus sign that `float` reads."""
    return cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_word(cell: str) -> bool:
    return number(cell) is None and not is_missing(cell)
