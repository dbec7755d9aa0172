"""Telling the nodes that are slow enough to hold a run up."""

import statistics
from collections.abc import Mapping

from launcher.results.models import Summary

# A straggler computes this many times as long as the median node, and longer by this share of the run's time.
_STRAGGLER_FACTOR = 1.5
_STRAGGLER_SHARE = 0.02


def stragglers(summary: Summary) -> dict[str, float]:
    """Returns what `slower_than_the_rest` does, for a whole run."""
    computing = {name: cost.seconds.computing for name, cost in summary.nodes.items()}
    if summary.presence:  # a node is not fast for having been away
        ran = {name: cost.rounds_run for name, cost in summary.nodes.items() if cost.rounds_run}
        computing = {name: computing[name] * summary.rounds / rounds for name, rounds in ran.items()}
    return slower_than_the_rest(computing, summary.seconds.rounds)


def slower_than_the_rest(computing: Mapping[str, float], seconds: float) -> dict[str, float]:
    """Returns those nodes, slowest first, with their time over the median node's.

    `computing` has each node's seconds of computing, in rounds that took so many `seconds`.
    """
    median = statistics.median_low(computing.values()) if computing else 0
    if not median:
        return {}
    least = max(_STRAGGLER_FACTOR * median, median + _STRAGGLER_SHARE * seconds)
    slow = [name for name, own in computing.items() if own >= least]
    return {name: computing[name] / median for name in sorted(slow, key=lambda name: -computing[name])}
