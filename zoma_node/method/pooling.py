"""Sums over all nodes, or all nodes' numbers, known to every node to the last bit, with no coordinator.

They go up a spanning tree and come down it again. Each node adds its children's to its own in node order.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import HostArray
from zoma_node.method.mixer import Frame


class Tree(NamedTuple):
    parents: dict[int, int]  # of every node but the root, the nearest to it first
    children: list[list[int]]

    @classmethod
    def spanning(cls, neighbours: Sequence[Sequence[int]]) -> "Tree":
        """Breadth first, from node 0."""
        tree, queue = cls({}, [[] for _ in neighbours]), [0]
        for node in queue:
            tree.children[node] = [peer for peer in neighbours[node] if peer and peer not in tree.parents]
            tree.parents.update(dict.fromkeys(tree.children[node], node))
            queue += tree.children[node]
        return tree

    def below(self, node: int) -> list[int]:
        """The node and all its descendants."""
        found = [node]
        for each in found:
            found += self.children[each]
        return sorted(found)


class Pool:
    """This one holds every node, as a simulation does. `sent` counts the bytes that real nodes would send."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self.nodes, self.sent = tree, len(tree.children), 0
        self._told = 0

    def news(self) -> int:
        """The bytes sent since this was last asked."""
        told, self._told = self._told, self.sent
        return self.sent - told

    def gathered(self, rows: Sequence[HostArray] | HostArray) -> HostArray:
        """A row for every node, from one for each held here. Each crosses each link of the tree once."""
        self.sent += (self.nodes - 1) * (found := np.array(rows)).nbytes
        return found

    def total(self, rows: Sequence[HostArray] | HostArray, maxima: int = 0) -> HostArray:
        """`rows` has one for each node held here. Of the last `maxima` entries it takes the greatest."""
        own = np.array(rows, "<f8", ndmin=2)
        return self._over_tree(own, own.shape[1] - maxima)

    def _over_tree(self, own: HostArray, sums: int) -> HostArray:
        for node in [*reversed(self._tree.parents), 0]:
            for child in self._tree.children[node]:
                _add(own[node], own[child], sums)
                self.sent += 2 * own[child].nbytes
        return np.array(own[0])


class NodePool(Pool):
    """One node's part in it."""

    def __init__(
        self,
        tree: Tree,
        node: int,
        share: Callable[[int, bytes], None],
        take: Callable[[int], Frame],
        piece_bytes: int,
    ) -> None:
        super().__init__(tree)
        self._parent, self._children = tree.parents.get(node), tree.children[node]
        self._node, self._share, self._take, self._piece = node, share, take, piece_bytes // 8
        self._below = {peer: np.isin(range(self.nodes), tree.below(peer)) for peer in (node, *self._children)}

    def gathered(self, rows: Sequence[HostArray] | HostArray) -> HostArray:
        found, below = np.zeros((self.nodes, len(rows[0])), rows[0].dtype.newbyteorder("<")), self._below
        found[self._node], width = rows[0], max(1, self._piece // self.nodes)
        for start in range(0, found.shape[1], width):
            part = found[:, start : start + width]
            for child in self._children:
                part[below[child]] = self._from(child, part[below[child]])
            if self._parent is not None:
                self._to(self._parent, part[ours := below[self._node]])
                part[~ours] = self._from(self._parent, part[~ours])
            for child in self._children:
                self._to(child, part[~below[child]])
        return found

    def _over_tree(self, own: HostArray, sums: int) -> HostArray:
        total: HostArray = own[0]
        for start in range(0, len(total), self._piece):
            piece = total[start : start + self._piece]
            for child in self._children:
                _add(piece, self._from(child, piece), max(0, sums - start))
            if self._parent is not None:
                self._to(self._parent, piece)
                piece[:] = self._from(self._parent, piece)
            for child in self._children:
                self._to(child, piece)
        return total

    def _to(self, peer: int, piece: HostArray) -> None:
        self._share(peer, piece.tobytes())
        self.sent += piece.nbytes

    def _from(self, peer: int, like: HostArray) -> HostArray:
        if len(payload := self._take(peer)) != like.nbytes:
            raise RunError("a neighbour pools other numbers. Run the same ZOMA and experiment on every node.")
        return np.frombuffer(payload, like.dtype).reshape(like.shape)


def _add(total: HostArray, more: HostArray, sums: int) -> None:
    total[:sums] += more[:sums]
    np.maximum(total[sums:], more[sums:], out=total[sums:])
