"""The parameters of the ZO-GRACE estimator, and its named special cases with the paper's defaults."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from zoma_node.method.direction_kinds import RANDOM, Directions
from zoma_node.method.stencil import Stencil

Method = Literal["storm", "page", "l2s", "gda", "grace"]
Start = Literal["coordinate", "directions"]
Sides = Literal["one-sided", "two-sided"]

_RANDOM_BATCH = 20  # as in the paper's experiments
_LARGE_BATCH = 100  # at most, for the methods that do not derive it from a shard
_P_AND_BETA = {"storm": (0.0, 0.1), "gda": (0.0, 1.0), "grace": (0.1, 0.1)}


class SampleCost(NamedTuple):
    """The oracle calls that one sample takes at one point."""

    full: int  # in round 0 and in refreshes
    small: int  # in all other rounds


@dataclass(frozen=True)
class Parameters:
    directions: Directions
    p: float  # the chance that a round is a refresh, which drops the earlier estimate
    beta: float  # the share of the earlier estimate that any other round drops
    batch: int  # samples in such a round
    large_batch: int  # in a refresh
    initial_batch: int  # in round 0
    start: Start = "coordinate"  # what round 0 and refreshes probe along
    differences: Sides = "one-sided"  # along random directions
    directions_per_sample: int = 1  # if there are several, each value is compared with the mean of the others

    @property
    def is_random(self) -> bool:
        return self.directions in RANDOM

    @property
    def stencil(self) -> Stencil:
        return Stencil(self.differences == "two-sided", self.directions_per_sample)

    def calls_a_sample(self, dim_x: int, dim_y: int) -> SampleCost:
        if self.directions == "gradient":
            return SampleCost(1, 1)
        along_coordinates = 2 * (dim_x + dim_y)
        if not self.is_random:
            return SampleCost(along_coordinates, along_coordinates)
        blocks = 2 if dim_y else 1
        if self.directions_per_sample > 1:
            along_directions = self.directions_per_sample * blocks
        elif self.differences == "two-sided":
            along_directions = 2 * blocks
        else:  # the blocks share the value at the point itself
            along_directions = blocks + 1
        full = along_directions if self.start == "directions" else along_coordinates
        return SampleCost(full, along_directions)

    def calls_a_round(self, dim_x: int, dim_y: int) -> float:
        """The calls of one node in a round, on average."""
        full, small = self.calls_a_sample(dim_x, dim_y)
        points = 2 if self.beta < 1 else 1
        return self.p * self.large_batch * full + (1 - self.p) * self.batch * points * small


def preset(
    method: Method, directions: Directions, rows: int | None, nodes: int, dimension: int
) -> Parameters:
    """The defaults of a method. Those of PAGE and L2S are from the paper's corollaries.

    `rows` is N, the largest shard of any node, so that all nodes derive one p. It is None for streams.
    """
    is_random = directions in RANDOM
    batch = _RANDOM_BATCH if is_random else 1
    n = rows or _LARGE_BATCH
    d = dimension if is_random else 1  # the variance that random directions add
    if method == "page":
        batch = _whole_root(n * d / nodes)
        p = 1 / math.sqrt(n * nodes * d)
        return Parameters(directions, p, beta=0.0, batch=batch, large_batch=n, initial_batch=batch)
    if method == "l2s":
        p = 1 / (n * d)
        initial_batch = _whole_root(n / nodes)
        return Parameters(directions, p, beta=0.0, batch=batch, large_batch=n, initial_batch=initial_batch)
    p, beta = _P_AND_BETA[method]
    return Parameters(directions, p, beta, batch, large_batch=min(n, _LARGE_BATCH), initial_batch=1)


def _whole_root(square: float) -> int:
    return max(1, round(math.sqrt(square)))
