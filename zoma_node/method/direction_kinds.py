"""The kinds of direction along which an estimate probes.

A random kind says how its directions are drawn as codes, which are raw bits, and what entries the codes
stand for. The entries must be uncorrelated, with mean 0 and variance 1. To add a kind, subclass
`RandomKind`, name it in `Directions` and in `RANDOM`, and make it in `directions.random_kind`.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.draws import SIGNS_PER_CODE, Stream, normals_of, signs_of
from zoma_node.method.pieces import pieces

Directions = Literal["coordinate", "sphere", "sign", "low-rank", "gradient"]
"""The values of `estimator.directions`. `gradient` takes the problem's exact gradient, and probes nothing."""

RANDOM: tuple[Directions, ...] = ("sphere", "sign", "low-rank")


class RandomKind(ABC):
    has_equal_entries = False  # in their size

    @abstractmethod
    def draw(self, stream: Stream, count: int, dimension: int) -> HostArray:
        """The codes of the stream's next directions, a row for each."""

    @abstractmethod
    def held_bytes(self, dimension: int, arrays: Arrays) -> int:
        """The memory that one direction takes once it is `placed`."""

    @abstractmethod
    def entries(self, codes: Array, span: slice, arrays: Arrays) -> Array:
        """The entries of those `placed` directions in that span, as a new matrix."""

    def placed(self, codes: HostArray, arrays: Arrays) -> Array:
        """The codes as the other methods take them. This is all that crosses to an accelerator."""
        return arrays.put_codes(codes)

    def normalize(self, entries: Array, length: float, arrays: Arrays) -> Array | float:
        """Scale each row to that length, in place. Returns the factor: one for each row, or one for all."""
        factors = length / arrays.row_norms(entries)
        entries *= factors
        return factors[:, 0]

    def lengths(self, codes: Array, spans: list[slice], arrays: Arrays) -> list[float]:
        """The norm of one direction's entries in each span. They are written out a piece at a time."""
        squares = arrays.zeros(len(spans), max(len(pieces(span, arrays.piece)) for span in spans))
        for row, span in enumerate(spans):
            for column, piece in enumerate(pieces(span, arrays.piece)):
                entries = self.entries(codes, piece, arrays)
                squares[row, column] = (entries * entries).sum()
        return [math.sqrt(sum(row)) for row in arrays.get(squares).tolist()]

    def add_to(self, vector: Array, span: slice, codes: Array, factors: HostArray, arrays: Arrays) -> None:
        """Add each direction times its factor to that span of the vector, with the same bits on any host."""
        # `arrays.piece` entries fit in the cache. The rows share them, each in whole bytes of signs.
        width = max(1, arrays.piece // len(codes) // SIGNS_PER_CODE) * SIGNS_PER_CODE
        weights = arrays.put(factors[:, None])
        for piece in pieces(span, width):
            entries = self.entries(codes, piece, arrays)
            entries *= weights
            target = vector[piece]
            target += arrays.row_sum(entries)


class Sphere(RandomKind):
    """Standard normal entries. Once normalized, the direction is uniform on a sphere."""

    def draw(self, stream: Stream, count: int, dimension: int) -> HostArray:
        return stream.normal_codes(count, dimension)

    def held_bytes(self, dimension: int, arrays: Arrays) -> int:
        return 2 * dimension

    def entries(self, codes: Array, span: slice, arrays: Arrays) -> Array:
        return normals_of(codes[:, span], arrays)


class Signs(RandomKind):
    """Entries of ±1, whose norm needs no computing."""

    has_equal_entries = True

    def draw(self, stream: Stream, count: int, dimension: int) -> HostArray:
        return stream.sign_codes(count, dimension)

    def held_bytes(self, dimension: int, arrays: Arrays) -> int:
        return dimension // SIGNS_PER_CODE

    def entries(self, codes: Array, span: slice, arrays: Arrays) -> Array:
        return signs_of(codes, span, arrays)

    def normalize(self, entries: Array, length: float, arrays: Arrays) -> float:
        factor = length / math.sqrt(entries.shape[1])
        entries *= factor
        return factor

    def lengths(self, codes: Array, spans: list[slice], arrays: Arrays) -> list[float]:
        return [math.sqrt(span.stop - span.start) for span in spans]
