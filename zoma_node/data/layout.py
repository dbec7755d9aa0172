"""A file's columns in a form that nodes can pool, to refuse files that differ by the names of the columns."""

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from zoma_node.errors import InputError

_HEADING_BYTES = 16_000  # of one layout, since a few must fit in a status frame


class Layout(NamedTuple):
    digest: str
    source: str
    width: int
    headings: tuple[str, ...]  # as many as fit

    @classmethod
    def of(cls, source: str, width: int, headings: Sequence[str]) -> "Layout":
        digest = hashlib.sha256(ascii((width, [name.casefold() for name in headings])).encode()).hexdigest()
        short = [name[:200] for name in headings]
        sizes = itertools.accumulate(len(name.encode()) + 3 for name in short)
        return cls(digest[:16], source, width, tuple(short[: sum(size <= _HEADING_BYTES for size in sizes)]))


def check_alike(layouts: Iterable[Layout]) -> None:
    """A file without headings needs only as many columns as the others."""
    for one, other in itertools.combinations(sorted(layouts, key=lambda layout: layout.source), 2):
        if one.headings and other.headings and one.digest != other.digest:
            raise InputError(f"{_difference(one, other)}. Give every file the same headings, in one order.")
        if one.width != other.width:
            raise InputError(
                f"{one.source} has {one.width:,} columns, but {other.source} has {other.width:,}. "
                "Give every file the same columns."
            )


def _difference(one: Layout, other: Layout) -> str:
    if len(one.headings) == one.width and len(other.headings) == other.width:
        lacks = [(a, b, names) for a, b in ((one, other), (other, one)) if (names := _only_in(a, b))]
        if lacks:
            return "; ".join(f"{a.source} has {names}, which {b.source} lacks" for a, b, names in lacks)
    whole = len(one.headings) == one.width == other.width
    for ours, theirs in zip(one.headings, other.headings, strict=False):
        if ours.casefold() != theirs.casefold():
            order = ", so its columns are in another order" * whole
            return f"{other.source} has {theirs!r} where {one.source} has {ours!r}{order}"
    shared = min(len(one.headings), len(other.headings))
    return f"the headings of {one.source} and {other.source} differ after the first {shared:,}"


def _only_in(one: Layout, other: Layout) -> str:
    known = {name.casefold() for name in other.headings}
    names = [repr(name) if name else "row names" for name in one.headings if name.casefold() not in known]
    return ", ".join(names[:8]) + ", ..." * (len(names) > 8)
