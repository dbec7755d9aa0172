"""What a node can say of its progress without another oracle call.

A reading is the objective's value, or NaN, and then the slope, folded. The mean of the nodes' readings is
the network's. Their sizes would not do: at the solution the nodes' slopes cancel, but need not vanish.
"""

import functools
import math
from typing import Any

import numpy as np

from zoma_node.method.arrays import Arrays, HostArray
from zoma_node.method.directions import Combination
from zoma_node.method.draws import Array, shared_stream

FOLDED = 256
_AT_ONCE = 256 * FOLDED


def folded(vector: HostArray, size: int = FOLDED) -> HostArray:
    """At most `size` sums of entries with random signs: a linear map that about keeps lengths and angles."""
    if len(vector) <= size:
        return vector.astype(float)
    whole, rest = np.split(vector, [len(vector) // _AT_ONCE * _AT_ONCE])
    signed = np.zeros(len(rest) + -len(rest) % size)
    signed[: len(rest)] = _signs(vector.dtype)[: len(rest)] * rest
    total: HostArray = signed.reshape(-1, size).sum(0)
    if len(whole):  # its pieces share their signs, so their sums get further ones
        signs = _signs(vector.dtype).reshape(-1, size)
        sums = np.einsum("pij,ij->pj", whole.reshape(-1, *signs.shape), signs)
        total += (shared_stream(1, "folding").signs(len(sums), size, 1.0) * sums).sum(0)
    return total


@functools.cache
def _signs(dtype: np.dtype[Any]) -> HostArray:
    return np.asarray(shared_stream(0, "folding").signs(1, _AT_ONCE, 1.0)[0], dtype)


def slope_of(g: Array, arrays: Arrays) -> HostArray:
    """Folded. Of a `Combination`, each node's part has an entry of its own."""
    if isinstance(g, Combination):
        return np.sqrt(np.bincount(np.array(g.nodes) % FOLDED, np.square(g.lengths()), FOLDED))
    return folded(arrays.get(g))


def length(vector: HostArray) -> float:
    """Without BLAS, whose bits depend on the machine and on where the array lies."""
    return math.sqrt(np.square(vector, dtype=float).sum())


def figures(readings: HostArray) -> dict[str, float]:
    """The metrics that every run has, from a row for each node."""
    mean = readings.mean(0)
    value = {} if math.isnan(mean[0]) else {"objective": float(mean[0])}
    return value | {"grad_estimate": length(mean[1:])}
