"""Counts and long lists, as messages and pages write them."""

from collections import Counter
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


def counted(number: int, noun: str) -> str:
    """Returns a phrase such as `1 node` or `1,200 nodes`."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def out_of(done: int, total: int | None) -> str:
    return f"{done:,} of {total:,}" if total else f"{done:,}"


def tally(words: Sequence[str | None]) -> str:
    """Returns the word if all are the same, and else counts such as `2 converged, 1 stalled`."""
    counts = Counter(word for word in words if word).most_common()
    return ", ".join(word if count == len(words) else f"{count} {word}" for word, count in counts)


def two_digits(number: float) -> float:
    """Rounded to two significant digits, for a figure that is only an estimate."""
    return float(f"{number:.2g}")


def printable(text: str) -> str:
    """A user's text as it is, or quoted if it has characters that a terminal would act on."""
    return text if text.isprintable() else repr(text)
