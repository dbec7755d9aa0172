"""CSV in which users' text stays text."""

import codecs
import csv
from collections.abc import Iterable, Sequence
from typing import BinaryIO

_FORMULA_SIGNS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_lines(file: BinaryIO, lines: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(codecs.getwriter("utf-8")(file, "replace"))
    writer.writerows([_cell(value) for value in line] for line in lines)


def _cell(value: object) -> object:
    if isinstance(value, str):
        text = value.replace("\0", "")
        # A spreadsheet would run text that begins like a formula. After an apostrophe, it does not.
        return f"'{text}" if text.lstrip().startswith(_FORMULA_SIGNS) else text
    return str(value).lower() if isinstance(value, bool) else value
