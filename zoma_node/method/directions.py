"""Random directions, kept as the bits that they are drawn from, and spelled out a piece at a time.

The bits come from the host's generator, so every node, on any device, can draw any other's directions.
A direction's raw entries are ±1 for `sign`, and standard normal for `sphere`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Arrays, HostArray
from zoma_node.method.draws import Array, Stream, key
from zoma_node.method.pieces import pieces

_HELD_BYTES = 1 << 20  # of directions' bits at a time, or a byte for each unknown if that is more


class Compass:
    """The directions of one run."""

    def __init__(self, kind: str, sizes: tuple[int, int], seed: int, arrays: Arrays) -> None:
        self.arrays, self.dimension = arrays, sum(sizes)
        self.blocks = [slice(0, sizes[0]), slice(sizes[0], self.dimension)][: 1 + bool(sizes[1])]
        self.is_sign, self._seed, self._rng = kind == "sign", seed, arrays.stream()

    def stream(self, node: int, round_: int) -> Stream:
        return self._rng.start(key(f"zoma/{self._seed}/directions/{node}/{round_}"))

    def drawn(self, rng: Stream, count: int) -> HostArray:
        """The codes of the stream's next directions, a row for each."""
        return np.asarray((rng.sign_codes if self.is_sign else rng.codes)(count, self.dimension))

    def entries(self, codes: HostArray, span: slice) -> Array:
        return self._rng.signs_of(codes, span) if self.is_sign else self._rng.normals_of(codes[:, span])

    def length(self, codes: HostArray, block: slice) -> float:
        """Of one direction."""
        if self.is_sign:
            return math.sqrt(block.stop - block.start)
        parts = (self.entries(codes, piece) for piece in pieces(block, self.arrays.piece))
        return math.sqrt(sum(float((part * part).sum()) for part in parts))

    @property
    def rows_at_once(self) -> int:
        row_bytes = 8 + (self.dimension // 8 if self.is_sign else 2 * self.dimension)
        return max(1, min(1024, (max(_HELD_BYTES, self.dimension) + 64) // row_bytes))


class Probe(NamedTuple):
    """The point z + t·u, with a t for each block. z itself is never changed."""

    z: Array
    compass: Compass
    codes: HostArray  # of the directions whose sum is u
    moves: Sequence[float]  # t

    def part(self, span: slice) -> Array:
        """A new array."""
        arrays = self.compass.arrays
        part = arrays.empty(span.stop - span.start)
        for block, move in zip(self.compass.blocks, self.moves, strict=True):
            for piece in pieces(
                slice(max(span.start, block.start), min(span.stop, block.stop)), arrays.piece
            ):
                target = part[piece.start - span.start : piece.stop - span.start]
                if move:
                    offset = arrays.row_sum(self.compass.entries(self.codes, piece))
                    offset *= move
                    arrays.xp.add(self.z[piece], offset, out=target)
                else:
                    target[:] = self.z[piece]
        return part


@dataclass(frozen=True)
class Combination:
    """A vector as a sum of one round's directions: a few numbers, however long it is."""

    compass: Compass
    round: int
    nodes: Sequence[int]  # whose directions they are
    numbers: HostArray  # for each of those nodes, each of its directions, and each block

    def __add__(self, other: "Combination") -> "Combination":
        return replace(self, numbers=self.numbers + other.numbers)

    def __radd__(self, zero: int) -> "Combination":
        return self

    def __truediv__(self, count: int) -> "Combination":
        return replace(self, numbers=self.numbers / count)

    def dense(self) -> Array:
        self.add_to(vector := self.compass.arrays.zeros(self.compass.dimension))
        return vector

    def add_to(self, vector: Array, factors: Sequence[float] = (1.0, 1.0)) -> None:
        """With a factor for each block. Sums have a fixed order, so that all nodes get the same bits."""
        compass, arrays = self.compass, self.compass.arrays
        for codes, numbers in self._groups():
            for block, own, factor in zip(compass.blocks, numbers.T, factors, strict=False):
                weights = arrays.put(own[:, None] * factor)
                for piece in pieces(block, max(8, arrays.piece // len(codes) // 8 * 8)):
                    entries = compass.entries(codes, piece)
                    entries *= weights
                    target = vector[piece]
                    target += arrays.row_sum(entries)

    def lengths(self) -> HostArray:
        """Of each node's part. Few directions among many unknowns are all but orthogonal."""
        sizes = [block.stop - block.start for block in self.compass.blocks]
        return np.asarray(np.sqrt((np.square(self.numbers, dtype=float) * sizes).sum((1, 2))))

    def _groups(self) -> Iterator[tuple[HostArray, HostArray]]:
        """The codes and numbers of as many directions as may be held at once."""
        compass, most, codes, numbers = self.compass, self.compass.rows_at_once, [], []
        room = most
        for node, own in zip(self.nodes, self.numbers, strict=True):
            rng = compass.stream(node, self.round)
            own = own[: np.flatnonzero(own.any(1)).max(initial=-1) + 1]
            while len(own):
                numbers.append(own[:room])
                codes.append(compass.drawn(rng, len(numbers[-1])))
                own, room = own[room:], room - len(numbers[-1])
                if not room:
                    yield _joined(codes), _joined(numbers)
                    room = most
        if codes:
            yield _joined(codes), _joined(numbers)


def dense(g: Array) -> Array:
    return g.dense() if isinstance(g, Combination) else g


def _joined(parts: list[HostArray]) -> HostArray:
    """It empties the list, so that nothing is held twice."""
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    parts.clear()
    return whole
