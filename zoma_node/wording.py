"""Lists that are too long for a message."""

from collections.abc import Sequence


def first_few(names: Sequence[str], most: int) -> str:
    """The first `most` names, and the count of any others."""
    return ", ".join(names[:most]) + and_more(len(names) - most)


def abridged(names: Sequence[str], most: int) -> str:
    """The first `most` names, and an ellipsis if there are more."""
    listed = ", ".join(names[:most])
    return f"{listed}, ..." if len(names) > most else listed


def and_more(count: int) -> str:
    return f" and {count:,} more" if count > 0 else ""
