"""The named special cases of ZO-GRACE, with the defaults of the paper's corollaries."""

import math
from dataclasses import dataclass
from typing import Literal

Method = Literal["storm", "page", "l2s", "gda", "grace"]
Directions = Literal["coordinate", "sphere", "sign", "gradient"]
Start = Literal["coordinate", "directions"]
Sides = Literal["one-sided", "two-sided"]
RANDOM = ("sphere", "sign")


@dataclass(frozen=True)
class Parameters:
    directions: Directions
    p: float
    beta: float
    batch: int
    large_batch: int
    initial_batch: int
    start: Start = "coordinate"
    differences: Sides = "one-sided"  # along random directions

    def calls_a_sample(self, dim_x: int, dim_y: int) -> tuple[int, int]:
        """At one point: in round 0 and in refreshes, and in other rounds."""
        full = 1 if self.directions == "gradient" else 2 * (dim_x + dim_y)
        if self.directions not in RANDOM:
            return full, full
        small = 2 + bool(dim_y) * (2 if self.differences == "two-sided" else 1)
        return small if self.start == "directions" else full, small

    def calls_a_round(self, dim_x: int, dim_y: int) -> float:
        """On one node, on average."""
        full, small = self.calls_a_sample(dim_x, dim_y)
        points = 2 if self.beta < 1 else 1
        return self.p * self.large_batch * full + (1 - self.p) * self.batch * points * small


def preset(
    method: Method, directions: Directions, rows: int | None, nodes: int, dimension: int
) -> Parameters:
    """`rows` is N, the largest shard of any node, so that all derive one p. It is None for streams."""
    random = directions in RANDOM
    small = 20 if random else 1
    n = rows or 100
    d = dimension if random else 1

    def root(square: float) -> int:
        return max(1, round(math.sqrt(square)))

    if method == "page":
        return Parameters(
            directions, 1 / math.sqrt(n * nodes * d), 0.0, root(n * d / nodes), n, root(n * d / nodes)
        )
    if method == "l2s":
        return Parameters(directions, 1 / (n * d), 0.0, small, n, root(n / nodes))
    p, beta = {"storm": (0.0, 0.1), "gda": (0.0, 1.0), "grace": (0.1, 0.1)}[method]
    return Parameters(directions, p, beta, small, min(n, 100), 1)
