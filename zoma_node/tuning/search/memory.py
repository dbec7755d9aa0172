"""The curvature that a descent has seen, as in limited-memory BFGS (Nocedal, 1980).

It keeps the latest moves, each with the change in the gradient over it. On a face of the constraints, only
their parts along that face count.
"""

from dataclasses import dataclass

import numpy as np

from zoma_node.tuning.common.algebra import Matrix, Vector, dot
from zoma_node.tuning.search.region import Face

# Up to about this many unknowns, that is as good as full BFGS. Values cost far more than this arithmetic.
_MOST_PAIRS = 50


@dataclass
class Memory:
    moves: Matrix  # a row for each, with the latest last
    changes: Matrix

    @classmethod
    def empty(cls, size: int) -> "Memory":
        return cls(np.zeros((0, size)), np.zeros((0, size)))

    @property
    def is_empty(self) -> bool:
        return not len(self.moves)

    def add(self, move: Vector, change: Vector) -> None:
        """A pair that shows no positive curvature is left out, so that every direction leads downhill."""
        if dot(move, change) > 0:
            self.moves = np.vstack([self.moves, move])[-_MOST_PAIRS:]
            self.changes = np.vstack([self.changes, change])[-_MOST_PAIRS:]

    def direction(self, gradient: Vector, face: Face, inverse_diagonal: Vector) -> Vector:
        """−H·gradient along the face, by the two-loop recursion. H begins as the given diagonal matrix."""
        pairs = []
        for move, change in zip(map(face.tangent, self.moves), map(face.tangent, self.changes), strict=True):
            curvature = dot(move, change)
            if curvature > 0:
                pairs.append((move, change, curvature))

        direction = -face.tangent(gradient)
        weights = []
        for move, change, curvature in reversed(pairs):
            weights.append(dot(move, direction) / curvature)
            direction -= weights[-1] * change
        if pairs:
            # Oren and Luenberger's scaling, but only upwards: BFGS corrects too long a step far sooner than
            # too short a one (Al-Baali, 1998).
            _, change, curvature = pairs[-1]
            expected = dot(change, inverse_diagonal * change)
            inverse_diagonal = inverse_diagonal * (curvature / expected if 0 < expected < curvature else 1.0)
        direction = face.tangent(inverse_diagonal * direction)
        for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            direction += (weight - dot(change, direction) / curvature) * move
        return direction
