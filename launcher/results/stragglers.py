"""Telling the nodes that are slow enough to hold a run up."""

import statistics
from collections.abc import Mapping

from launcher.results.models import Straggler, Summary
from zoma_node.config.experiment import Experiment
from zoma_node.topology.schema import LEAST_WORK
from zoma_node.wording import first_few, two_digits

# A straggler computes this many times as long as the median node, and longer by this share of the run's time.
_STRAGGLER_FACTOR = 1.5
_STRAGGLER_SHARE = 0.02
# For advice, a node must be clearly slow. On a crowded host, one gets less of the processor by chance.
_CLEAR_FACTOR = 2.0
_CLEAR_SHARE = 0.25
_LEAST_SECONDS = 0.5
_MOST_NAMED = 4


def stragglers(summary: Summary) -> dict[str, float]:
    """Returns what `slower_than_the_rest` does, for a whole run."""
    computing = {name: cost.seconds.computing for name, cost in summary.costs.items()}
    if summary.presence:  # a node is not fast for having been away
        ran = {name: cost.rounds_run for name, cost in summary.costs.items() if cost.rounds_run}
        computing = {name: computing[name] * summary.rounds / rounds for name, rounds in ran.items()}
    return slower_than_the_rest(computing, summary.seconds.rounds)


def note_stragglers(summary: Summary, experiment: Experiment) -> None:
    """Puts those that have set the pace into the summary, with the `work` at which they would keep up."""
    topology = experiment.topology
    found = {}
    for name, factor in stragglers(summary).items():
        seconds = summary.nodes[name].seconds
        lost_seconds = seconds.computing * (1 - 1 / factor)
        if factor >= _CLEAR_FACTOR and lost_seconds >= max(_LEAST_SECONDS, _CLEAR_SHARE * seconds.in_rounds):
            work = topology.nodes[topology.index(name)].work
            suggested = max(LEAST_WORK, two_digits(work / factor))
            can_help = suggested < work and not summary.is_search  # which needs every node's every value
            found[name] = Straggler(factor=factor, suggested_work=suggested if can_help else None)
    if found:
        summary.stragglers = found


def waited_for(summary: Summary) -> str:
    """Names the summary's stragglers, as in `node b (9.8 times as slow)`."""
    named = [f"node {name} ({slow.factor:.1f} times as slow)" for name, slow in summary.stragglers.items()]
    return first_few(named, _MOST_NAMED)


def advice_on_work(summary: Summary) -> str:
    """Returns nothing if `work` cannot help."""
    settings = [
        f"`work: {slow.suggested_work:g}` for node {name}"
        for name, slow in summary.stragglers.items()
        if slow.suggested_work
    ]
    return f"set {first_few(settings, _MOST_NAMED)} in the topology" if settings else ""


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
