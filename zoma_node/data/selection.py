"""Which columns of a table are read, and what messages call them.

A column's position is its place in the file, counted from 0. That holds in keys and in messages alike.
"""

import functools
import re
import reprlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from zoma_node.data.header import LABEL_NAMES, row_name_columns
from zoma_node.data.options import Column, TableOptions
from zoma_node.errors import InputError, suggestion

ASK_FOR_LABEL = "Name it with `problem.label_column`: a heading, or a position (0 is the first, -1 the last)."
_LONGEST_HEADING = 200  # since headings are sent to the other nodes
_LISTED_HEADINGS = 5  # in a message
_POSITION = re.compile(r"[-+]?[0-9]{1,18}")


@dataclass(frozen=True, eq=False)
class Selection:
    path: Path
    row_word: str  # what a message puts before a row's number, such as `line`
    header: Sequence[str]
    width: int
    chosen: Sequence[int] = ()  # in the order of `problem.columns`, or else of the file
    row_names: int = 0  # the columns before this one only name the rows
    label: int | None = None  # if the experiment or a heading says which column it is
    categories: frozenset[int] = frozenset()  # those of `problem.category_columns`

    @functools.cached_property
    def read(self) -> list[int]:
        """The chosen columns and the label's."""
        if self.label is None or self.label in self.chosen:
            return list(self.chosen)
        return [*self.chosen, self.label]

    @functools.cached_property
    def used(self) -> list[int]:
        """The columns that are read, without the row names."""
        return [column for column in self.read if column >= self.row_names or column == self.label]

    def heading(self, column: int) -> str:
        return self.header[column][:_LONGEST_HEADING] if column < len(self.header) else ""

    def name(self, column: int) -> str:
        """Its heading, or else its position."""
        return self.heading(column) or str(column)

    def title(self, column: int) -> str:
        """The column in a message."""
        heading = self.heading(column)
        return f"column {column} ({reprlib.repr(heading) if heading else 'counting from 0'})"

    def short_title(self, column: int) -> str:
        return reprlib.repr(self.heading(column)) if self.heading(column) else f"column {column}"

    def place(self, line: int, column: int) -> str:
        return f"{self.path}, {self.row_word} {line}, {self.title(column)}"

    def fault(self, line: int, column: int, cell: str, complaint: str) -> InputError:
        shown = reprlib.repr(cell) if cell else "the empty cell"
        return InputError(f"{self.place(line, column)}: {shown} {complaint}")

    def find(self, key: str, wanted: Column) -> int:
        """The column that has the heading or the position `wanted`, which is what `problem.KEY` says."""
        name = str(wanted).strip().casefold()
        with_heading = self._by_heading.get(name, []) if isinstance(wanted, str) else []
        if len(with_heading) == 1:
            return with_heading[0]
        if with_heading:
            fault = "several columns have that heading. Give a position instead (0 is the first)."
        elif is_position(name):
            if -self.width <= int(name) < self.width:
                return int(name) % self.width
            fault = f"the file has {self.width} columns. Use 0 to {self.width - 1}, or -1 for the last."
        elif self.header:
            fault = f"no column has that heading. {suggestion(name, filter(None, self._by_heading))}"
        else:
            fault = (
                "the file has no header. Give a position instead (0 is the first, -1 the last), or set "
                "`problem.header: true` if its first row is one."
            )
        raise InputError(f"{self.path}: `problem.{key}` names {reprlib.repr(wanted)}, but {fault}")

    @functools.cached_property
    def _by_heading(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for column, heading in enumerate(self.header):
            columns.setdefault(heading.casefold(), []).append(column)
        return columns


def is_position(column: Column) -> bool:
    return _POSITION.fullmatch(str(column).strip()) is not None


def select(table: Selection, options: TableOptions, blank: Collection[int] = ()) -> Selection:
    """Apply the options to a table of which nothing is chosen yet. `blank` columns hold no data."""
    dropped = {table.find("drop_columns", column) for column in options.drop_columns} | set(blank)
    if options.columns is None:
        listed: Sequence[int] = range(table.width)
        row_names = row_name_columns(table.header)
    else:
        listed = list(dict.fromkeys(table.find("columns", column) for column in options.columns))
        row_names = 0
    chosen = [column for column in listed if column not in dropped]
    if not chosen:
        raise InputError(f"{table.path}: no column is left to read. Correct `problem.drop_columns`.")
    label = None
    if options.label_column is not None:
        label = table.find("label_column", options.label_column)
    elif options.has_labels:
        label = _headed_as_label(table, dropped)
    categories = {table.find("category_columns", column) for column in options.category_columns}
    return replace(
        table, chosen=chosen, row_names=row_names, label=label, categories=frozenset(categories) - dropped
    )


def _headed_as_label(table: Selection, dropped: Collection[int]) -> int | None:
    names = {column: name.casefold() for column, name in enumerate(table.header) if column not in dropped}
    # Beside a column headed `label`, one headed `y` is a coordinate.
    for usual in (LABEL_NAMES, ("y",)):
        named = [column for column, name in names.items() if name in usual]
        if len(named) == 1:
            return named[0]
        if named:
            could_be = " or ".join(map(table.short_title, named[:_LISTED_HEADINGS]))
            raise InputError(f"{table.path}: the label column could be {could_be}. {ASK_FOR_LABEL}")
    return None
