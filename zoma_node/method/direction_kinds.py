"""The kinds of direction along which an estimate probes.

A random kind says how its directions are drawn as codes, which are raw bits, and what entries the codes
stand for. The entries must be independent, with mean 0 and variance 1. To add a kind, subclass
`RandomKind`, and name it in `Directions` and in `RANDOM`.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.draws import Stream, normals_of, signs_of
from zoma_node.method.pieces import pieces


class RandomKind(ABC):
    bits_per_entry: int
    has_equal_entries = False  # in their size

    @abstractmethod
    def draw(self, stream: Stream, count: int, dimension: int) -> HostArray:
        """The codes of the stream's next directions, a row for each."""

    @abstractmethod
    def entries(self, codes: HostArray, span: slice, arrays: Arrays) -> Array:
        """The entries of those directions in that span, as a new matrix."""

    def normalize(self, entries: Array, length: float, arrays: Arrays) -> Array | float:
        """Scale each row to that length, in place. Returns the factor: one for each row, or one for all."""
        factors = length / arrays.row_norms(entries)
        entries *= factors
        return factors[:, 0]

    def length(self, codes: HostArray, span: slice, arrays: Arrays) -> float:
        """The norm of one direction's entries in that span, which are written out a piece at a time."""
        parts = (self.entries(codes, piece, arrays) for piece in pieces(span, arrays.piece))
        return math.sqrt(sum(float((part * part).sum()) for part in parts))


class Sphere(RandomKind):
    """Standard normal entries. Once normalized, the direction is uniform on a sphere."""

    bits_per_entry = 16

    def draw(self, stream: Stream, count: int, dimension: int) -> HostArray:
        return stream.normal_codes(count, dimension)

    def entries(self, codes: HostArray, span: slice, arrays: Arrays) -> Array:
        return normals_of(codes[:, span], arrays)


class Signs(RandomKind):
    """Entries of ±1, whose norm needs no computing."""

    bits_per_entry = 1
    has_equal_entries = True

    def draw(self, stream: Stream, count: int, dimension: int) -> HostArray:
        return stream.sign_codes(count, dimension)

    def entries(self, codes: HostArray, span: slice, arrays: Arrays) -> Array:
        return signs_of(codes, span, arrays)

    def normalize(self, entries: Array, length: float, arrays: Arrays) -> float:
        factor = length / math.sqrt(entries.shape[1])
        entries *= factor
        return factor

    def length(self, codes: HostArray, span: slice, arrays: Arrays) -> float:
        return math.sqrt(span.stop - span.start)


Directions = Literal["coordinate", "sphere", "sign", "gradient"]
"""The values of `estimator.directions`. `gradient` takes the problem's exact gradient, and probes nothing."""

RANDOM: dict[str, RandomKind] = {"sphere": Sphere(), "sign": Signs()}
