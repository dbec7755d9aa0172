"""Sketches: a few signed sums of a vector's entries, which stand for it in records and comparisons.

This is a count sketch (Charikar, Chen and Farach-Colton, 2002). It is linear, the same on every node, and
about keeps lengths and angles.
"""

import functools
import math

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.draws import ceil_divide, shared_stream, signs_of
from zoma_node.method.pieces import pieces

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


def sketch_of(vector: Array, arrays: Arrays) -> HostArray:
    """`sketch` of a vector on the node's device. Of a long one, only the sums cross to the host."""
    if arrays.is_host or len(vector) < _CHUNK:
        return sketch(arrays.get(vector))
    chunks = len(vector) // _CHUNK
    signs = signs_of(arrays.put_codes(_chunk_codes()), slice(0, _CHUNK), arrays)[0]
    further_codes = arrays.put_codes(shared_stream(1, "folding").sign_codes(chunks, SKETCH_SIZE))
    further_signs = signs_of(further_codes, slice(0, SKETCH_SIZE), arrays)
    rest = vector[chunks * _CHUNK :]
    signed_rest = arrays.zeros(ceil_divide(len(rest), SKETCH_SIZE) * SKETCH_SIZE)
    signed_rest[: len(rest)] = signs[: len(rest)] * rest
    total = signed_rest.reshape((len(signed_rest) // SKETCH_SIZE, SKETCH_SIZE)).sum(0)
    for some in pieces(slice(0, chunks), max(1, arrays.piece // _CHUNK)):
        signed = vector[some.start * _CHUNK : some.stop * _CHUNK].reshape((-1, _CHUNK)) * signs
        chunk_sums = signed.reshape((len(signed), -1, SKETCH_SIZE)).sum(1)
        total += (further_signs[some] * chunk_sums).sum(0)
    return arrays.fetch(total)


def length(vector: HostArray) -> float:
    """The Euclidean norm. It avoids BLAS, whose bits depend on the machine and on where the array lies."""
    return math.sqrt(np.square(vector, dtype=float).sum())


@functools.cache
def _chunk_signs(dtype: np.dtype[np.floating]) -> HostArray:
    return np.asarray(signs_of(_chunk_codes(), slice(0, _CHUNK), Arrays())[0], dtype)


def _chunk_codes() -> HostArray:
    return shared_stream(0, "folding").sign_codes(1, _CHUNK)
