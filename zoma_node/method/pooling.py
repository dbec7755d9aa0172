"""Pooling: all-reduce and all-gather, with no coordinator. Every node gets the same result, to the last bit.

The numbers go up a spanning tree and come down it again. Each node adds its children's to its own in node
order. One message of that is called a share.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import HostArray
from zoma_node.method.mixer import Frame

Rows = Sequence[HostArray] | HostArray
"""A row of numbers for each node that this process holds."""

_ROOT = 0
_NUMBER_BYTES = 8


class Tree(NamedTuple):
    parents: dict[int, int]  # of every node but the root, in the order of their distance from it
    children: list[list[int]]

    @classmethod
    def spanning(cls, neighbours: Sequence[Sequence[int]]) -> "Tree":
        """The tree that a breadth-first search from node 0 finds."""
        parents: dict[int, int] = {}
        children: list[list[int]] = [[] for _ in neighbours]
        queue = [_ROOT]
        for node in queue:
            children[node] = [peer for peer in neighbours[node] if peer != _ROOT and peer not in parents]
            parents.update(dict.fromkeys(children[node], node))
            queue += children[node]
        return cls(parents, children)

    def subtree(self, node: int) -> list[int]:
        """The node and all its descendants."""
        queue = [node]
        for parent in queue:
            queue += self.children[parent]
        return sorted(queue)


class Pool(ABC):
    def __init__(self, tree: Tree, sent: int) -> None:
        """`sent` counts bytes that went out before this pool was made, and belong to its traffic."""
        self.nodes = len(tree.children)
        self.sent = sent
        """The bytes that the nodes in this process have sent."""
        self._reported = 0

    def newly_sent(self) -> int:
        """The bytes sent since this was last asked."""
        new = self.sent - self._reported
        self.ignore_sent()
        return new

    def ignore_sent(self) -> None:
        """Leave all that was sent so far out of the next `newly_sent`."""
        self._reported = self.sent

    def total(self, rows: Rows, maxima: int = 0) -> HostArray:
        """The sum of each entry over all nodes. Of the last `maxima` entries, it takes the greatest."""
        copies = np.array(rows, "<f8", ndmin=2)
        return self._reduce(copies, sums=copies.shape[1] - maxima)

    @abstractmethod
    def gathered(self, rows: Rows) -> HostArray:
        """The rows of all nodes. Each crosses each link of the tree once."""

    @abstractmethod
    def _reduce(self, rows: HostArray, sums: int) -> HostArray:
        """`total`, for rows that it may overwrite. Their first `sums` entries are summed."""


class SimulatedPool(Pool):
    """For a process that holds every node. It adds in the order of real nodes, and counts their bytes."""

    def __init__(self, tree: Tree, sent: int = 0) -> None:
        super().__init__(tree, sent)
        self._tree = tree

    def gathered(self, rows: Rows) -> HostArray:
        of_all = np.array(rows)
        self.sent += (self.nodes - 1) * of_all.nbytes
        return of_all

    def _reduce(self, rows: HostArray, sums: int) -> HostArray:
        for node in [*reversed(self._tree.parents), _ROOT]:
            for child in self._tree.children[node]:
                _combine(rows[node], rows[child], sums)
                self.sent += 2 * rows[child].nbytes  # up, and down again
        return np.array(rows[_ROOT])


class ShareWires(Protocol):
    def share(self, peer: int, payload: bytes) -> None: ...

    def take_share(self, peer: int) -> Frame:
        """Waits for the neighbour's next share."""


class NodePool(Pool):
    """One real node's part. Long rows go in pieces, so that no share is above `piece_bytes`."""

    def __init__(self, tree: Tree, node: int, wires: ShareWires, piece_bytes: int, sent: int = 0) -> None:
        super().__init__(tree, sent)
        self._node = node
        self._parent = tree.parents.get(node)
        self._children = tree.children[node]
        self._wires = wires
        self._piece = piece_bytes // _NUMBER_BYTES
        # Masks over all nodes: the subtree of this node, and that of each child.
        self._subtrees = {
            top: np.isin(range(self.nodes), tree.subtree(top)) for top in (node, *self._children)
        }

    def gathered(self, rows: Rows) -> HostArray:
        (row,) = rows
        of_all = np.zeros((self.nodes, len(row)), row.dtype.newbyteorder("<"))
        of_all[self._node] = row
        width = max(1, self._piece // self.nodes)
        for start in range(0, len(row), width):
            part = of_all[:, start : start + width]
            for child in self._children:
                below = self._subtrees[child]
                part[below] = self._receive(child, like=part[below])
            if self._parent is not None:
                below = self._subtrees[self._node]
                self._send(self._parent, part[below])
                part[~below] = self._receive(self._parent, like=part[~below])
            for child in self._children:
                self._send(child, part[~self._subtrees[child]])
        return of_all

    def _reduce(self, rows: HostArray, sums: int) -> HostArray:
        total: HostArray = rows[0]
        for start in range(0, len(total), self._piece):
            piece = total[start : start + self._piece]
            for child in self._children:
                _combine(piece, self._receive(child, like=piece), max(0, sums - start))
            if self._parent is not None:
                self._send(self._parent, piece)
                piece[:] = self._receive(self._parent, like=piece)
            for child in self._children:
                self._send(child, piece)
        return total

    def _send(self, peer: int, piece: HostArray) -> None:
        self._wires.share(peer, piece.tobytes())
        self.sent += piece.nbytes

    def _receive(self, peer: int, like: HostArray) -> HostArray:
        payload = self._wires.take_share(peer)
        if len(payload) != like.nbytes:
            raise RunError("a neighbour pools other numbers. Run the same ZOMA and experiment on every node.")
        return np.frombuffer(payload, like.dtype).reshape(like.shape)


def _combine(total: HostArray, row: HostArray, sums: int) -> None:
    """Add the row's first `sums` entries to the total, in place. Of the other entries, keep the greater."""
    total[:sums] += row[:sums]
    np.maximum(total[sums:], row[sums:], out=total[sums:])
