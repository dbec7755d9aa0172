"""The key `presence`: who is absent from which round on, as a run has recorded it or a study supposes."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from zoma_node import limits
from zoma_node.errors import InputError
from zoma_node.files.document import Source
from zoma_node.files.schema import Integer, Section
from zoma_node.net.presence import Stage, edge, hops_from
from zoma_node.topology import Topology

Names = Annotated[
    tuple[str, ...], BeforeValidator(lambda one: one if isinstance(one, list | tuple) else [one])
]


class StageSettings(Section):
    round: Annotated[Integer, Field(ge=0)]
    absent: Names = ()
    cut: tuple[tuple[str, str], ...] = ()
    anew: Names = ()


def most_stages(topology: Topology) -> int:
    return min(limits.STAGES, limits.STAGE_PARTS // (len(topology) + len(topology.edges)))


def read_stages(
    entries: Sequence[StageSettings], topology: Topology, least: int, source: Source
) -> tuple[Stage, ...]:
    if len(entries) > most_stages(topology):
        raise source.error(
            ["presence"],
            f"has {len(entries):,} stages, and the limit for a topology of this size is "
            f"{most_stages(topology):,}. List fewer changes.",
        )
    stages = [] if entries and not entries[0].round else [Stage()]
    for at, entry in enumerate(entries):
        try:
            stages.append(_stage(entry, stages[-1] if stages else None, topology, least))
        except InputError as error:
            raise source.error(["presence", at], str(error)) from None
    return tuple(stages)


def written(stages: Sequence[Stage], names: Sequence[str]) -> list[dict[str, Any]]:
    return [
        {"round": stage.round, "absent": [names[node] for node in stage.absent]}
        | ({"cut": [[names[i], names[j]] for i, j in stage.cut]} if stage.cut else {})
        | ({"anew": [names[node] for node in stage.anew]} if stage.anew else {})
        for stage in stages
    ]


def _stage(entry: StageSettings, before: Stage | None, topology: Topology, least: int) -> Stage:
    absent, cut = (
        set(map(topology.index, entry.absent)),
        {edge(*map(topology.index, ends)) for ends in entry.cut},
    )
    anew = {*map(topology.index, entry.anew), *(before.absent if before else ())} - absent
    inside = (link for link in cut if absent.isdisjoint(link))
    stage = Stage(entry.round, tuple(sorted(absent)), tuple(sorted(inside)), tuple(sorted(anew)))
    members = stage.members(len(topology))
    if before and not (entry.round and entry.round >= before.round):
        raise InputError(
            f"round {entry.round} does not follow round {before.round}. List the rounds in order."
        )
    if strange := cut.difference(topology.edges):
        raise InputError(
            f"{' and '.join(topology.names[k] for k in min(strange))} are no neighbours. Cut a link."
        )
    if len(members) < least:
        raise InputError(
            f"leaves {len(members)} nodes, and at least {least} must remain. Name fewer as absent."
        )
    if len(anew) == len(members) or (anew and not before):
        raise InputError("no node has a model to give to those that begin anew. Let one stay.")
    gone = {link for link in topology.edges if not absent.isdisjoint(link)}
    if apart := set(members).difference(hops_from(members[0], topology, cut | gone)):
        raise InputError(
            f"parts node {topology.names[min(apart)]} from node {topology.names[members[0]]}. "
            "List the nodes of one part as absent too."
        )
    return stage
