"""Who held a run up."""

import statistics
from collections import defaultdict

from launcher.results.models import NodeCost, Summary

_SLOWER = 1.5
_FELT = 0.02  # of the time in rounds


def stragglers(summary: Summary) -> dict[str, float]:
    """The nodes that computed markedly longer than the median node, slowest first, and by what factor."""
    computing = {name: cost.seconds.computing for name, cost in summary.nodes.items()}
    if summary.presence:  # a node is not fast for having been away
        ran = {name: cost.rounds_run for name, cost in summary.nodes.items() if cost.rounds_run}
        computing = {name: computing[name] * summary.rounds / rounds for name, rounds in ran.items()}
    if not computing or not (median := statistics.median_low(computing.values())):
        return {}
    least = max(_SLOWER * median, median + _FELT * summary.seconds.rounds)
    slow = [name for name, seconds in computing.items() if seconds >= least]
    return {name: computing[name] / median for name in sorted(slow, key=lambda name: -computing[name])}


def awaited(cost: NodeCost) -> list[tuple[str, float]]:
    """Neighbours and the seconds spent waiting for each, longest first."""
    return sorted((item for item in cost.waited_for.items() if item[1]), key=lambda item: -item[1])


def most_waited_on(summary: Summary) -> tuple[str, ...] | None:
    """The link on which its two ends waited longest."""
    waited: defaultdict[tuple[str, ...], float] = defaultdict(float)
    for name, cost in summary.nodes.items():
        for peer, seconds in awaited(cost):
            waited[tuple(sorted((name, peer)))] += seconds
    return max(waited, key=waited.__getitem__, default=None)


def held_up_by(cost: NodeCost) -> str | None:
    """The neighbour for which a node waited most, if that took half of its time or more."""
    return next((name for name, seconds in awaited(cost) if seconds >= cost.seconds.in_rounds / 2), None)
