"""What is known of a file's columns once all rows are seen, and the labels and features that they give."""

import re
import reprlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from zoma_node import limits
from zoma_node.data.categories import Categories, by_column, check_size, pooled
from zoma_node.data.cells import STRAY_TEXT_FAULT, is_word
from zoma_node.data.features import Features
from zoma_node.data.options import TableOptions
from zoma_node.data.selection import ASK_FOR_LABEL
from zoma_node.data.sheet import Sheet, not_a_number
from zoma_node.data.suspects import Sample
from zoma_node.data.totals import LastRow
from zoma_node.errors import InputError

# The ranks of a candidate, likeliest first: a column of text, the last column, the first, and any other.
_TEXT, _LAST, _FIRST, _BETWEEN = range(4)
_MOST_CANDIDATES = 16  # since they are sent to the other nodes
_WITH_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}([,.'\s][0-9]{3})+([.,][0-9]+)?")
_FEW_VALUES = 10  # so many may be categories, even at a site that has only one row of each


class Candidate(NamedTuple):
    """A column with at most two values."""

    position: int  # as `Columns.pooled_position` gives it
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
    """Tracks the values of a file's columns, and finds the labels and the features among them."""

    def __init__(self, sheet: Sheet, options: TableOptions) -> None:
        """`sheet` is the file's first. Each sheet, that one too, is then given to `see`."""
        self.selection = sheet.selection
        self.doubt = sheet.doubt
        self._options = options
        self._text = sheet.text
        self._path = self.selection.path
        width = self.selection.width
        self._rows = 0
        self._missing_counts = np.zeros(width, np.int64)
        self._extremes = sheet.numbers[:1]  # each column's least and greatest value so far
        self._has_many_values = np.zeros(width, bool)  # more than two
        self._words: dict[int, set[str]] = {}  # the values of each column of words, until they are too many
        self._sample = Sample(self.selection)
        self._last_row = LastRow(width)

    def see(self, sheet: Sheet) -> None:
        self._rows += len(sheet)
        self._missing_counts += np.isnan(sheet.numbers).sum(0)
        numbers = np.concatenate((self._extremes, sheet.numbers))
        self._extremes = np.array((np.fmin.reduce(numbers), np.fmax.reduce(numbers)))
        low, high = self._extremes
        self._has_many_values |= ((low < numbers) & (numbers < high)).any(0)
        for column, cells in sheet.words.items():
            words = self._words.setdefault(column, set())
            if len(words) <= limits.NAMED_CATEGORIES:
                words.update(filter(None, cells))
        self._sample.see(sheet)
        self._last_row.see(sheet.numbers)

    def values(self, column: int) -> tuple[float | str, ...]:
        """The column's values in order, or none if it has more than two."""
        if column in self._words:
            return tuple(sorted(self._words[column])) if len(self._words[column]) <= 2 else ()
        if self._has_many_values[column] or self._missing_counts[column] == self._rows:
            return ()
        return tuple(sorted(set(self._extremes[:, column].tolist())))

    # The labels

    def pooled_position(self, column: int) -> int:
        """The column's number for other nodes, whose files may have row names or further columns.

        Without a header, all files must have the same columns, so it is the position in the file.
        """
        return self.selection.used.index(column) if self.selection.header else column

    def at_pooled_position(self, position: int) -> int:
        return self.selection.used[position] if self.selection.header else position

    def candidates(self) -> tuple[Candidate, ...]:
        """The likeliest of the columns that have at most two values, in the file's order."""
        used = self.selection.used
        word_columns = [column for column in used if column in self._words]
        # Several columns of true and false are features.
        text_columns = word_columns if len(word_columns) == 1 else self._text
        ranks = {used[0]: _FIRST, used[-1]: _LAST} | dict.fromkeys(text_columns, _TEXT)
        values = {column: self.values(column) for column in used}
        few_valued = [column for column in used if values[column]]
        few_valued.sort(key=lambda column: (ranks.get(column, _BETWEEN), len(values[column]) < 2))
        candidates = [
            Candidate(
                position=self.pooled_position(column),
                rank=ranks.get(column, _BETWEEN),
                varies=len(values[column]) == 2,
                heading=self.selection.heading(column),
                values=values[column],
            )
            for column in few_valued[:_MOST_CANDIDATES]
        ]
        return tuple(sorted(candidates))

    def likeliest(self, candidates: Iterable[Candidate]) -> int:
        """The column that most likely holds the labels."""
        likely = likely_labels(candidates)
        if likely:
            return self.at_pooled_position(likely[0].position)
        raise InputError(
            f"{self._path}: cannot tell which column holds the labels, as neither the last nor the first "
            f"has exactly two values in all the data. {ASK_FOR_LABEL}{self.and_doubt()}"
        )

    def and_doubt(self) -> str:
        """A sentence to add to an error, if something was guessed."""
        return f" Also, {self.doubt}" if self.doubt else ""

    # The features

    def beside_label(self, label: int | None) -> list[int]:
        """The columns that make the features of a classifier."""
        if label is not None and self._missing_counts[label]:
            raise InputError(
                f"{self._path}: {self.selection.title(label)} seems to hold the labels, and lacks some. "
                "Name it in `problem.label_column`, and those rows are dropped."
            )
        return [column for column in self.selection.used if column != label]

    def in_a_row(self) -> list[int]:
        """The columns that make a row for the user's objective: all, except for row names that are text."""
        selection = self.selection
        return [
            column for column in selection.chosen if column >= selection.row_names or column not in self._text
        ]

    def categories(self, columns: Iterable[int]) -> Categories:
        """The values of those of these columns that are encoded, for the other nodes to know."""
        pairs = []
        for column in filter(self._is_encoded, columns):
            self._refuse_many_values(column)
            pairs += [(self._key(column), word) for word in self._words[column]]
        return pooled(pairs)

    def features(self, columns: Iterable[int], categories: Categories = ()) -> Features:
        """The features of these columns. `categories` are those of all nodes."""
        check_size(categories)
        values = by_column(categories)
        numeric = []
        one_hot = {}
        for column in columns:
            if self._key(column) in values:
                one_hot[column] = values[self._key(column)]
                self._check_encodable(column, one_hot[column])
            else:
                numeric.append(column)
        text = {column: self._text[column] for column in numeric if column in self._text}
        if text:
            raise not_a_number(self.selection, text)
        return Features(self.selection, numeric, one_hot)

    def unknown_values(self, features: Features) -> list[str]:
        """For each column that has values for which there is no feature, one of them, in words."""
        unknown = {
            column: self._words.get(column, set()).difference(values)
            for column, values in features.one_hot.items()
        }
        return [
            f"{self.selection.title(column)} has {reprlib.repr(min(words))}"
            for column, words in unknown.items()
            if words
        ]

    def warnings(self, columns: list[int], label: int | None) -> list[str]:
        """Warnings of what, in these columns, is probably not what the user takes it for."""
        warnings = [self._mixed_warning(column) for column in columns if self._is_mixed(column)]
        warnings += self._last_row.warnings(columns)
        if self._options.columns is None:  # a user who lists a column means to use it
            # A function of the user's may well take a year or a count as its first column.
            warnings += self._sample.id_warnings(columns, by_values_too=self._options.has_labels)
            if label is not None:
                warnings += self._sample.leak_warnings(columns, label)
        return warnings

    def _key(self, column: int) -> str:
        """The column's name among the categories. Sites may write a heading in any letter case."""
        return self.selection.name(column).casefold()

    def _is_encoded(self, column: int) -> bool:
        return column in self.selection.categories or (self._options.one_hot and column in self._text)

    def _most_values(self, column: int) -> int:
        return limits.NAMED_CATEGORIES if column in self.selection.categories else limits.CATEGORIES

    def _refuse_many_values(self, column: int) -> None:
        """This comes before any value is sent, since names, dates or IDs would tell of single rows."""
        count = len(self._words[column])
        known_rows = self._rows - self._missing_counts[column]
        is_named = column in self.selection.categories
        is_like_an_id = count > max(_FEW_VALUES, known_rows / 2) and not is_named
        if count > self._most_values(column) or is_like_an_id:
            amount = f"over {limits.NAMED_CATEGORIES:,}" if count > limits.NAMED_CATEGORIES else f"{count:,}"
            raise self._too_many(column, f"{amount} different values in {known_rows:,} rows")

    def _check_encodable(self, column: int, values: list[str]) -> None:
        if len(values) > self._most_values(column):
            raise self._too_many(column, f"{len(values):,} different values in the files of all nodes")
        if not self._is_encoded(column) and self._missing_counts[column] < self._rows:
            raise InputError(
                f"{self._path}: {self.selection.title(column)} has no text here, but has in another file. "
                "If it holds categories, list it in `problem.category_columns`. If that text stands for a "
                "missing value, list the text in `problem.missing_values`."
            )

    def _too_many(self, column: int, amount: str) -> InputError:
        line, word = self._text.get(column, (0, ""))
        if self._is_mixed(column):
            return self.selection.fault(line, column, word, STRAY_TEXT_FAULT)
        if _WITH_THOUSANDS.fullmatch(word):
            return self.selection.fault(line, column, word, "has a mark for thousands. Write it without one.")
        example = f", such as {reprlib.repr(word)}" if word else ""
        may_be_named = len(self._words.get(column, ())) <= limits.NAMED_CATEGORIES
        otherwise = ""
        if may_be_named and column not in self.selection.categories:
            otherwise = " If they really are categories, list it in `problem.category_columns`."
        return InputError(
            f"{self._path}: {self.selection.title(column)} has {amount}{example}, as an ID, a name or a date "
            "would. That is too many to make a feature of each. List the column in `problem.drop_columns`."
            f"{otherwise}"
        )

    def _is_mixed(self, column: int) -> bool:
        """Whether the column is taken for text although most of its values are numbers."""
        if column not in self._text or column in self.selection.categories:
            return False
        words = self._words[column]
        return 0 < 2 * sum(map(is_word, words)) <= len(words)

    def _mixed_warning(self, column: int) -> str:
        _, word = self._text[column]
        return (
            f"{self.selection.title(column)} has numbers, but also {reprlib.repr(word)}, so each value "
            "becomes a feature. If that is right, list the column in `problem.category_columns`. If the text "
            "stands for a missing value, list it in `problem.missing_values`."
        )
