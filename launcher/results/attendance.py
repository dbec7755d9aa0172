"""Which nodes' records make up each recorded round. Under `min_nodes` that changes from stage to stage."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from zoma_node.net.presence import Stage, history_of
from zoma_node.store.models import Progress, Record
from zoma_node.wording import first_few

_MOST_NAMES = 10


class Attended(NamedTuple):
    records: dict[int, Record]  # by node, of those whose models count
    spent: Counter[str]  # by all nodes, in all stages so far
    ending: str | None
    unrecorded: frozenset[int]  # nodes that took part, and whose records of it are lost


def attended(
    records: Sequence[Sequence[Record]], stages: Sequence[Stage], missing: Collection[int]
) -> dict[int, Attended]:
    """In order. A round counts once all have recorded it who stayed to the end, bar the `missing`."""
    by_history: dict[int, dict[int, dict[int, Record]]] = defaultdict(lambda: defaultdict(dict))
    for node, own in enumerate(records):
        for record in own:
            by_history[record.history][record.round][node] = record
    found: dict[int, Attended] = {}
    before, wires = Counter[str](), dict[int, int]()
    for at, stage in enumerate(stages):
        by_round, later = by_history[history_of(stages[: at + 1])], stages[at + 1 :]
        members, end = set(stage.members(len(records))), later[0].round if later else math.inf
        needed = members.difference(missing, *((*own.absent, *own.anew) for own in later))
        latest: dict[int, Record] = {}
        for round_, present in sorted(by_round.items()):
            if at and round_ == stage.round:  # the stage has no rounds, and only says how the run ended
                if earlier := found.get(round_):
                    stayed = {k: own for k, own in earlier.records.items() if k in members - {*stage.anew}}
                    ending = next(iter(present.values())).ending
                    found[round_] = earlier._replace(records=stayed or earlier.records, ending=ending)
            elif round_ <= end:
                latest |= present
                wires |= {
                    k: sum(link.sent.wire for link in own.cost.links.values()) for k, own in present.items()
                }
                if needed <= present.keys():
                    spent = before + spent_in(latest.values()) + Counter(wire=sum(wires.values()))
                    ending, unrecorded = next(iter(present.values())).ending, members.difference(present)
                    found[round_] = Attended(
                        dict(sorted(present.items())), spent, ending, frozenset(unrecorded)
                    )
        before += spent_in(latest.values())
    return found


def spent_in(parts: Collection[Progress]) -> Counter[str]:
    return Counter(
        {key: sum(getattr(own, key) for own in parts) for key in ("oracle_calls", "payload", "skipped")}
    )


def absence_warnings(stages: Sequence[Stage], names: Sequence[str], missing: Collection[int]) -> list[str]:
    absent, lacking = stages[-1].absent, [node for node in missing if node not in stages[-1].absent]
    count = len(names) - len(absent) - len(lacking)
    here = f"{count:,} node{'s' * (count != 1)} of {len(names):,}"
    warnings = []
    if absent:
        warnings.append(
            f"{_nodes(absent, names)} absent at the end, so the result is that of the other {here}, "
            "and rests on their objectives alone."
        )
    if missing:
        warnings.append(
            f"{_nodes(sorted(missing), names)} not among the folders here, or not up to the end. The model, "
            f"the metrics and the costs cover only the nodes that are: at the end, {here}."
        )
    return warnings


def gap_warnings(unrecorded: Mapping[int, Collection[int]], names: Sequence[str]) -> list[str]:
    """`unrecorded` has the rounds that the history leaves out, with the nodes whose records are lost."""
    if not unrecorded:
        return []
    nodes = first_few([names[node] for node in sorted(set[int]().union(*unrecorded.values()))], _MOST_NAMES)
    first, last = min(unrecorded), max(unrecorded)
    rounds = f"round {first:,}" if first == last else f"rounds {first:,} to {last:,}"
    return [
        f"the history leaves out {rounds}, since the records of node {nodes} are lost there, as when a "
        "folder is wiped. The calls and bytes that only those records held are missing from the totals."
    ]


def _nodes(nodes: Sequence[int], names: Sequence[str]) -> str:
    listed = first_few([names[node] for node in nodes], _MOST_NAMES)
    return f"node {listed} was" if len(nodes) == 1 else f"nodes {listed} were"
