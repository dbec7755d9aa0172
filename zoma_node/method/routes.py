"""The links along which pooled numbers travel. A hop is the crossing of one link, and takes one latency.

Numbers that go up a tree and down again take twice its height in hops, which on a ring is twice the diameter.
But the node that hears a result last is the one from which all others have had a head start. So if the next
tree has its root there, the next result is complete after one diameter. Pools therefore take two trees in
turn, whose roots lie far apart.

On some graphs, such as the complete one, no two roots will do. There, gathered rows spread along shortest
paths instead, which takes the same bytes in more messages.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

Neighbours = Sequence[Sequence[int]]

_GOOD_ENOUGH = 1.25  # diameters, for a pool over the trees
_MOST_NODES_TO_SPREAD = 100  # each node must find the shortest paths of all
MOST_HOPS_TO_SPREAD = 16  # each is a message on every link, which must hold them until they are taken


class Tree(NamedTuple):
    """The shortest paths from a root."""

    root: int
    parents: dict[int, int]  # of every node but the root, in the order of their depth
    children: list[list[int]]
    depths: list[int]

    @classmethod
    def spanning(cls, neighbours: Neighbours, root: int) -> "Tree":
        """The tree that a breadth-first search finds."""
        parents: dict[int, int] = {}
        children: list[list[int]] = [[] for _ in neighbours]
        depths = [0] * len(neighbours)
        queue = [root]
        for node in queue:
            children[node] = [peer for peer in neighbours[node] if peer != root and peer not in parents]
            for child in children[node]:
                parents[child] = node
                depths[child] = depths[node] + 1
            queue += children[node]
        return cls(root, parents, children, depths)

    @property
    def deepest(self) -> int:
        return next(reversed(self.parents), self.root)

    @property
    def height(self) -> int:
        return self.depths[self.deepest]

    def links_of(self, node: int) -> int:
        return len(self.children[node]) + (node != self.root)

    def subtree(self, node: int) -> list[int]:
        """The node and all its descendants."""
        queue = [node]
        for parent in queue:
            queue += self.children[parent]
        return sorted(queue)


class Hop(NamedTuple):
    """One step of a node in gathering: by neighbour, whose rows it sends there, and then gets from there."""

    sends: dict[int, list[int]]
    receipts: dict[int, list[int]]


class Routes:
    def __init__(self, neighbours: Neighbours, diameter: int) -> None:
        self.nodes = len(neighbours)
        self.first = Tree.spanning(neighbours, root=0)
        """The tree for sums that must have the same bits in every release."""
        self._neighbours = neighbours
        self._diameter = diameter

    def in_turn(self, turn: int) -> Tree:
        return self._pair[turn % 2]

    def gathering(self, node: int, turn: int) -> list[Hop]:
        """What the node does so that every row reaches every other node, and does so once."""
        is_small = self.nodes <= _MOST_NODES_TO_SPREAD and self._diameter <= MOST_HOPS_TO_SPREAD
        if is_small and _hops_a_pool(*self._pair) > _GOOD_ENOUGH * self._diameter:
            return self._spreading(node)
        return _up_and_down(self.in_turn(turn), node)

    @functools.cached_property
    def _pair(self) -> tuple[Tree, Tree]:
        """The best of a few: roots at the ends of a long path, or the same one in its middle."""
        far = Tree.spanning(self._neighbours, self.first.deepest)
        opposite = Tree.spanning(self._neighbours, far.deepest)
        middle = far.deepest
        for _ in range(far.height // 2):
            middle = far.parents[middle]
        central = Tree.spanning(self._neighbours, middle)
        pairs = [(self.first, far), (far, opposite), (central, central)]
        return min(pairs, key=lambda pair: (_hops_a_pool(*pair), pair[0].height))

    def _spreading(self, node: int) -> list[Hop]:
        hops = [Hop(defaultdict(list), defaultdict(list)) for _ in range(self._diameter)]
        for origin in range(self.nodes):
            tree = Tree.spanning(self._neighbours, origin)
            distance = tree.depths[node]
            if node != origin:
                hops[distance - 1].receipts[tree.parents[node]].append(origin)
            for child in tree.children[node]:
                hops[distance].sends[child].append(origin)
        return hops


def _hops_a_pool(one: Tree, other: Tree) -> int:
    """From a result at one root, through every node, to the next result at the other."""
    return max(down + up for down, up in zip(one.depths, other.depths, strict=True))


def _up_and_down(tree: Tree, node: int) -> list[Hop]:
    def all_but(nodes: Iterable[int]) -> list[int]:
        return sorted(set(range(len(tree.depths))).difference(nodes))

    below = {child: tree.subtree(child) for child in tree.children[node]}
    hops = [Hop(sends={}, receipts=below)]
    if node != tree.root:
        parent = tree.parents[node]
        ours = tree.subtree(node)
        hops.append(Hop(sends={parent: ours}, receipts={parent: all_but(ours)}))
    return [*hops, Hop(sends={child: all_but(theirs) for child, theirs in below.items()}, receipts={})]
