"""What a node can say of its progress without another oracle call.

A reading is the objective's value, or NaN, and then the slope, folded. The mean of the nodes' readings is
the network's. Their sizes would not do: at the solution the nodes' slopes cancel, but need not vanish.
"""

import math

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import shared_stream

FOLDED = 256
_AT_ONCE = 256 * FOLDED


def folded(vector: HostArray, size: int = FOLDED) -> HostArray:
    """At most `size` sums of entries with random signs: a linear map that about keeps lengths and angles."""
    if len(vector) <= size:
        return vector.astype(float)
    total, rng = np.zeros(size), shared_stream(0, "folding")
    for start in range(0, len(vector), _AT_ONCE):
        piece = vector[start : start + _AT_ONCE]
        signed = rng.signs(1, len(piece), 1.0)[0] * piece
        total += np.pad(signed, (0, -len(piece) % size)).reshape(-1, size).sum(0)
    return total


def length(vector: HostArray) -> float:
    """Without BLAS, whose bits depend on the machine and on where the array lies."""
    return math.sqrt(np.square(vector, dtype=float).sum())


def figures(readings: HostArray) -> dict[str, float]:
    """The metrics that every run has, from a row for each node."""
    mean = readings.mean(0)
    value = {} if math.isnan(mean[0]) else {"objective": float(mean[0])}
    return value | {"grad_estimate": length(mean[1:])}
