"""Some rows with their columns as a file has them, before one is chosen as the label."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from zoma_node.data.cells import cell_place
from zoma_node.data.table import Array
from zoma_node.errors import InputError
from zoma_node.wording import abridged

# By column: the first word in it that is neither true nor false, as its line and the word.
Text = Mapping[int, tuple[int, str]]

_BYTES_PER_WORD = 64  # about what a short `str` and its place in a list take
_LISTED_COLUMNS = 8  # in a message


@dataclass(frozen=True, eq=False)
class Sheet:
    """A column of words is in `words`. In `numbers`, `true` is 1 and every other word 0."""

    numbers: Array
    header: Sequence[str] = ()
    words: Mapping[int, list[str]] = field(default_factory=dict)
    text: Text = field(default_factory=dict)  # of the file so far
    doubt: str = ""

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes + _BYTES_PER_WORD * len(self) * len(self.words)

    def column(self, column: int) -> Array:
        return np.array(self.words[column]) if column in self.words else self.numbers[:, column].copy()


def not_a_number(path: Path, header: Sequence[str], text: Text) -> InputError:
    """The error for text in columns that must hold numbers."""
    column, *others = sorted(text)
    line, word = text[column]
    names = [reprlib.repr(header[other]) if header else f"column {other + 1}" for other in others]
    more = f" There is text in {abridged(names, _LISTED_COLUMNS)} too." if others else ""
    return InputError(
        f"{cell_place(path, line, column, header)}: {reprlib.repr(word)} is not a number. "
        f"Correct it, or encode or remove the column.{more}"
    )
