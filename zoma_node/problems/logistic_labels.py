"""Which column holds the labels of a logistic problem, and which two classes they name.

All nodes must choose alike, so the choice is made from the `DataInfo` that they have pooled. In it,

- `named` has the position and heading of the label column, if the experiment or some file's heading says
  which it is. Positions do not count a first column of row names.
- `classes` has the labels found in the files whose label column is certain.
- `candidates` has the columns with at most two values in the other files, or is None if there are no others.
"""

from zoma_node.data.columns import Candidate, likely_labels
from zoma_node.data.datafile import DataFile
from zoma_node.data.info import DataInfo, Labels, in_order
from zoma_node.data.layout import check_alike

_MOST_RIVALS_SHOWN = 3


def label_column(file: DataFile, setting: str | int | None, info: DataInfo) -> int | None:
    """The file's label column, or None if its format marks the labels. `setting` is the experiment's."""
    check_alike(info.layouts)
    columns = file.columns
    if not columns:
        return None
    named_here = columns.named(setting)
    if named_here is not None:
        return named_here
    if info.named:
        position, _ = info.named[0]
        return columns.first + position
    return columns.likeliest(columns.candidates() if info.candidates is None else info.candidates)


def classes_of(info: DataInfo) -> list[float | str]:
    """The labels of all files, in order. Sound data has two: the negative class, and then the positive."""
    guesses = _guesses(info)
    in_guessed_column = guesses[0].values if guesses else ()
    return list(in_order([*info.classes, *in_guessed_column]))


def chosen_labels(info: DataInfo) -> Labels | None:
    """The column and the two classes, as they are shown to the user, or None unless there are two classes."""
    classes = classes_of(info)
    if len(classes) != 2:
        return None
    negative, positive = classes
    labels: Labels = {}
    guesses = _guesses(info)
    if info.named:
        position, heading = info.named[0]
        labels["column"] = heading or position
    elif guesses:
        labels["column"] = guesses[0].heading or guesses[0].position
    labels["positive"] = _without_decimals(positive)
    labels["negative"] = _without_decimals(negative)
    return labels


def ambiguity_warnings(info: DataInfo) -> list[str]:
    """A warning if the label column was guessed, and another column could be it too."""
    names = [repr(guess.heading) if guess.heading else f"column {guess.position}" for guess in _guesses(info)]
    if len(names) < 2:
        return []
    chosen, *rivals = names
    if len(rivals) > _MOST_RIVALS_SHOWN:
        rivals = [*rivals[:_MOST_RIVALS_SHOWN], "another"]
    return [
        f"the labels are taken from {chosen}, but {' or '.join(rivals)} could hold them too. "
        "Set `problem.label_column` to the right heading or position (0 is the first, -1 the last)."
    ]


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
