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


def _as_list(names: object) -> object:
    return names if isinstance(names, list | tuple) else [names]


Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]


class StageSettings(Section):
    round: Annotated[Integer, Field(ge=0)]
    """The first round of the stage."""
    absent: Names = ()
    """The names of the nodes that take no part in it."""
    cut: tuple[tuple[str, str], ...] = ()
    """The links between present nodes that are not used, each as the names of its two ends."""
    anew: Names = ()
    """The names of the nodes that take their model from a neighbour. A node that was absent before always
    does."""


def most_stages(topology: Topology) -> int:
    return min(limits.STAGES, limits.STAGE_PARTS // (len(topology) + len(topology.edges)))


def read_stages(
    entries: Sequence[StageSettings], topology: Topology, least: int, source: Source
) -> tuple[Stage, ...]:
    """The checked stages, each of which keeps at least `least` nodes."""
    if len(entries) > most_stages(topology):
        raise source.error(
            ["presence"],
            f"has {len(entries):,} stages, and the limit for a topology of this size is "
            f"{most_stages(topology):,}. List fewer changes.",
        )
    # Unless the first entry is for round 0, the run begins with all nodes.
    stages = [] if entries and entries[0].round == 0 else [Stage()]
    for index, entry in enumerate(entries):
        try:
            stages.append(_stage(entry, stages[-1] if stages else None, topology, least))
        except InputError as error:
            raise source.error(["presence", index], str(error)) from None
    return tuple(stages)


def written(stages: Sequence[Stage], names: Sequence[str]) -> list[dict[str, Any]]:
    """The stages as the value of the key `presence`."""
    entries = []
    for stage in stages:
        entry: dict[str, Any] = {"round": stage.round, "absent": [names[node] for node in stage.absent]}
        if stage.cut:
            entry["cut"] = [[names[i], names[j]] for i, j in stage.cut]
        if stage.anew:
            entry["anew"] = [names[node] for node in stage.anew]
        entries.append(entry)
    return entries


def _stage(entry: StageSettings, before: Stage | None, topology: Topology, least: int) -> Stage:
    absent = set(map(topology.index, entry.absent))
    cut = {edge(*map(topology.index, ends)) for ends in entry.cut}
    # A node that comes back begins anew, whether or not the entry says so.
    absent_before = before.absent if before else ()
    anew = {*map(topology.index, entry.anew), *absent_before} - absent
    cut_between_members = (link for link in cut if absent.isdisjoint(link))
    stage = Stage(entry.round, tuple(sorted(absent)), tuple(sorted(cut_between_members)), tuple(sorted(anew)))
    members = stage.members(len(topology))
    if before and not (entry.round and entry.round >= before.round):
        raise InputError(
            f"round {entry.round} does not follow round {before.round}. List the rounds in order."
        )
    unknown_links = cut.difference(topology.edges)
    if unknown_links:
        pair = " and ".join(topology.names[node] for node in min(unknown_links))
        raise InputError(f"{pair} are no neighbours. Cut a link.")
    if len(members) < least:
        raise InputError(
            f"leaves {len(members)} nodes, and at least {least} must remain. Name fewer as absent."
        )
    if len(anew) == len(members) or (anew and not before):
        raise InputError("no node has a model to give to those that begin anew. Let one stay.")
    links_of_absent = {link for link in topology.edges if not absent.isdisjoint(link)}
    unreachable = set(members).difference(hops_from(members[0], topology, cut | links_of_absent))
    if unreachable:
        raise InputError(
            f"parts node {topology.names[min(unreachable)]} from node {topology.names[members[0]]}. "
            "List the nodes of one part as absent too."
        )
    return stage
