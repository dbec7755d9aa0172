"""Random directions, kept as the bits that they are drawn from, and written out a piece at a time.

The bits, or codes, come from the host's generator. So every node, on any device, can draw any other's
directions. A direction's raw entries are those that its codes stand for, such as ±1, before any scaling.

z = (x, y) has two blocks, or one if there is no y. Each block of a direction is scaled on its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.direction_kinds import Directions, RandomKind, Signs, Sphere
from zoma_node.method.draws import Stream, stream_key
from zoma_node.method.low_rank import LowRank, Matrix
from zoma_node.method.pieces import pieces
from zoma_node.method.probing import ProbeBox

_HELD_BYTES = 1 << 20  # of codes at a time, or a byte for each unknown if that is more
_ROW_PADDING = 8  # bytes, since a row of codes takes whole words
_MOST_HELD = 1024  # directions; more at a time would be no quicker


def random_kind(name: Directions, matrices: Sequence[Matrix], dimension: int) -> RandomKind:
    """Without any matrix in z, directions of low rank are plain signs."""
    if name == "sphere":
        return Sphere()
    return LowRank(matrices, dimension) if name == "low-rank" and matrices else Signs()


class RandomDirections:
    """Draws the directions of any node and round of one run."""

    def __init__(self, kind: RandomKind, sizes: tuple[int, int], seed: int, arrays: Arrays) -> None:
        """`sizes` are those of x and y."""
        dim_x, dim_y = sizes
        self.kind = kind
        self.arrays = arrays
        self.dimension = dim_x + dim_y
        self.blocks = [slice(0, dim_x), slice(dim_x, self.dimension)] if dim_y else [slice(0, dim_x)]
        self._seed = seed
        self._stream = Stream()

    def stream(self, node: int, round_: int) -> Stream:
        """The stream of that node's directions in that round. It lasts until another is asked for."""
        return self._stream.start(stream_key(self._seed, "directions", node, round_))

    def draw(self, stream: Stream, count: int) -> Array:
        """The codes of the stream's next directions, a row for each, on the node's device."""
        return self.kind.placed(self.kind.draw(stream, count, self.dimension), self.arrays)

    def entries(self, codes: Array, span: slice) -> Array:
        """The raw entries of those directions in that span, as a new matrix."""
        return self.kind.entries(codes, span, self.arrays)

    @property
    def most_held(self) -> int:
        """The number of directions whose codes may be in memory at once."""
        code_bytes = self.kind.held_bytes(self.dimension, self.arrays)
        # A byte for each unknown holds eight directions of signs. The padding of eight rows is added, so that
        # these always fit.
        budget = max(_HELD_BYTES, self.dimension) + 8 * _ROW_PADDING
        return max(1, min(_MOST_HELD, budget // (code_bytes + _ROW_PADDING)))


class Probe(NamedTuple):
    """The point z + t·u, which is never written out whole. z itself is not changed."""

    z: Array
    directions: RandomDirections
    codes: Array  # of u. With several rows, as when `auto` probes, u is the sum of their raw entries
    moves: Sequence[float]  # t, for each block
    box: ProbeBox | None = None  # into which the point is moved

    def part(self, span: slice) -> Array:
        """The point's entries in that span, as a new array."""
        arrays = self.directions.arrays
        part = arrays.empty(span.stop - span.start)
        for block, move in zip(self.directions.blocks, self.moves, strict=True):
            overlap = slice(max(span.start, block.start), min(span.stop, block.stop))
            for piece in pieces(overlap, arrays.piece):
                target = part[piece.start - span.start : piece.stop - span.start]
                if move:
                    offset = arrays.row_sum(self.directions.entries(self.codes, piece))
                    offset *= move
                    arrays.xp.add(self.z[piece], offset, out=target)
                else:
                    target[:] = self.z[piece]
        return self.box.clip_part(part, span) if self.box else part


@dataclass(frozen=True)
class Combination:
    """A vector as a linear combination of one round's directions: a few numbers, however long it is."""

    directions: RandomDirections
    round: int
    nodes: Sequence[int]  # whose directions they are
    numbers: HostArray  # the coefficients, by node, by direction of that node, and by block
    earlier: "Combination | None" = None  # a further term, along another round's directions

    def __add__(self, other: "Combination") -> "Combination":
        return replace(self, numbers=self.numbers + other.numbers)

    def __truediv__(self, count: int) -> "Combination":
        return replace(self, numbers=self.numbers / count)

    def scaled(self, factors: Sequence[float]) -> "Combination":
        """With a factor for x and one for y, if there is a y."""
        return replace(self, numbers=self.numbers * np.array(factors[: self.numbers.shape[-1]]))

    def plus(self, earlier: "Combination") -> "Combination":
        """The sum with a combination of another round. It serves only to be added to a vector."""
        return replace(self, earlier=earlier)

    def dense(self) -> Array:
        """The vector, written out."""
        vector = self.directions.arrays.zeros(self.directions.dimension)
        self.add_to(vector)
        return vector

    def add_to(self, vector: Array, factors: Sequence[float] = (1.0, 1.0)) -> None:
        """Add this vector to that one in place, with a factor for x and one for y, if there is a y.

        The sums have a fixed order, so that all nodes get the same bits.
        """
        directions = self.directions
        kind = directions.kind
        for drawn, numbers in self._groups():
            codes = kind.placed(drawn, directions.arrays)
            for block, coefficients, factor in zip(directions.blocks, numbers.T, factors, strict=False):
                kind.add_to(vector, block, codes, coefficients * factor, directions.arrays)
        if self.earlier:
            self.earlier.add_to(vector, factors)

    def lengths(self) -> HostArray:
        """About the norm of each node's part.

        Raw entries have a mean square of 1, and few directions among many unknowns are all but orthogonal.
        """
        sizes = [block.stop - block.start for block in self.directions.blocks]
        return np.asarray(np.sqrt((np.square(self.numbers, dtype=float) * sizes).sum((1, 2))))

    def _groups(self) -> Iterator[tuple[HostArray, HostArray]]:
        """The directions' codes and coefficients, in groups of as many as may be held at once."""
        group_codes: list[HostArray] = []
        group_numbers: list[HostArray] = []
        room = self.directions.most_held
        for node, numbers in zip(self.nodes, self.numbers, strict=True):
            stream = self.directions.stream(node, self.round)
            # A stream cannot skip a direction, so only the zeros at the end can be left out.
            last_in_use = np.flatnonzero(numbers.any(1)).max(initial=-1)
            remaining = numbers[: last_in_use + 1]
            while len(remaining):
                count = min(room, len(remaining))
                group_codes.append(self.directions.kind.draw(stream, count, self.directions.dimension))
                group_numbers.append(remaining[:count])
                remaining = remaining[count:]
                room -= count
                if not room:
                    yield _drained(group_codes), _drained(group_numbers)
                    room = self.directions.most_held
        if group_codes:
            yield _drained(group_codes), _drained(group_numbers)


Gradient = Array | Combination
"""An estimate of the gradient, written out or not."""


def dense(g: Gradient) -> Array:
    return g.dense() if isinstance(g, Combination) else g


def _drained(parts: list[HostArray]) -> HostArray:
    """The parts as one array. The list is emptied, so that nothing is held twice."""
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    parts.clear()
    return whole
