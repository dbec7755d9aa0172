"""Which nodes' records make up each recorded round.

Usually that is a record from every node. Under `min_nodes` nodes may leave and join, and the rounds between
two such changes are a stage. A record names its stage by `history`, a digest of all stages up to that one,
and counts its calls and bytes from the start of that stage.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from launcher.results.rows import Totals
from zoma_node.net.presence import Stage, history_of
from zoma_node.store.models import Record
from zoma_node.wording import counted, first_few

_MOST_NAMES = 10  # of nodes in one warning

RecordsByNode = dict[int, Record]


class Attended(NamedTuple):
    """One recorded round."""

    records: RecordsByNode  # of the nodes whose models count
    totals: Totals
    ending: str | None  # the setting that ended the run here, unless that is `rounds`
    unrecorded: frozenset[int]  # nodes that took part, and whose records of this round are lost


def attended(
    records: Sequence[Sequence[Record]], stages: Sequence[Stage], missing: Collection[int]
) -> dict[int, Attended]:
    """Returns the recorded rounds in order. `records` has a list for each node.

    A round counts once all nodes have recorded it that stay to the end, except those whose folders are
    `missing`.
    """
    by_history = _by_history_and_round(records)
    rounds: dict[int, Attended] = {}
    earlier_stages = Totals()
    wire_bytes: dict[int, int] = {}  # by node; unlike the other counts, these run on from stage to stage
    for index, stage in enumerate(stages):
        later_stages = stages[index + 1 :]
        last_round = later_stages[0].round if later_stages else math.inf
        members = set(stage.members(len(records)))
        needed = members.difference(missing, *((*later.absent, *later.anew) for later in later_stages))
        latest: RecordsByNode = {}
        for round_, present in sorted(by_history[history_of(stages[: index + 1])].items()):
            ending = next(iter(present.values())).ending
            if index > 0 and round_ == stage.round:
                # This round belongs to the stage before. A new stage records it only to say that the run
                # has ended before it could run a round of its own.
                if round_ in rounds:
                    rounds[round_] = _ended_with(rounds[round_], members.difference(stage.anew), ending)
            elif round_ <= last_round:
                latest |= present
                wire_bytes |= {node: _wire_bytes_sent(record) for node, record in present.items()}
                if needed <= present.keys():
                    rounds[round_] = Attended(
                        records=dict(sorted(present.items())),
                        totals=earlier_stages.plus(latest.values())._replace(wire=sum(wire_bytes.values())),
                        ending=ending,
                        unrecorded=frozenset(members.difference(present)),
                    )
        earlier_stages = earlier_stages.plus(latest.values())
    return rounds


def _by_history_and_round(records: Sequence[Sequence[Record]]) -> dict[int, dict[int, RecordsByNode]]:
    grouped: dict[int, dict[int, RecordsByNode]] = defaultdict(lambda: defaultdict(dict))
    for node, node_records in enumerate(records):
        for record in node_records:
            grouped[record.history][record.round][node] = record
    return grouped


def _ended_with(last_round: Attended, stayed: Collection[int], ending: str | None) -> Attended:
    """Returns the round with its ending, and with only the nodes that have stayed, if it has any of them."""
    records = {node: record for node, record in last_round.records.items() if node in stayed}
    return last_round._replace(records=records or last_round.records, ending=ending)


def _wire_bytes_sent(record: Record) -> int:
    return sum(link.sent.wire for link in record.cost.links.values())


def absence_warnings(stages: Sequence[Stage], names: Sequence[str], missing: Collection[int]) -> list[str]:
    """Warns of nodes that were absent at the end, and of nodes whose folders are `missing`."""
    absent = stages[-1].absent
    present_but_missing = [node for node in missing if node not in absent]
    covered = len(names) - len(absent) - len(present_but_missing)
    share = f"{counted(covered, 'node')} of {len(names):,}"
    warnings = []
    if absent:
        warnings.append(
            f"{_nodes_were(absent, names)} absent at the end, so the result is that of the other {share}, "
            "and rests on their objectives alone."
        )
    if missing:
        warnings.append(
            f"{_nodes_were(sorted(missing), names)} not among the folders here, or not up to the end. "
            f"The model, the metrics and the costs cover only the nodes that are: at the end, {share}."
        )
    return warnings


def gap_warnings(unrecorded: Mapping[int, Collection[int]], names: Sequence[str]) -> list[str]:
    """`unrecorded` has the rounds that the history leaves out, with the nodes whose records are lost."""
    if not unrecorded:
        return []
    nodes = sorted(set[int]().union(*unrecorded.values()))
    listed = first_few([names[node] for node in nodes], _MOST_NAMES)
    first, last = min(unrecorded), max(unrecorded)
    rounds = f"round {first:,}" if first == last else f"rounds {first:,} to {last:,}"
    return [
        f"the history leaves out {rounds}, since the records of node {listed} are lost there, as when a "
        "folder is wiped. The calls and bytes that only those records held are missing from the totals."
    ]


def _nodes_were(nodes: Sequence[int], names: Sequence[str]) -> str:
    listed = first_few([names[node] for node in nodes], _MOST_NAMES)
    return f"node {listed} was" if len(nodes) == 1 else f"nodes {listed} were"
