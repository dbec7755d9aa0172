"""Columns that hold words: labels, categories, or true and false."""

import math
import re
import sys
import unicodedata
from collections.abc import Sequence

from zoma_node.data.cells import MISSING_FAULT, TRUTHS, is_missing, is_word
from zoma_node.data.options import TableOptions
from zoma_node.data.selection import Selection

_LONGEST_WORD = 200  # a longer cell is no label, and more likely comes from a quote that is not closed
# pandas writes the code 3 as 3.0 at a site where the column has a missing value.
_WHOLE_WITH_POINT = re.compile(r"-?[0-9]+\.0")


class WordReader:
    """Checks the words of one file, and notes in `text` the first of each column that is no truth value."""

    def __init__(self, selection: Selection, options: TableOptions) -> None:
        self._selection = selection
        self._allows_missing = options.allows_missing
        self._missing_values = {value.casefold() for value in options.missing_values}
        self.text: dict[int, tuple[int, str]] = {}

    def is_missing(self, cell: str) -> bool:
        return is_missing(cell) or cell.casefold() in self._missing_values

    def note_text(self, line: int, column: int, word: str) -> None:
        """A number is noted only until a real word comes, since that one is to blame for the rest."""
        if word.casefold() in TRUTHS:
            return
        _, noted = self.text.setdefault(column, (line, word))
        if not is_word(noted) and is_word(word):
            self.text[column] = (line, word)

    def read(self, column: int, cells: list[str], lines: Sequence[int]) -> tuple[list[str], list[float]]:
        """The cells as a `Sheet` has them, in its `words` and in its `numbers`."""
        words: dict[str, str] = {}
        numbers: dict[str, float] = {}
        for cell, line in zip(cells, lines, strict=True):
            if cell not in words:
                word = self._checked(line, column, cell)
                words[cell] = word
                numbers[cell] = TRUTHS.get(word.casefold(), 0) if word else math.nan
        return [words[cell] for cell in cells], [numbers[cell] for cell in cells]

    def _checked(self, line: int, column: int, cell: str) -> str:
        """The cell's word, which is empty if the value is missing."""
        word = unicodedata.normalize("NFC", cell.strip())  # macOS may write é as two characters
        if column in self._selection.categories and _WHOLE_WITH_POINT.fullmatch(word):
            word = word.removesuffix(".0")
        if self.is_missing(word):
            if self._allows_missing:
                return ""
            complaint = f"{MISSING_FAULT} To leave out this column of text, use `problem.drop_columns`."
        elif "\N{REPLACEMENT CHARACTER}" in word:
            complaint = "is not UTF-8 text. Save the file as UTF-8, or use `problem.drop_columns`."
        elif len(word) > _LONGEST_WORD or "\n" in word:
            complaint = (
                "is neither a number nor a short label. Check the quotes. If the column holds free text, "
                "list it in `problem.drop_columns`."
            )
        else:
            self.note_text(line, column, word)
            return sys.intern(word)
        raise self._selection.fault(line, column, word, complaint)
