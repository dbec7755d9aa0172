"""The values of the text columns, which nodes pool so that all make the same one-hot features.

They are pairs of a column's name and a value, sorted and each given once. So they tell neither how often a
value occurs nor in which row.
"""

import itertools
import reprlib
import unicodedata
from collections.abc import Iterable

from zoma_node import limits
from zoma_node.data.cells import is_word, number
from zoma_node.errors import InputError

Categories = tuple[tuple[str, str], ...]

_FRAMING_BYTES = 5  # that a pair takes in a message, beyond its text


def pooled(pairs: Iterable[tuple[str, str]]) -> Categories:
    """The distinct pairs in order, up to the first that passes the limit, which `check_size` will refuse.

    Cutting off so does not depend on the order in which nodes merge their pairs.
    """
    ordered = sorted(set(pairs))
    sizes = itertools.accumulate(map(_size, ordered))
    fitting = sum(size <= limits.CATEGORY_BYTES for size in sizes)
    return tuple(ordered[: fitting + 1])


def check_size(categories: Categories) -> None:
    if sum(map(_size, categories)) > limits.CATEGORY_BYTES:
        raise InputError(
            f"the values of the text columns take more than the {limits.CATEGORY_BYTES:,} bytes that nodes "
            "may pool. List those with the most values in `problem.drop_columns`."
        )


def by_column(categories: Categories) -> dict[str, list[str]]:
    """The values of each column in the order of their features: as numbers if all are, and else as text."""
    columns: dict[str, list[str]] = {}
    for name, value in categories:
        columns.setdefault(name, []).append(value)
    for values in columns.values():
        if not any(map(is_word, values)):
            values.sort(key=lambda value: number(value) or 0)
    return columns


def spelling_warnings(categories: Categories) -> list[str]:
    """A warning for each column that has one value in two spellings, as two sites may write it."""
    warnings = []
    for name, values in by_column(categories).items():
        spellings: dict[str, str] = {}
        for value in values:
            plain_spelling = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
            earlier = spellings.setdefault(plain_spelling, value)
            if earlier != value:
                warnings.append(
                    f"the column {reprlib.repr(name)} has both {reprlib.repr(earlier)} and "
                    f"{reprlib.repr(value)}, which become two features. If they are one, spell them alike."
                )
                break
    return warnings


def _size(pair: tuple[str, str]) -> int:
    return len("".join(pair).encode()) + _FRAMING_BYTES
