"""Which column holds the labels of a logistic problem, and which two classes they name.

All nodes must choose alike, so the choice is made from the `DataInfo` that they have pooled. In it,

- `named` has the position and heading of the label column, if the experiment or some file's heading says
  which it is. Positions are those of `Columns.pooled_position`.
- `classes` has the labels found in the files whose label column is certain. Under `positive_class` it has
  only 1 for that class and 0 for any other, so the names of the others stay on their nodes.
- `candidates` has the columns with at most two values in the other files, or is None if there are no others.
"""

import unicodedata
from dataclasses import dataclass

import numpy as np

from zoma_node.data.cells import number
from zoma_node.data.columns import Candidate, likely_labels
from zoma_node.data.datafile import DataFile
from zoma_node.data.info import DataInfo, Labels, in_order
from zoma_node.data.table import Array, Table, check_two, listed_labels, signs
from zoma_node.errors import InputError

_MOST_RIVALS_SHOWN = 3
_OTHER, _POSITIVE = 0.0, 1.0  # the classes under `positive_class`
# YAML reads each of these words as a truth value, so the experiment does not tell which was written.
_SPELLINGS = {"true": ("true", "yes", "on"), "false": ("false", "no", "off")}


def label_column(file: DataFile, info: DataInfo) -> int | None:
    """The file's label column, or None if its format marks the labels."""
    columns = file.columns
    if not columns:
        return None
    if columns.selection.label is not None:
        return columns.selection.label
    if info.named:
        position, _ = info.named[0]
        return columns.at_pooled_position(position)
    return columns.likeliest(columns.candidates() if info.candidates is None else info.candidates)


class TwoClasses:
    """The labels have two values, of which the one that sorts later is the positive class."""

    def in_file(self, file: DataFile, label: int | None) -> tuple[float | str, ...]:
        """The file's classes. More than two are refused here, while the message can still name the file."""
        classes = file.classes(label)
        if len(classes) > 2:
            check_two(file.path, classes, _about_column(file, label))
        return classes

    def check(self, file: DataFile, label: int | None, info: DataInfo) -> None:
        """Refuse data that lacks a class in all files together."""
        check_two(file.path, _classes(info))

    def is_positive(self, labels: Array, info: DataInfo) -> Array:
        return np.asarray(labels == _classes(info)[1])

    def signs(self, table: Table, info: DataInfo) -> Array:
        return signs(table, _classes(info))

    def shown(self, info: DataInfo) -> Labels | None:
        """The column and the classes, as the user sees them, or None unless there are two classes."""
        classes = _classes(info)
        if len(classes) != 2:
            return None
        negative, positive = map(_without_decimals, classes)
        return _shown_column(info) | {"positive": positive, "negative": negative}


@dataclass(frozen=True)
class OneAgainstOthers:
    """`problem.positive_class`. It has the methods of `TwoClasses`."""

    positive: str

    def in_file(self, file: DataFile, label: int | None) -> tuple[float | str, ...]:
        return in_order(map(self._class_of, file.classes(label)))

    def check(self, file: DataFile, label: int | None, info: DataInfo) -> None:
        classes = self._classes(info)
        if len(classes) < 2:
            rows = "every row has" if _POSITIVE in classes else "no row has"
            raise InputError(
                f"{file.path}: `problem.positive_class` is {self.positive!r}, but {rows} that label. The "
                f"labels here are {listed_labels(file.classes(label))}. Correct it, or "
                f"`problem.label_column`.{_about_column(file, label)}"
            )

    def is_positive(self, labels: Array, info: DataInfo) -> Array:
        values, indices = np.unique(labels, return_inverse=True)
        return np.array([self._class_of(value) == _POSITIVE for value in values.tolist()], bool)[indices]

    def signs(self, table: Table, info: DataInfo) -> Array:
        return np.where(self.is_positive(table.labels, info), 1.0, -1.0)

    def shown(self, info: DataInfo) -> Labels | None:
        if len(self._classes(info)) != 2:
            return None
        value = number(self.positive)
        positive = _without_decimals(value) if value is not None and np.isfinite(value) else self.positive
        return _shown_column(info) | {"positive": positive}

    def _classes(self, info: DataInfo) -> set[float | str]:
        return {*info.classes, *map(self._class_of, _guessed_labels(info))}

    def _class_of(self, label: float | str) -> float:
        wanted = unicodedata.normalize("NFC", self.positive).strip().casefold()
        if isinstance(label, str):
            is_match = label.casefold() in _SPELLINGS.get(wanted, (wanted,))
        else:
            is_match = label == number(wanted)
        return _POSITIVE if is_match else _OTHER


def ambiguity_warnings(info: DataInfo, *, lists_columns: bool = False) -> list[str]:
    """A warning if the label column was guessed, and another could be it too.

    If the experiment `lists_columns`, that other one may be a column that has not been read.
    """
    names = [repr(guess.heading) if guess.heading else f"column {guess.position}" for guess in _guesses(info)]
    if names and lists_columns and not info.named:
        names.append("a column that `problem.columns` leaves out")
    if len(names) < 2:
        return []
    chosen, *rivals = names
    if len(rivals) > _MOST_RIVALS_SHOWN:
        rivals = [*rivals[:_MOST_RIVALS_SHOWN], "another"]
    return [
        f"the labels are taken from {chosen}, but {' or '.join(rivals)} could hold them too. "
        "Set `problem.label_column` to the right heading or position (0 is the first, -1 the last)."
    ]


def _about_column(file: DataFile, label: int | None) -> str:
    """Sentences to add to an error about the labels."""
    if not file.columns or label is None:
        return ""
    return f" They were read from {file.columns.selection.title(label)}.{file.columns.and_doubt()}"


def _classes(info: DataInfo) -> tuple[float | str, ...]:
    """The labels of all files, in order. Sound data has two: the negative class, and then the positive."""
    return in_order([*info.classes, *_guessed_labels(info)])


def _guessed_labels(info: DataInfo) -> tuple[float | str, ...]:
    guesses = _guesses(info)
    return guesses[0].values if guesses else ()


def _shown_column(info: DataInfo) -> Labels:
    if info.named:
        position, heading = info.named[0]
        return {"column": heading or position}
    guesses = _guesses(info)
    return {"column": guesses[0].heading or guesses[0].position} if guesses else {}


def _guesses(info: DataInfo) -> list[Candidate]:
    """For the files that do not name their label column: the one chosen, then others that could be it."""
    candidates = info.candidates or ()
    if info.named:
        position, _ = info.named[0]
        return [candidate for candidate in candidates if candidate.position == position]
    return likely_labels(candidates)


def _without_decimals(label: float | str) -> float | str:
    """Turn 1.0 into 1, and leave other labels as they are."""
    return int(label) if isinstance(label, float) and label.is_integer() else label
