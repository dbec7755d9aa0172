"""A graph file's lines as fields, apart by spaces, tabs, commas or semicolons."""

import csv
import re
import reprlib
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from zoma_node import limits

_LINE = re.compile(r"^.*$", re.MULTILINE)
# Comments, which a spreadsheet's #N/A is not; Excel's hint; and networkx's attributes.
_REMARK = re.compile(r"^(#(?!(N/A|[A-Z/0]+[!?])[,;\t])|%|//|sep=.$)|\s[#{]|,\"?\{")
_TUPLE = r"\([^()]*\)"  # how networkx names the nodes of a grid
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_TRUTH = {"true": 1.0, "false": 0.0}
_LONGEST_LINE = 100_000
_MOST_LINES = 3 * limits.EDGES  # both directions, and comments
_MOST_FIELDS = 10_000_000


class LineError(ValueError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class Row(NamedTuple):
    line: int
    text: str
    fields: list[str]

    def error(self, complaint: str) -> LineError:
        return LineError(self.line, f"{reprlib.repr(self.text.strip())} {complaint}")


def split_rows(text: str, separators: str = "\t;,") -> list[Row]:
    """The lines that hold anything. The first of `separators` in a line parts it, or else spaces do."""
    if text.count("\n") > _MOST_LINES:
        raise ValueError(f"has more than the limit of {_MOST_LINES:,} lines. Use a sparser graph.")
    rows = []
    field_count = 0
    for number, match in enumerate(_LINE.finditer(text), 1):
        line = match[0].strip()
        if len(line) > _LONGEST_LINE or "\0" in line:
            raise LineError(number, "not a graph in any format that is known. Is it the right file?")
        remark = _REMARK.search(line)
        if remark:
            line = line[: remark.start()]
        fields = _fields(line, separators)
        if fields:
            rows.append(Row(number, match[0], fields))
            field_count += len(fields)
            if field_count > _MOST_FIELDS:
                raise ValueError(f"has more than the limit of {_MOST_FIELDS:,} values. Use an edge list.")
    return rows


def _fields(line: str, separators: str) -> list[str]:
    if line.startswith("(") and re.fullmatch(rf"{_TUPLE}( {_TUPLE})*( [-+.0-9e]+)?", line):
        return re.findall(rf"{_TUPLE}|\S+", line)
    outside_quotes = re.sub(r'"[^"]*"', "", line)
    separator = next((mark for mark in separators if mark in outside_quotes), " ")
    if separator == " ":
        line = " ".join(line.split())
    fields = [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    while fields and not fields[-1]:
        fields.pop()
    if separator == "\t":  # tabs also line columns up
        fields = [field for field in fields if field]
    return [_plain(field) for field in fields]


@lru_cache(maxsize=2 * limits.NODES)
def _plain(label: str) -> str:
    """The label in one spelling. Tools write node 3 as `3.0` or `3.000e+00`, and macOS splits accents."""
    if re.fullmatch(r"[0-9]{1,9}(\.0+|(\.[0-9]+)?[eE]\+0[0-9])", label) and float(label).is_integer():
        return str(int(float(label)))
    return unicodedata.normalize("NFC", label)


@lru_cache(maxsize=1000)
def value_of(field: str) -> float | None:
    """The field's value as a weight or as an entry of a matrix, or None if it has none."""
    return float(field.replace(",", ".")) if _NUMBER.fullmatch(field) else _TRUTH.get(field.lower())
