"""A node's `work`: the share of a round's probes that it makes. `partial_rounds.py` has the method."""

import math
import statistics
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Work:
    of_node: float = 1.0
    of_all: tuple[float, ...] = (1.0,)  # of every node of the stage
    is_gathered: bool = False  # whether all nodes get each other's estimates, as under `scalars`

    def share(self, is_deterministic: bool) -> float:
        """Without noise, nodes that gather must probe along the same directions, so all make the fewest."""
        return self.least if is_deterministic and self.is_gathered else self.of_node

    @cached_property
    def least(self) -> float:
        return min(self.of_all)

    @cached_property
    def mean(self) -> float:
        return statistics.fmean(self.of_all)

    @cached_property
    def effective(self) -> float:
        """The share on every node that would leave as much noise in the mean of their estimates."""
        return len(self.of_all) / math.fsum(1 / share for share in self.of_all)


FULL = Work()


def whole_part(amount: float, round_: int) -> int:
    """A whole number for that round. Over the rounds they average `amount`."""
    return math.floor((round_ + 1) * amount) - math.floor(round_ * amount)
