"""From a table's columns to its features, in the order and with the names of `pandas.get_dummies`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from zoma_node.data.selection import Selection
from zoma_node.data.sheet import Sheet
from zoma_node.data.table import Array


@dataclass(frozen=True, eq=False)
class Features:
    """The columns of numbers come first. Then each text column gives a feature of 0 or 1 for each value."""

    selection: Selection
    numeric: Sequence[int]
    one_hot: Mapping[int, Sequence[str]]  # by column: its values on all nodes

    def __len__(self) -> int:
        return len(self.numeric) + sum(map(len, self.one_hot.values()))

    @property
    def names(self) -> list[str]:
        name = self.selection.name
        encoded = [f"{name(column)}_{value}" for column, values in self.one_hot.items() for value in values]
        return [*map(name, self.numeric), *encoded]

    def of(self, sheet: Sheet, rows: Array) -> Array:
        """The features of these rows. A word that is missing or unknown leaves all of its column's at 0."""
        blocks = [sheet.numbers[rows][:, np.array(self.numeric, np.intp)]]
        for column, values in self.one_hot.items():
            words = sheet.words.get(column) or [""] * len(sheet)  # a site may have no value at all
            codes = {value: code for code, value in enumerate(values)}
            row_codes = np.array([codes.get(words[row], -1) for row in rows.tolist()], np.intp)
            blocks.append(row_codes[:, None] == np.arange(len(values)))
        return np.hstack(blocks) if self.one_hot else blocks[0]
