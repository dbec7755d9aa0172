"""What a node can say of its progress without another oracle call.

A reading is the objective's value, or NaN, and then the slope, folded. The mean of the nodes' readings is
the network's. Their sizes would not do: at the solution the nodes' slopes cancel, but need not vanish.
"""

import math

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.directions import Combination
from zoma_node.method.sketch import SKETCH_SIZE, length, sketch


def slope_of(g: Array, arrays: Arrays) -> HostArray:
    """Folded. Of a `Combination`, each node's part has an entry of its own."""
    if isinstance(g, Combination):
        return np.sqrt(np.bincount(np.array(g.nodes) % SKETCH_SIZE, np.square(g.lengths()), SKETCH_SIZE))
    return sketch(arrays.get(g))


def figures(readings: HostArray) -> dict[str, float]:
    """The metrics that every run has, from a row for each node."""
    mean = readings.mean(0)
    value = {} if math.isnan(mean[0]) else {"objective": float(mean[0])}
    return value | {"grad_estimate": length(mean[1:])}
