"""Sketches: a few signed sums of a vector's entries, which stand for it in records and comparisons.

This is a count sketch (Charikar, Chen and Farach-Colton, 2002). It is linear, the same on every node, and
about keeps lengths and angles.
"""

import functools
import math

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import shared_stream

SKETCH_SIZE = 256  # lengths are then right to about 5%
_CHUNK = 256 * SKETCH_SIZE  # entries that have signs of their own. A longer vector reuses them


def sketch(vector: HostArray, size: int = SKETCH_SIZE) -> HostArray:
    """Sum j takes every `size`-th entry from j on, with random signs. A short vector is its own sketch."""
    if len(vector) <= size:
        return vector.astype(float)
    signs = _chunk_signs(vector.dtype)
    whole_chunks, rest = np.split(vector, [len(vector) // _CHUNK * _CHUNK])
    padding = -len(rest) % size
    signed_rest = np.zeros(len(rest) + padding)
    signed_rest[: len(rest)] = signs[: len(rest)] * rest
    total: HostArray = signed_rest.reshape(-1, size).sum(0)
    if len(whole_chunks):
        signs = signs.reshape(-1, size)
        chunk_sums = np.einsum("cij,ij->cj", whole_chunks.reshape(-1, *signs.shape), signs)
        # The chunks share their signs, so their sums get further ones.
        total += (shared_stream(1, "folding").signs(len(chunk_sums), size) * chunk_sums).sum(0)
    return total


def length(vector: HostArray) -> float:
    """The Euclidean norm. It avoids BLAS, whose bits depend on the machine and on where the array lies."""
    return math.sqrt(np.square(vector, dtype=float).sum())


@functools.cache
def _chunk_signs(dtype: np.dtype[np.floating]) -> HostArray:
    return np.asarray(shared_stream(0, "folding").signs(1, _CHUNK)[0], dtype)
