"""How fast a node's gradient changes, in x, across and in y: one step of power iteration in each window."""

from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.sketch import length
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.curvature_rule.estimator import TunedGrace
from zoma_node.tuning.curvature_rule.window import Window

SLOPES = 3  # that a node estimates for it
_BACKWARDS = 0.3  # of the move, that goes back the way the run came. Any kink that it has crossed lies there
_LONGEST_ENTRY = 3.0  # of a random direction, in typical entries


class Curvature(NamedTuple):
    squares: Vector  # in x, across and in y
    stiffest: HostArray  # the direction for the next step of the iteration
    slope: Array  # at z


def measure(window: Window, grace: TunedGrace, z: Array, stiffest: Array, came: Array) -> Curvature | None:
    """Each block is moved alone, along the `stiffest` direction so far. None if the objective fails."""
    blocks = window.blocks
    get = blocks.arrays.get
    pacing = window.pacing
    margins = [0.0, 0.0]
    if grace.parameters.is_random:  # a bound that cuts random probes short would change their estimate
        margins = (pacing.probes * np.minimum(1.0, _LONGEST_ENTRY / window.roots)).tolist()
    z = grace.probing.inset(z, margins)
    here = grace.slope(z, window.stepped)
    if here is None:
        return None
    squares = np.zeros((2, 2))  # by the block that moved, and the block whose gradient changed
    pulled = np.zeros(len(z))
    spans = np.maximum(pacing.probes, pacing.learned.spans)
    for block in np.flatnonzero(window.dims):
        along = _unit(blocks.split(get(stiffest))[block])
        back = _unit(blocks.split(get(-came))[block])
        along = (along if (along * back).sum() >= 0 else -along) + _BACKWARDS * back
        offset = np.zeros(len(z))
        blocks.split(offset)[block][:] = spans[block] * _unit(along if along.any() else along + 1)
        moved, span = _moved(window, grace, z, blocks.arrays.put(offset), margins)
        there = grace.slope(moved, window.stepped)
        if there is None:
            return None
        change = get(there - here) / (span or spans[block])
        pulled += change
        squares[block] = np.square([length(part) for part in blocks.split(change)])
    # Without noise the greater of the two is the truer, and with noise their mean.
    across = (
        max(squares[0, 1], squares[1, 0]) if window.traits.is_steady else (squares[0, 1] + squares[1, 0]) / 2
    )
    next_stiffest = np.concatenate([_unit(part) for part in blocks.split(pulled)])
    return Curvature(np.array([squares[0, 0], across, squares[1, 1]]), next_stiffest, here)


def _moved(
    window: Window, grace: TunedGrace, z: Array, offset: Array, margins: list[float]
) -> tuple[Array, float]:
    """z moved by the offset, and how far that is. A box may make it go the other way, or less far."""
    if not grace.probing.box:
        return z + window.unscaled(offset), 0.0
    ends = [grace.probing.inset(z + window.unscaled(side), margins) for side in (offset, -offset)]
    spans = [length(window.lengths(window.scaled(end - z))) for end in ends]
    side = int(spans[0] < spans[1] / 2)
    return ends[side], spans[side]


def _unit(vector: HostArray) -> HostArray:
    return np.divide(vector, length(vector) or 1.0, out=np.empty(len(vector)))
