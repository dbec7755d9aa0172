"""Columns that should probably be no features: one that numbers the rows, and one that repeats the label."""

import re

import numpy as np

from zoma_node.data.selection import Selection
from zoma_node.data.sheet import Sheet
from zoma_node.data.table import Array

_SAMPLE_ROWS = 2000
_SAMPLE_CELLS = 1 << 17  # which bounds the sample's memory
_LEAST_ROWS = 30  # in fewer, a column may look like an ID or agree with the label by chance
_LEAST_OF_A_CLASS = 3  # likewise
_DISTINCT_SHARE = 0.9  # of an ID's values. It is below 1 since a patient or a customer may come twice
_EXACT_INTEGERS = 1 << 53  # in a float64
# `id` as a word of its own, as in `ID`, `patient_id` and `PassengerId`, but not in `acid` or `GRID`.
_ID_HEADING = re.compile(r"(?i:(^|[^a-z])id($|[^a-z]))|[a-z]I[dD]$")
_REMEDY = "List it in `problem.drop_columns`, or in `problem.columns` if you mean to use it."


class Sample:
    """Evenly spaced rows of a whole file. Words are given as their hashes, which serve to compare them."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._most_rows = max(1, min(_SAMPLE_ROWS, _SAMPLE_CELLS // selection.width))
        self._rows: Array = np.empty((0, selection.width))
        self._stride = 1
        self._rows_seen = 0
        self._word_columns: set[int] = set()

    def see(self, sheet: Sheet) -> None:
        first = -self._rows_seen % self._stride
        self._rows_seen += len(sheet)
        self._word_columns.update(sheet.words)
        if first >= len(sheet):
            return
        rows = sheet.numbers[first :: self._stride].copy()
        for column, words in sheet.words.items():
            sampled = words[first :: self._stride]
            rows[:, column] = [hash(word) % _EXACT_INTEGERS if word else np.nan for word in sampled]
        self._rows = np.concatenate((self._rows, rows))
        while len(self._rows) > self._most_rows:
            self._rows = self._rows[::2]
            self._stride *= 2

    def id_warnings(self, features: list[int], by_values_too: bool) -> list[str]:
        """`by_values_too` also suspects a column without a telling heading."""
        if len(self._rows) < _LEAST_ROWS:
            return []
        rows = self._rows
        is_whole = (rows == np.floor(rows)).all(0)
        is_distinct = _distinct_counts(rows) >= _DISTINCT_SHARE * len(rows)
        rises = np.all(rows[1:] > rows[:-1], axis=0)
        warnings = []
        for column in features:
            if column in self._word_columns or not (is_whole[column] and is_distinct[column]):
                continue
            stands_like_one = column == self._selection.row_names or rises[column]
            if _ID_HEADING.search(self._selection.heading(column)) or (by_values_too and stands_like_one):
                warnings.append(
                    f"{self._selection.title(column)} looks like an ID, since nearly every row has a whole "
                    f"number of its own, and yet it is a feature. {_REMEDY}"
                )
        return warnings

    def leak_warnings(self, features: list[int], label: int) -> list[str]:
        """Warnings of the features that have a value for each class, and so give the label away."""
        rows = self._rows[~np.isnan(self._rows[:, label])]
        _, first_rows, classes, sizes = np.unique(
            rows[:, label], return_index=True, return_inverse=True, return_counts=True
        )
        if len(rows) < _LEAST_ROWS or np.count_nonzero(sizes >= _LEAST_OF_A_CLASS) < 2:
            return []
        value_by_class = rows[first_rows]
        follows_class = (rows == value_by_class[classes]).all(0)
        tells_classes_apart = _distinct_counts(value_by_class) == len(sizes)
        return [
            f"{self._selection.title(column)} repeats the label, so the model would only learn to copy it. "
            f"{_REMEDY}"
            for column in features
            if follows_class[column] and tells_classes_apart[column]
        ]


def _distinct_counts(rows: Array) -> Array:
    ordered = np.sort(rows, axis=0)
    return np.asarray(1 + (ordered[1:] != ordered[:-1]).sum(0))
