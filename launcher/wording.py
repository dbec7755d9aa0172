"""Counts and limits as messages and pages write them."""

from collections import Counter
from collections.abc import Sequence

from zoma_node.config.settings import Settings


def counted(number: int, noun: str) -> str:
    """Returns a phrase such as `1 node` or `1,200 nodes`."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def out_of(done: int, total: int | None) -> str:
    return f"{done:,} of {total:,}" if total else f"{done:,}"


def extent(settings: Settings) -> str:
    """Says how long a run goes on, as in `1,000 rounds or 60 s, or until grad_estimate <= 0.001`."""
    limits = []
    if settings.most_rounds:
        limits.append(counted(settings.most_rounds, "round"))
    if settings.max_calls:
        limits.append(counted(settings.max_calls, "oracle call"))
    if settings.max_seconds:
        limits.append(f"{settings.max_seconds:,g} s")
    goals = []
    if settings.tolerance:
        goals.append(f"grad_estimate <= {settings.tolerance:g}")
    if settings.target:
        goals.append(settings.target)
    at_most = " or ".join(limits)
    return f"{at_most}, or until {' or '.join(goals)}" if goals else at_most


def tally(words: Sequence[str | None]) -> str:
    """Returns the word if all are the same, and else counts such as `2 converged, 1 stalled`."""
    counts = Counter(word for word in words if word).most_common()
    return ", ".join(word if count == len(words) else f"{count} {word}" for word, count in counts)
