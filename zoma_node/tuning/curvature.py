"""How fast the nodes' gradients change, in x, across and in y: a step of power iteration at each review."""

from typing import Any

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.sketch import length
from zoma_node.tuning.estimator import TunedGrace
from zoma_node.tuning.review import Review

SLOPES = 3  # that a node estimates for it


def measure(now: Review, estimator: TunedGrace, z: Array, stiffest: Array, came: Array) -> dict[str, Any]:
    """The `slope` at z, the `squares` of the curvatures, and the next `stiffest` direction.

    Each block is moved alone, along the stiffest direction so far and a little back the way it `came`,
    where any kink that the run has crossed lies. If the objective fails, the `weight` is 0.
    """
    blocks, get = now.blocks, now.blocks.arrays.get
    squares, pulled, here = np.zeros((2, 2)), np.zeros(len(z)), estimator.slope(z, now.done)
    for block, span in enumerate(
        np.maximum(now.tuning.probes, now.tuning.pacing.spans)[: 1 + bool(blocks.dim_y)]
    ):
        offset = np.zeros(len(z))
        along, back = (_unit(blocks.split(get(vector))[block]) for vector in (stiffest, -came))
        along = along * (1 if (along * back).sum() >= 0 else -1) + 0.3 * back
        blocks.split(offset)[block][:] = span * _unit(along if along.any() else along + 1)
        if here is None or (there := estimator.slope(z + blocks.arrays.put(offset), now.done)) is None:
            return {"weight": 0, "squares": np.zeros(3), "slope": None, "stiffest": get(stiffest)}
        pulled += (change := get(there - here) / span)
        squares[block] = np.square([length(part) for part in blocks.split(change)])
    across = (
        (squares[0, 1] + squares[1, 0]) / 2
        if not now.tuning.traits.steady
        else max(squares[0, 1], squares[1, 0])
    )
    stiffest = np.concatenate([_unit(part) for part in blocks.split(pulled)])
    return {
        "weight": 1,
        "squares": [squares[0, 0], across, squares[1, 1]],
        "slope": here,
        "stiffest": stiffest,
    }


def _unit(vector: HostArray) -> HostArray:
    return np.divide(vector, length(vector) or 1.0, out=np.empty(len(vector)))
