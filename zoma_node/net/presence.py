"""Who takes part in which rounds, and which checkpoint a group of nodes goes on from. No I/O.

A run under `min_nodes` is a sequence of stages. Each is a run of its own on the nodes and links that are
there, and starts from the models that the stage before it left. Nodes are known by their index.

An epoch is one attempt to run the rounds. Each restart of a node, and each change of members, begins one
with a higher number.
"""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from zoma_node.errors import InputError
from zoma_node.topology import Topology

Edge = tuple[int, int]  # the lower index first

_DIGEST_BYTES = 6  # few enough for the number to stay exact in any reader of JSON


class Stage(NamedTuple):
    round: int = 0  # its first
    absent: tuple[int, ...] = ()
    cut: tuple[Edge, ...] = ()  # unused links between nodes that are present
    anew: tuple[int, ...] = ()  # nodes that take their model from a neighbour

    def members(self, nodes: int) -> list[int]:
        """Return the nodes that are present, given how many there are in all."""
        return sorted(set(range(nodes)).difference(self.absent))

    def subtopology(self, topology: Topology) -> Topology:
        """Return the topology of the members alone, numbered from 0.

        A missing link's weight goes to the self weights.
        """
        if not (self.absent or self.cut):
            return topology
        members = self.members(len(topology))
        new_index = {node: index for index, node in enumerate(members)}
        weights = {
            (new_index[i], new_index[j]): weight
            for (i, j), weight in zip(topology.edges, topology.weights, strict=True)
            if i in new_index and j in new_index and (i, j) not in self.cut
        }
        nodes = tuple(topology.nodes[node] for node in members)
        return replace(
            topology, nodes=nodes, edges=tuple(weights), weights=tuple(weights.values()), special_links={}
        )

    def donors(self, topology: Topology) -> dict[int, int]:
        """Map each node that begins anew to the neighbour that gives it the model, in the order of giving."""
        donor_of: dict[int, int] = {}
        # This is a breadth-first search, since a node that has been given the model can pass it on.
        with_model = [node for node in self.members(len(topology)) if node not in self.anew]
        for node in with_model:
            for peer, _ in topology.neighbours(node):
                if peer in self.anew and peer not in donor_of and edge(node, peer) not in self.cut:
                    donor_of[peer] = node
                    with_model.append(peer)
        return donor_of


def edge(i: int, j: int) -> Edge:
    return (i, j) if i < j else (j, i)


def hops_from(node: int, topology: Topology, cut: Collection[Edge]) -> dict[int, int]:
    """Return the distance from `node` to each node that it can reach without the links in `cut`."""
    hops = {node: 0}
    queue = [node]
    for reached in queue:
        for peer, _ in topology.neighbours(reached):
            if peer not in hops and edge(reached, peer) not in cut:
                hops[peer] = hops[reached] + 1
                queue.append(peer)
    return hops


def group_around(node: int, topology: Topology, cut: Collection[Edge]) -> Stage:
    """Return a stage, from round 0, of the nodes that `node` can reach without the links in `cut`."""
    members = hops_from(node, topology, cut)
    absent = tuple(other for other in range(len(topology)) if other not in members)
    cut_inside = sorted((i, j) for i, j in cut if i in members and j in members)
    return Stage(absent=absent, cut=tuple(cut_inside))


def history_of(stages: Sequence[Stage]) -> int:
    """Return a digest that tells these stages from any others. It is 0 while nothing has been missing."""
    if list(stages) in ([], [Stage()]):
        return 0
    text = repr([tuple(stage) for stage in stages]).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=_DIGEST_BYTES).digest(), "little")


class Veteran(NamedTuple):
    """A node whose folder has taken part in the run."""

    node: int
    joined: int  # the first epoch in which it took part
    saved: bool  # whether it has saved a checkpoint since the run was last at its start


class Claim(NamedTuple):
    """A checkpoint, and the nodes that can read their part of it. Claims sort from oldest to newest."""

    epoch: int
    round: int
    history: int  # the digest of the stages that led to it
    absent: tuple[int, ...]  # in its stage
    holders: tuple[int, ...]


def merge_claims(claims: Iterable[Claim]) -> tuple[Claim, ...]:
    """Return one claim for each checkpoint, with all its holders, oldest first."""
    holders_of: dict[Claim, set[int]] = {}
    for claim in claims:
        checkpoint = claim._replace(holders=())
        holders_of.setdefault(checkpoint, set()).update(claim.holders)
    merged = [checkpoint._replace(holders=tuple(sorted(nodes))) for checkpoint, nodes in holders_of.items()]
    return tuple(sorted(merged))


def choose_checkpoint(claims: Sequence[Claim], veterans: Sequence[Veteran]) -> Claim | None:
    """Return the checkpoint that a group goes on from, or None for the run's start.

    `claims` are the group's, oldest first. The best is the newest that no member lacks who helped to
    compute it.
    """
    complete = [claim for claim in claims if not _veterans_lacking(claim, veterans)]
    if complete:
        return complete[-1]
    if not claims:
        if veterans and all(veteran.saved for veteran in veterans):
            raise InputError(
                "cannot resume: no node that is here has a readable checkpoint. No result was changed. "
                "Start the absent nodes, restore the checkpoints from a copy, or start anew with another "
                "--out."
            )
        return None
    # If a node has yet to save its first checkpoint, then nothing is lost, and the run has hardly begun.
    if any(not veteran.saved for claim in claims for veteran in _veterans_lacking(claim, veterans)):
        return None
    # The nodes that have lost the newest checkpoint will take a neighbour's model.
    return claims[-1]


def _veterans_lacking(claim: Claim, veterans: Sequence[Veteran]) -> list[Veteran]:
    """Return the nodes that helped to compute a checkpoint, but cannot read their part of it."""
    accounted_for = {*claim.absent, *claim.holders}
    return [
        veteran for veteran in veterans if veteran.node not in accounted_for and veteran.joined <= claim.epoch
    ]
