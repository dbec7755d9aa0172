"""The two blocks of the unknowns z = (x, y). The run minimizes over x, and maximizes over y."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray

Pair = Sequence[float]
"""A number for x, and one for y."""


@dataclass(frozen=True)
class Blocks:
    dim_x: int
    dim_y: int
    arrays: Arrays

    @property
    def dimension(self) -> int:
        return self.dim_x + self.dim_y

    def spread(self, pair: Pair) -> Array:
        """A vector with the first number on the entries of x, and the second on those of y."""
        return self.arrays.put(np.repeat(np.array(pair, self.arrays.host_dtype), (self.dim_x, self.dim_y)))

    def rows(self, array: Array) -> HostArray:
        """A node's vector or a simulation's matrix on the host, with a row for each node."""
        return np.atleast_2d(self.arrays.get(array))

    def parts(self, array: Array) -> list[tuple[Array, Array]]:
        """x and y of each node in a node's vector or a simulation's matrix, where they are."""
        return [(row[: self.dim_x], row[self.dim_x :]) for row in (array if array.ndim > 1 else [array])]

    def split(self, row: HostArray) -> tuple[HostArray, HostArray]:
        return row[: self.dim_x], row[self.dim_x :]


@dataclass(frozen=True)
class BlockFactors:
    """Multiplies as `Blocks.spread(pair)` does, without holding a vector of the model's size."""

    pair: Pair
    dim_x: int

    def __mul__(self, array: Array) -> Array:
        product = array * self.pair[0]
        product[..., self.dim_x :] = array[..., self.dim_x :] * self.pair[1]
        return product

    def __getitem__(self, span: slice) -> "BlockFactors":
        return BlockFactors(self.pair, max(0, self.dim_x - span.start))


Factors = Array | BlockFactors
