"""Pooling: all-reduce and all-gather, with no coordinator. Every node gets the same result, to the last bit.

The numbers go up a spanning tree and come down it again. Each node adds its children's to its own in node
order. One message of that is called a share. `routes.py` chooses the trees.

A total may also be late. It then makes one hop with each of the rounds' exchanges, so that no node waits for
it: `begin_total`, then `pass_on` after each exchange, and `late_total` when it is needed. One is under way at
a time, and any other pool first completes it.
"""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import HostArray
from zoma_node.method.mixer import Frame
from zoma_node.method.routes import Routes, Tree

Rows = Sequence[HostArray] | HostArray
"""A row of numbers for each node that this process holds."""

_NUMBER_BYTES = 8


class Pool(ABC):
    def __init__(self, routes: Routes, sent: int = 0) -> None:
        """`sent` counts bytes that went out before this pool was made, and belong to its traffic."""
        self.nodes = routes.nodes
        self.sent = sent
        """The bytes that the nodes in this process have sent."""
        self._routes = routes
        self._reported = 0
        self._next_turn = 0
        self._late: HostArray | None = None  # it holds the late total once there are no hops left
        self._hops_left: Iterator[None] = iter(())

    def newly_sent(self) -> int:
        """The bytes sent since this was last asked."""
        new = self.sent - self._reported
        self.ignore_sent()
        return new

    def ignore_sent(self) -> None:
        """Leave all that was sent so far out of the next `newly_sent`."""
        self._reported = self.sent

    def total(self, rows: Rows, maxima: int = 0, turn: int | None = None) -> HostArray:
        """The sum of each entry over all nodes. Of the last `maxima` entries, it takes the greatest.

        Totals that follow each other are quickest if their `turn` counts them. It changes how the sums are
        rounded, so it must come from a state that checkpoints keep. Maxima alone need none.
        """
        copies = _copied(rows)
        sums = copies.shape[1] - maxima
        takes_turn = turn is not None or not sums
        tree = self._routes.in_turn(self._take_turn(turn)) if takes_turn else self._routes.first
        self.complete_late_total()
        self.sent += self._links_in(tree) * copies[0].nbytes
        _run_through(self._reduce(copies, sums, tree))
        return np.array(copies[0])

    @abstractmethod
    def gathered(self, rows: Rows) -> HostArray:
        """The rows of all nodes. Each row is sent to each other node once."""

    # A late total

    @property
    def late_hops(self) -> int:
        """After so many calls of `pass_on`, a late total needs no wait, unless it goes in several pieces."""
        return 2 * self._routes.in_turn(0).height

    def begin_total(self, rows: Rows) -> None:
        """All its bytes count now, so that the count does not depend on where a run is resumed."""
        self.complete_late_total()
        self.sent += self._links_in(self._routes.in_turn(0)) * len(rows[0]) * _NUMBER_BYTES
        self._begin_late(rows)

    def pass_on(self) -> None:
        next(self._hops_left, None)

    def complete_late_total(self) -> None:
        _run_through(self._hops_left)

    def late_total(self, rows: Rows) -> HostArray:
        """The sums of the rows that `begin_total` was given. After a resume, they are pooled again."""
        total = self._begin_late(rows) if self._late is None else self._late
        self.complete_late_total()
        self._late = None
        return total

    def _begin_late(self, rows: Rows) -> HostArray:
        copies = _copied(rows)
        total: HostArray = copies[0]
        self._late = total
        self._hops_left = self._reduce(copies, len(total), self._routes.in_turn(0))
        self.pass_on()
        return total

    def _take_turn(self, wanted: int | None = None) -> int:
        turn = self._next_turn if wanted is None else wanted % 2
        self._next_turn = 1 - turn
        return turn

    @abstractmethod
    def _links_in(self, tree: Tree) -> int:
        """Of the nodes in this process. A row crosses each of them once in their direction."""

    @abstractmethod
    def _reduce(self, rows: HostArray, sums: int, tree: Tree) -> Iterator[None]:
        """Put the total into the first row, with a pause at each hop. The first `sums` entries are summed."""


class SimulatedPool(Pool):
    """For a process that holds every node. It adds in the order of real nodes, and counts their bytes."""

    def gathered(self, rows: Rows) -> HostArray:
        of_all = np.array(rows)
        self.sent += (self.nodes - 1) * of_all.nbytes
        return of_all

    def _links_in(self, tree: Tree) -> int:
        return 2 * len(tree.parents)

    def _reduce(self, rows: HostArray, sums: int, tree: Tree) -> Iterator[None]:
        for node in [*reversed(tree.parents), tree.root]:
            for child in tree.children[node]:
                _combine(rows[node], rows[child], sums)
        rows[0] = rows[tree.root]
        yield  # all is done before the first pause, since nothing has to travel


class ShareWires(Protocol):
    def share(self, peer: int, payload: bytes) -> None: ...

    def take_share(self, peer: int) -> Frame:
        """Waits for the neighbour's next share."""


class NodePool(Pool):
    """One real node's part. Long rows go in pieces, so that no share is above `piece_bytes`."""

    def __init__(self, routes: Routes, node: int, wires: ShareWires, piece_bytes: int, sent: int = 0) -> None:
        super().__init__(routes, sent)
        self._node = node
        self._wires = wires
        self._piece = piece_bytes // _NUMBER_BYTES
        self._gathering_in_turn = functools.cache(functools.partial(routes.gathering, node))

    def gathered(self, rows: Rows) -> HostArray:
        self.complete_late_total()
        (row,) = rows
        of_all = np.zeros((self.nodes, len(row)), row.dtype.newbyteorder("<"))
        of_all[self._node] = row
        width = max(1, self._piece // self.nodes)
        for start in range(0, len(row), width):
            part = of_all[:, start : start + width]
            for sends, receipts in self._gathering_in_turn(self._take_turn()):
                for peer, origins in sends.items():
                    payload = part[origins].tobytes()
                    self._wires.share(peer, payload)
                    self.sent += len(payload)
                for peer, origins in receipts.items():
                    part[origins] = self._receive(peer, like=part[origins])
        return of_all

    def _links_in(self, tree: Tree) -> int:
        return tree.links_of(self._node)

    def _reduce(self, rows: HostArray, sums: int, tree: Tree) -> Iterator[None]:
        """The pauses are timed so that each share is taken one hop after it was sent."""
        total = rows[0]
        children = tree.children[self._node]
        depth = tree.depths[self._node]
        for start in range(0, len(total), self._piece):
            piece = total[start : start + self._piece]
            yield from _pauses(tree.height - depth)
            for child in children:
                _combine(piece, self._receive(child, like=piece), max(0, sums - start))
            if depth:
                parent = tree.parents[self._node]
                self._wires.share(parent, piece.tobytes())
                yield from _pauses(2 * depth)
                piece[:] = self._receive(parent, like=piece)
            for child in children:
                self._wires.share(child, piece.tobytes())
            yield from _pauses(tree.height - depth)

    def _receive(self, peer: int, like: HostArray) -> HostArray:
        payload = self._wires.take_share(peer)
        if len(payload) != like.nbytes:
            raise RunError("a neighbour pools other numbers. Run the same ZOMA and experiment on every node.")
        return np.frombuffer(payload, like.dtype).reshape(like.shape)


def _copied(rows: Rows) -> HostArray:
    return np.array(rows, "<f8", ndmin=2)


def _pauses(count: int) -> Iterator[None]:
    return itertools.repeat(None, count)


def _run_through(hops: Iterator[None]) -> None:
    for _ in hops:
        pass


def _combine(total: HostArray, row: HostArray, sums: int) -> None:
    """Add the row's first `sums` entries to the total, in place. Of the other entries, keep the greater."""
    total[:sums] += row[:sums]
    np.maximum(total[sums:], row[sums:], out=total[sums:])
