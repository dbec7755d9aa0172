"""Counts and limits as messages and pages write them."""

from collections import Counter
from collections.abc import Sequence

from zoma_node.config.settings import Settings


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def out_of(done: int, total: int | None) -> str:
    return f"{done:,} of {total:,}" if total else f"{done:,}"


def extent(settings: Settings) -> str:
    """Such as `1,000 rounds or 40,000 oracle calls, or until grad_estimate <= 0.001`."""
    bounds = {"round": settings.most_rounds, "oracle call": settings.max_calls}
    goals = [settings.tolerance and f"grad_estimate <= {settings.tolerance:g}", settings.target]
    until = " or ".join(goal for goal in goals if goal)
    counts = [counted(number, noun) for noun, number in bounds.items() if number]
    most = " or ".join([*counts, f"{settings.max_seconds:,g} s"] if settings.max_seconds else counts)
    return f"{most}, or until {until}" if until else most


def tally(words: Sequence[str | None]) -> str:
    """The word that all are, or else how many are which."""
    counts = Counter(filter(None, words)).most_common()
    return ", ".join(word if count == len(words) else f"{count} {word}" for word, count in counts)
