"""LIBSVM text: `label index:value ...` on each line.

A block of lines is parsed with whole-array operations. Only a block that they reject is read line by
line, to say what is wrong with it.
"""

import functools
import math
import re
import reprlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from zoma_node import limits
from zoma_node.data.decimals import ZERO, decimals_at
from zoma_node.data.streams import Block
from zoma_node.data.table import Array, Sparse, Table
from zoma_node.errors import InputError

_ROW = re.compile(r"^[ \t]*[^\s#;:]+[ \t]+(qid|-?[0-9]+):[^\s,;]+(\s|$)", re.MULTILINE)
_COMMENT = re.compile(r"#.*")
_QUERY = re.compile(r"(?<=[ \t])qid:[0-9]+(?![^ \t\n])")
_WORD = re.compile(r"[^ \t]+")
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_ALPHABET = b"0123456789+-.eE: \t\n"
_INDEX_DIGITS = 9  # as many as always fit in 32 bits


def looks_like_libsvm(text: str) -> bool:
    return _ROW.search(text) is not None


class Lines:
    """A block that is parsed only as far as it is wanted. Its tables have the indices as they are written."""

    def __init__(self, path: Path, block: Block) -> None:
        self._path = path
        self._first_line, self._text = block

    def __len__(self) -> int:
        return len(self._rows)

    def table(self) -> Table:
        return self._parsed(self._text)

    def take(self, rows: Array) -> Table:
        return self._parsed("".join([f"{self._rows[row]}\n" for row in rows.tolist()]))

    @functools.cached_property
    def _rows(self) -> list[str]:
        return list(filter(str.strip, _without_notes(self._text).split("\n")))

    def _parsed(self, text: str) -> Table:
        try:
            features, labels = _parse(_without_notes(text).encode("ascii"))
        except ValueError:
            raise InputError(f"{self._path}, {next(_faults(self._first_line, self._text))}") from None
        return Table(features, labels, self._path)


def _without_notes(text: str) -> str:
    """Drops comments and query ids. What remains keeps its line and column."""
    if "#" in text:
        text = _COMMENT.sub("", text)
    return _QUERY.sub(lambda query: " " * len(query[0]), text) if "q" in text else text


def _parse(block: bytes) -> tuple[Sparse, Array]:
    """The features and the labels. Raises ValueError for exactly the blocks in which `_faults` finds one."""
    _require(not block.translate(None, _ALPHABET))
    block = b"\n" + block
    text = np.frombuffer(block, np.uint8)
    colons = text == ord(":")
    gaps = (text <= ord(" ")) | colons
    edges = np.flatnonzero(gaps[:-1] != gaps[1:])
    edges += 1
    starts, ends = edges[::2], edges[1::2]  # of the words

    # The first word of a line is its label. The others pair up around the colons.
    # `labels`, `indices` and `values` are positions in the list of words, and each word must be in one.
    after_newline = np.searchsorted(starts, np.flatnonzero(text == ord("\n")))
    labels = after_newline[:-1][np.diff(after_newline) > 0]
    indices = np.flatnonzero(colons.take(ends))
    values = indices + 1
    _require(len(indices) == np.count_nonzero(colons) and len(labels) + 2 * len(indices) == len(starts))
    has_role = np.zeros(len(starts) + 1, bool)
    has_role[labels] = has_role[indices] = has_role[values] = True
    _require(has_role[:-1].all())
    index_ends = ends[indices]
    value_starts = starts[values]
    _require((value_starts - index_ends == 1).all())

    counts = np.diff(labels, append=len(starts)) // 2
    columns = _indices(text, starts[indices], index_ends)
    numbers = decimals_at(block, value_starts, ends[values])
    shape = len(labels), int(columns.max(initial=-1)) + 1
    features = Sparse(np.concatenate(([0], np.cumsum(counts))), columns, numbers, shape)
    return _in_order(features), decimals_at(block, starts[labels], ends[labels])


def _indices(text: Array, starts: Array, ends: Array) -> Array:
    """The whole numbers in the words `text[start:end]`, all read at once from their last digits."""
    lengths = ends - starts
    longest = lengths.max(initial=0)
    _require(longest <= _INDEX_DIGITS)
    indices = np.zeros(len(starts), np.int32)
    for place in range(longest):
        digits = text.take(ends - (place + 1), mode="clip") - ZERO
        digits *= lengths > place
        _require(digits.max() < 10)
        indices += digits.astype(np.int32) * 10**place
    _require(indices.max(initial=0) <= limits.FEATURES)
    return indices


def _in_order(rows: Sparse) -> Sparse:
    """The rows with their columns in increasing order. Raises ValueError if a row has one twice."""
    # A key has the row in its high 32 bits, and the column in its low ones.
    keys = rows.spread(np.arange(rows.shape[0], dtype=np.int64) << 32) + rows.columns
    if (keys[:-1] < keys[1:]).all():
        return rows
    order = np.argsort(keys)
    _require(np.diff(keys[order]).all())
    return replace(rows, columns=rows.columns[order], values=rows.values[order])


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _faults(first_line: int, text: str) -> Iterator[str]:
    """The place and the description of each fault in the text."""
    for number, line in enumerate(_without_notes(text).split("\n"), first_line):
        seen: set[int] = set()
        for position, word in enumerate(_WORD.finditer(line)):
            fault = _label_fault(word[0]) if position == 0 else _pair_fault(word[0], seen)
            if fault:
                yield f"line {number}, column {word.start() + 1}: {fault}"


def _label_fault(word: str) -> str | None:
    if _is_number(word):
        return None
    return f"the label {reprlib.repr(word)} is not a finite number. Begin each row with one, such as +1."


def _pair_fault(word: str, seen: set[int]) -> str | None:
    index, colon, value = word.partition(":")
    if not (colon and index.isascii() and index.isdigit()):
        return f"{reprlib.repr(word)} is not index:value. Write a feature like 3:0.5."
    if len(index) > _INDEX_DIGITS or int(index) > limits.FEATURES:
        return f"the index {reprlib.repr(index)} is over the limit of {limits.FEATURES:,}. Renumber it."
    if int(index) in seen:
        return f"feature {index} occurs twice in the row. Remove one."
    seen.add(int(index))
    if not _is_number(value):
        return f"the value {reprlib.repr(value)} of feature {index} is not a finite number. Correct it."
    return None


def _is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None and math.isfinite(float(word))
