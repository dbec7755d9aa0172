"""How long `auto` keeps to the paper's update for the sake of slow nodes, where it would rather search.

A search needs every node's value at every point, so it goes at the pace of the slowest node, whatever its
`work`. The paper's update spares that node, and is as good on an objective that is well scaled. So it comes
first, and gives way to the search only if the slope falls too slowly.
"""

import math
from dataclasses import dataclass

SEARCHING_ANYWAY = (
    "`auto` solves this objective by a search, which needs every node's value at every point. So the nodes "
    "no longer keep to their `work`, and the slowest sets the pace. To keep to it, set step_x to a number."
)

_GRADIENTS = 20  # that the slowest node renews between two checks. A search would gain much with so many
_FEWEST_ROUNDS = 100  # between two checks, for the steps to settle
_CHECKS_IN_BUDGET = 5  # at least, so that most of the calls are left for a search
_FEWEST_ROUNDS_IN_BUDGET = 30  # in which the slope of a well-scaled objective can still fall that far
_FALL = 10.0  # of the slope, from one check to the next


@dataclass
class Patience:
    rounds: int  # between two checks
    due: int = 0  # the count of the paper's updates at which to check
    first_slope: float = 0.0
    slope: float = 0.0  # at the last check

    @classmethod
    def for_run(cls, least_work: float, affordable_rounds: float) -> "Patience":
        usual = max(_FEWEST_ROUNDS, _GRADIENTS / least_work)
        within_budget = max(_FEWEST_ROUNDS_IN_BUDGET, affordable_rounds / _CHECKS_IN_BUDGET)
        return cls(rounds=round(min(usual, within_budget)))

    def has_run_out(self, stepped: int, slope: float, eps: float) -> bool:
        """After each update. `slope` is the least so far, or 0 while there is none."""
        if not slope or stepped < self.due:
            return False
        is_first_check = not self.slope
        is_too_slow = not is_first_check and slope * _FALL > self.slope
        is_at_rounding = slope < math.sqrt(eps) * self.first_slope
        self.due = stepped + self.rounds
        self.first_slope = self.first_slope or slope
        self.slope = slope
        return is_too_slow and not is_at_rounding
