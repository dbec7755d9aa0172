"""What a cell of a CSV file holds: a number, a word, or nothing."""

import reprlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

TRUTHS = {"false": 0, "true": 1}
_MISSING = {"", "?", "na", "n/a", "#n/a", "null", "<na>"}


class Row(NamedTuple):
    line: int
    cells: list[str]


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


def cell_place(path: Path, line: int, column: int, header: Sequence[str]) -> str:
    heading = f" ({reprlib.repr(header[column])})" if column < len(header) and header[column] else ""
    return f"{path}, line {line}, column {column + 1}{heading}"
