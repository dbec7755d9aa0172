"""Lists that are too long for a message."""

from collections.abc import Sequence


def first_few(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + and_more(len(names) - most)


def and_more(count: int) -> str:
    return f" and {count:,} more" if count > 0 else ""
