"""Some rows with their columns as a file has them, before they become features and labels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from zoma_node.data.selection import Selection
from zoma_node.data.table import Array
from zoma_node.errors import InputError
from zoma_node.wording import abridged

# By column: the first word in it that is neither true nor false, as its line and the word.
Text = Mapping[int, tuple[int, str]]

_BYTES_PER_WORD = 64  # about what a short `str` and its place in a list take
_LISTED_COLUMNS = 8  # in a message


@dataclass(frozen=True, eq=False)
class Sheet:
    """`numbers` has a column for each of the file's, which is 0 if that is not read.

    A column of words is also in `words`. In `numbers`, `true` is 1 and every other word 0. A missing value is
    NaN in `numbers`, and empty in `words`.
    """

    numbers: Array
    selection: Selection
    words: Mapping[int, list[str]] = field(default_factory=dict)
    text: Text = field(default_factory=dict)  # of the file so far
    doubt: str = ""  # says what was guessed in reading the file

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes + _BYTES_PER_WORD * len(self) * len(self.words)

    def column(self, column: int) -> Array:
        return np.array(self.words[column], str) if column in self.words else self.numbers[:, column].copy()

    def take(self, rows: Array) -> "Sheet":
        numbered = rows.tolist()
        words = {column: [cells[row] for row in numbered] for column, cells in self.words.items()}
        return replace(self, numbers=self.numbers[rows], words=words)


def not_a_number(selection: Selection, text: Text) -> InputError:
    """The error for text in columns that must hold numbers."""
    column, *others = sorted(text)
    line, word = text[column]
    names = abridged([selection.short_title(other) for other in others], _LISTED_COLUMNS)
    more = f" There is text in {names} too." if others else ""
    complaint = (
        "is not a number. To make a feature of each value, set `problem.text_columns: one-hot`. To leave the "
        f"column out, list it in `problem.drop_columns`.{more}"
    )
    return selection.fault(line, column, word, complaint)
