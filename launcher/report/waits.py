"""Who waited for whom in a run."""

from collections import defaultdict

from launcher.results.models import NodeCost, Summary


def awaited(cost: NodeCost) -> list[tuple[str, float]]:
    """Return the neighbours that a node waited for, each with the seconds, longest first."""
    waits = [(peer, seconds) for peer, seconds in cost.waited_for.items() if seconds]
    return sorted(waits, key=lambda wait: -wait[1])


def most_waited_on(summary: Summary) -> tuple[str, ...] | None:
    """Return the two ends of the link on which they waited longest for each other."""
    waited: defaultdict[tuple[str, ...], float] = defaultdict(float)
    for name, cost in summary.costs.items():
        for peer, seconds in awaited(cost):
            waited[tuple(sorted((name, peer)))] += seconds
    return max(waited, key=waited.__getitem__, default=None)


def held_up_by(cost: NodeCost) -> str | None:
    """Return the neighbour for which a node waited most, if that took half of its time or more."""
    return next((name for name, seconds in awaited(cost) if seconds >= cost.seconds.in_rounds / 2), None)
