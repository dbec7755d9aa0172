"""Who held a run up."""

import statistics
from collections import defaultdict

from launcher.results.models import NodeCost, Summary

# A straggler computes this many times as long as the median node, and longer by this share of the run's time.
_STRAGGLER_FACTOR = 1.5
_STRAGGLER_SHARE = 0.02


def stragglers(summary: Summary) -> dict[str, float]:
    """Return the nodes that computed markedly longer than the median, slowest first, and by what factor."""
    computing = {name: cost.seconds.computing for name, cost in summary.nodes.items()}
    if summary.presence:  # a node is not fast for having been away
        ran = {name: cost.rounds_run for name, cost in summary.nodes.items() if cost.rounds_run}
        computing = {name: computing[name] * summary.rounds / rounds for name, rounds in ran.items()}
    median = statistics.median_low(computing.values()) if computing else 0
    if not median:
        return {}
    least = max(_STRAGGLER_FACTOR * median, median + _STRAGGLER_SHARE * summary.seconds.rounds)
    slow = [name for name, seconds in computing.items() if seconds >= least]
    return {name: computing[name] / median for name in sorted(slow, key=lambda name: -computing[name])}


def awaited(cost: NodeCost) -> list[tuple[str, float]]:
    """Return the neighbours that a node waited for, each with the seconds, longest first."""
    waits = [(peer, seconds) for peer, seconds in cost.waited_for.items() if seconds]
    return sorted(waits, key=lambda wait: -wait[1])


def most_waited_on(summary: Summary) -> tuple[str, ...] | None:
    """Return the two ends of the link on which they waited longest for each other."""
    waited: defaultdict[tuple[str, ...], float] = defaultdict(float)
    for name, cost in summary.nodes.items():
        for peer, seconds in awaited(cost):
            waited[tuple(sorted((name, peer)))] += seconds
    return max(waited, key=waited.__getitem__, default=None)


def held_up_by(cost: NodeCost) -> str | None:
    """Return the neighbour for which a node waited most, if that took half of its time or more."""
    return next((name for name, seconds in awaited(cost) if seconds >= cost.seconds.in_rounds / 2), None)
