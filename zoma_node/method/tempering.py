"""Scaling each sample's estimate towards a typical length, and noting how steep the samples were.

In a network, one minibatch's gradient may be ten times the next one's, and a plain step along it undoes many
good ones. So a sample whose squared slope in x is s, where S is typical, gets the weight

    1 / √(w·s/S + 1 − w)

With w = 1 this is normalized descent, and with w = 0 it changes nothing. It favours samples with gentle
slopes, which moves the solution, so the tuner lets w fall to 0 as a run goes on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.stencil import Stencil


class Steepness(NamedTuple):
    """Means over some samples of ‖∇Q‖², as their differences tell it."""

    by_block: HostArray  # for x and for y
    weighted: float  # for x, with each sample's weight


class Tempering:
    def __init__(self, stencil: Stencil, typical: float, strength: float) -> None:
        """`typical` is S, or 0 if that is not known yet, and `strength` is w."""
        self._stencil = stencil
        self._strength = strength if typical else 0.0
        self._typical = typical or 1.0
        self._noted: list[tuple[Array, Arrays]] = []

    def weights(self, slopes: Sequence[Array], arrays: Arrays) -> Array:
        """For each direction in x. `slopes` has those of each block, along entries of variance 1."""
        stencil = self._stencil
        relative = [block / math.sqrt(self._typical) for block in slopes]  # whose squares float32 can hold
        squares = [stencil.squares_share * stencil.sample_means(block * block, arrays) for block in relative]
        weights = 1 / arrays.xp.sqrt(self._strength * squares[0] + (1 - self._strength))
        in_y = squares[1] if len(squares) > 1 else 0 * squares[0]
        self._noted.append((arrays.stack([squares[0], in_y, weights * squares[0]]), arrays))
        return weights

    def take_steepness(self) -> Steepness | None:
        """Of the samples since the last call, or None if none of them has worked."""
        if not self._noted:
            return None
        arrays = self._noted[0][1]
        noted = arrays.fetch(arrays.xp.concatenate([squares for squares, _ in self._noted], 1))
        self._noted = []
        worked = noted[:, np.isfinite(noted).all(0)]
        if not worked.size:
            return None
        means = self._typical * np.ascontiguousarray(worked).mean(1)
        return Steepness(means[:2], float(means[2]))
