"""What is known of a file's columns once all rows are seen, and which of them may hold the labels."""

import re
import reprlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zoma_node.data.header import LABEL_NAMES, row_name_columns
from zoma_node.data.sheet import Sheet, not_a_number
from zoma_node.errors import InputError, suggestion

ASK = "Name it with `problem.label_column`: a heading, or a position (0 is the first, -1 the last)."
# The ranks of a candidate, likeliest first: a column of text, the last column, the first, and any other.
_TEXT, _LAST, _FIRST, _BETWEEN = range(4)
# Candidates are sent to the other nodes, so their number and their headings are bounded.
_MOST_CANDIDATES = 16
_LONGEST_HEADING = 200
_LISTED_HEADINGS = 5  # in a message


class Candidate(NamedTuple):
    """A column with at most two values."""

    position: int  # not counting row names, which another node's file may lack
    rank: int
    varies: bool  # within one file
    heading: str
    values: tuple[float | str, ...]


def likely_labels(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The columns with two values, likeliest first, or none if all are numeric columns between the ends."""
    # A number that differs only from file to file is more likely the site's than a label.
    ranked = sorted(
        (column for column in candidates if len(column.values) == 2),
        key=lambda column: (column.rank == _BETWEEN, column.rank != _TEXT and not column.varies, column.rank),
    )
    return ranked if ranked and ranked[0].rank != _BETWEEN else []


class Columns:
    """Tracks which columns of a file have at most two values, and finds the labels and the features."""

    def __init__(self, path: Path, sheet: Sheet) -> None:
        """`sheet` is the file's first. Each sheet, that one too, is then given to `see`."""
        self._path = path
        self.header = sheet.header
        self.doubt = sheet.doubt
        self._text = sheet.text
        self.width: int = sheet.numbers.shape[1]
        self.first = row_name_columns(self.header)  # the first column after the row names
        self._extremes = sheet.numbers[:1]  # each column's least and greatest value so far
        self._has_many_values = np.zeros(self.width, bool)  # more than two
        self._words: dict[int, set[str]] = {column: set() for column in sheet.words}

    def see(self, sheet: Sheet) -> None:
        numbers = np.concatenate((self._extremes, sheet.numbers))
        self._extremes = np.array((numbers.min(0), numbers.max(0)))
        low, high = self._extremes
        self._has_many_values |= ((numbers != low) & (numbers != high)).any(0)
        for column, words in self._words.items():
            if len(words) <= 2:
                words.update(sheet.words[column])

    def heading(self, column: int) -> str:
        return self.header[column][:_LONGEST_HEADING] if self.header else ""

    def values(self, column: int) -> tuple[float | str, ...]:
        """The column's values in order, or none if it has more than two."""
        if column in self._words:
            return tuple(sorted(self._words[column])) if len(self._words[column]) <= 2 else ()
        if self._has_many_values[column]:
            return ()
        return tuple(sorted(set(self._extremes[:, column].tolist())))

    def features(self, label: int) -> list[int]:
        return self._numeric([column for column in range(self.first, self.width) if column != label])

    def in_a_row(self) -> list[int]:
        """The columns that a row of plain numbers has: all, except for row names that are text."""
        return self._numeric(
            [column for column in range(self.width) if column >= self.first or column not in self._text]
        )

    def named(self, label_column: str | int | None) -> int | None:
        """The label column, if the experiment or a heading says which it is."""
        names = [name.casefold() for name in self.header]
        if label_column is not None:
            return self._find(names, label_column)
        # Beside a column headed `label`, one headed `y` is a coordinate.
        for usual in (LABEL_NAMES, ("y",)):
            named = [column for column, name in enumerate(names) if name in usual]
            if len(named) == 1:
                return named[0]
            if named:
                headings = " or ".join(repr(self.header[column]) for column in named[:_LISTED_HEADINGS])
                raise InputError(f"{self._path}: the label column could be {headings}. {ASK}")
        return None

    def candidates(self) -> tuple[Candidate, ...]:
        """The likeliest of the columns that have at most two values, in the file's order."""
        word_columns = [column for column in self._words if column >= self.first]
        # Several columns of true and false are features.
        text_columns = word_columns if len(word_columns) == 1 else self._text
        ranks = {self.first: _FIRST, self.width - 1: _LAST} | dict.fromkeys(text_columns, _TEXT)
        candidates = []
        for column in range(self.first, self.width):
            values = self.values(column)
            if values:
                candidates.append(
                    Candidate(
                        position=column - self.first,
                        rank=ranks.get(column, _BETWEEN),
                        varies=len(values) == 2,
                        heading=self.heading(column),
                        values=values,
                    )
                )
        candidates.sort(key=lambda candidate: (candidate.rank, not candidate.varies))
        return tuple(sorted(candidates[:_MOST_CANDIDATES]))

    def likeliest(self, candidates: Iterable[Candidate]) -> int:
        """The column that most likely holds the labels."""
        likely = likely_labels(candidates)
        if likely:
            return self.first + likely[0].position
        raise InputError(
            f"{self._path}: cannot tell which column holds the labels, as neither the last nor the first "
            f"has exactly two values in all the data. {ASK}{self.and_doubt()}"
        )

    def and_doubt(self) -> str:
        """A sentence to add to an error, if the header was guessed."""
        return f" Also, {self.doubt}" if self.doubt else ""

    def _numeric(self, columns: list[int]) -> list[int]:
        """Return `columns`, or raise an error if one of them holds text."""
        text = {column: self._text[column] for column in columns if column in self._text}
        if text:
            raise not_a_number(self._path, self.header, text)
        return columns

    def _find(self, names: list[str], wanted: str | int) -> int:
        """The column that has the heading or the position `wanted`."""
        name = str(wanted).strip().casefold()
        width = self.width
        if isinstance(wanted, str) and name in names:
            if names.count(name) == 1:
                return names.index(name)
            fault = "several columns have that heading. Give a position instead (0 is the first)."
        elif re.fullmatch(r"[-+]?[0-9]{1,18}", name):
            if -width <= int(name) < width:
                return int(name) % width
            fault = f"the file has {width} columns. Use 0 to {width - 1}, or -1 for the last."
        elif names:
            fault = f"no column has that heading. {suggestion(name, names)}"
        else:
            fault = "the file has no header. Give a position instead (0 is the first, -1 the last)."
        raise InputError(f"{self._path}: `problem.label_column` is {reprlib.repr(wanted)}, but {fault}")
