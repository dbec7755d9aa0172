"""A file's columns in a form that nodes can pool, to refuse files that differ by the names of the columns."""

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from zoma_node.errors import InputError
from zoma_node.wording import abridged

_HEADING_BYTES = 16_000  # of one layout, since a few must fit in a status frame
_FRAMING_BYTES = 3  # that each heading takes beyond its text
_LONGEST_HEADING = 200
_DIGEST_LENGTH = 16
_LISTED_HEADINGS = 8  # in a message


class Layout(NamedTuple):
    digest: str
    source: str
    width: int
    headings: tuple[str, ...]  # as many as fit

    @classmethod
    def of(cls, source: str, width: int, headings: Sequence[str]) -> "Layout":
        digest = hashlib.sha256(ascii((width, [name.casefold() for name in headings])).encode()).hexdigest()
        shortened = [name[:_LONGEST_HEADING] for name in headings]
        sizes = itertools.accumulate(len(name.encode()) + _FRAMING_BYTES for name in shortened)
        fitting = sum(size <= _HEADING_BYTES for size in sizes)
        return cls(digest[:_DIGEST_LENGTH], source, width, tuple(shortened[:fitting]))


def check_alike(layouts: Iterable[Layout]) -> None:
    """Refuse files whose columns differ. One without headings needs only as many as the others."""
    for one, other in itertools.combinations(sorted(layouts, key=lambda layout: layout.source), 2):
        if one.headings and other.headings and one.digest != other.digest:
            raise InputError(
                f"{_difference(one, other)}. Give every file the same headings, in one order, or list those "
                "to use in `problem.columns`."
            )
        if one.width != other.width:
            raise InputError(
                f"{one.source} has {one.width:,} columns, but {other.source} has {other.width:,}. "
                "Give every file the same columns."
            )


def check_all_headed_or_none(layouts: Sequence[Layout]) -> None:
    """Where columns are chosen or encoded, a file without headings cannot follow one that has them."""
    headed = [layout.source for layout in layouts if layout.headings]
    bare = [layout.source for layout in layouts if not layout.headings]
    if headed and bare:
        raise InputError(
            f"{headed[0]} has a header, and {bare[0]} has none, so their columns cannot be matched. Give "
            "every file a header. If they all have one, set `problem.header: true`."
        )


def _difference(one: Layout, other: Layout) -> str:
    """Say how the headings of two files differ."""
    if len(one.headings) == one.width and len(other.headings) == other.width:
        complaints = []
        for having, lacking in ((one, other), (other, one)):
            names = _only_in(having, lacking)
            if names:
                complaints.append(f"{having.source} has {names}, which {lacking.source} lacks")
        if complaints:
            return "; ".join(complaints)
    is_reordered = len(one.headings) == one.width == other.width
    for heading, other_heading in zip(one.headings, other.headings, strict=False):
        if heading.casefold() != other_heading.casefold():
            order = ", so its columns are in another order" if is_reordered else ""
            return f"{other.source} has {other_heading!r} where {one.source} has {heading!r}{order}"
    shared = min(len(one.headings), len(other.headings))
    return f"the headings of {one.source} and {other.source} differ after the first {shared:,}"


def _only_in(one: Layout, other: Layout) -> str:
    known = {name.casefold() for name in other.headings}
    names = [repr(name) if name else "row names" for name in one.headings if name.casefold() not in known]
    return abridged(names, _LISTED_HEADINGS)
