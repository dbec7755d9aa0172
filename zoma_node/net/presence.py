"""Who takes part in which rounds, and which checkpoint a group of nodes goes on from. No I/O.

A run under `min_nodes` is a row of stages. Each is a run of its own on the nodes and links that are there,
and starts from the models that the stage before it left.
"""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from zoma_node.errors import InputError
from zoma_node.topology import Topology

Edge = tuple[int, int]


class Stage(NamedTuple):
    round: int = 0  # its first
    absent: tuple[int, ...] = ()
    cut: tuple[Edge, ...] = ()  # links between nodes that are present
    anew: tuple[int, ...] = ()  # nodes that take their model from a neighbour

    def members(self, nodes: int) -> list[int]:
        return sorted(set(range(nodes)).difference(self.absent))

    def among(self, topology: Topology) -> Topology:
        """Of the members alone, numbered anew. A missing link's weight goes to the self weights."""
        if not (self.absent or self.cut):
            return topology
        places = {node: place for place, node in enumerate(self.members(len(topology)))}
        weights = {
            (places[i], places[j]): weight
            for (i, j), weight in zip(topology.edges, topology.weights, strict=True)
            if i in places and j in places and (i, j) not in self.cut
        }
        nodes = tuple(topology.nodes[node] for node in places)
        return replace(
            topology, nodes=nodes, edges=tuple(weights), weights=tuple(weights.values()), special_links={}
        )

    def donors(self, topology: Topology) -> dict[int, int]:
        """For each node that begins anew, the neighbour that gives it the model, in the order of giving."""
        found: dict[int, int] = {}
        reached = [node for node in self.members(len(topology)) if node not in self.anew]
        for node in reached:
            for peer, _ in topology.neighbours(node):
                if peer in self.anew and peer not in found and edge(node, peer) not in self.cut:
                    found[peer] = node
                    reached.append(peer)
        return found


def edge(i: int, j: int) -> Edge:
    return (i, j) if i < j else (j, i)


def hops_from(node: int, topology: Topology, cut: Collection[Edge]) -> dict[int, int]:
    """To each node that it can reach."""
    hops, queue = {node: 0}, [node]
    for near in queue:
        for peer, _ in topology.neighbours(near):
            if peer not in hops and edge(near, peer) not in cut:
                hops[peer] = hops[near] + 1
                queue.append(peer)
    return hops


def group_around(node: int, topology: Topology, cut: Collection[Edge]) -> Stage:
    members = hops_from(node, topology, cut)
    inside = (link for link in cut if link[0] in members and link[1] in members)
    return Stage(0, tuple(k for k in range(len(topology)) if k not in members), tuple(sorted(inside)))


def history_of(stages: Sequence[Stage]) -> int:
    """A number that tells these stages from any others. It is 0 while nothing has been missing."""
    if list(stages) in ([], [Stage()]):
        return 0
    text = repr([tuple(stage) for stage in stages]).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=6).digest(), "little")


class Veteran(NamedTuple):
    """A node whose folder has taken part in the run."""

    node: int
    joined: int  # the epoch from which on it has
    saved: bool


class Claim(NamedTuple):
    """A checkpoint, and the nodes that can read theirs."""

    epoch: int
    round: int
    history: int
    absent: tuple[int, ...]  # in its stage
    holders: tuple[int, ...]


def merged(claims: Iterable[Claim]) -> tuple[Claim, ...]:
    holders: dict[Claim, set[int]] = {}
    for claim in claims:
        holders.setdefault(claim._replace(holders=()), set()).update(claim.holders)
    return tuple(sorted(claim._replace(holders=tuple(sorted(nodes))) for claim, nodes in holders.items()))


def chosen(claims: Sequence[Claim], veterans: Sequence[Veteran]) -> Claim | None:
    """The newest checkpoint that nobody lacks who helped to compute it. None stands for the run's start."""

    def lacking(claim: Claim) -> list[Veteran]:
        others = {*claim.absent, *claim.holders}
        return [own for own in veterans if own.node not in others and own.joined <= claim.epoch]

    if whole := [claim for claim in claims if not lacking(claim)]:
        return whole[-1]
    if veterans and not claims and all(own.saved for own in veterans):
        raise InputError(
            "cannot resume: no node that is here has a readable checkpoint. No result was changed. "
            "Start the absent nodes, restore the checkpoints from a copy, or start anew with another --out."
        )
    has_yet_to_save = any(not own.saved for claim in claims for own in lacking(claim))
    return (
        None if has_yet_to_save or not claims else claims[-1]
    )  # those that lost it take a neighbour's model
