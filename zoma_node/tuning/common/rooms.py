"""How much room a constraint leaves a block. It takes no more memory than the bounds do."""

import math
from typing import NamedTuple

import numpy as np

from zoma_node.method.constraints import Ball, Box, Constraint, Simplex
from zoma_node.method.sketch import length


class Room(NamedTuple):
    narrowest: float  # width
    diameter: float


def room(constraint: Constraint | None, entries: int) -> Room:
    if isinstance(constraint, Box):
        widths = np.subtract(constraint.high, constraint.low, dtype=float).ravel()
        diameter = length(widths) * math.sqrt(entries / len(widths))
        return Room(float(widths[widths > 0].min(initial=math.inf)), diameter or math.inf)
    if isinstance(constraint, Ball):
        return Room(2 * float(constraint.radius), 2 * float(constraint.radius))
    return Room(1.0, math.sqrt(2)) if isinstance(constraint, Simplex) else Room(math.inf, math.inf)
