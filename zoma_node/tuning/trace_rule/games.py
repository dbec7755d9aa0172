"""Keeping the players of a game from spiralling outwards.

Let A be the mixed derivative, F its Frobenius norm, and r ≤ min(dim_x, dim_y) its rank. Plain steps circle
outwards, and the noise of n ≪ r random directions pushes r/n times as hard. In each round, these add

    η_x·η_y·F²·(1/r + 1/n)

to the squared distance from the saddle point, relative to itself. Two things take away from it:

    the players' own mean curvatures λ    η_x·λ_x + η_y·λ_y
    optimism ω                            2ω·η_x·η_y·F²/r

So ω = 1 + r/n is enough even for a bilinear game. The terms ω(g − g_prev) cancel from round to round, and
amount to looking ahead by the step γ = ωη, whose noise does not add up. It does feed back through the other
player, which bounds γ. (Two steps of unlike length also tame noise in Hsieh et al., arXiv 2003.10162.)

That bound is tightest if all of A lies in one mode, which few trials cannot rule out. So the rule assumes it
at first, and assumes more modes for as long as the slopes do not grow.
"""

import math
from typing import NamedTuple

import numpy as np

from zoma_node.tuning.common.algebra import Vector, dot
from zoma_node.tuning.trace_rule.steps import Circumstances

_MARGIN = 2.0  # of what takes away over what adds
_FEEDBACK = 0.2  # the share of a look-ahead's noise that may come back
_DOUBT = 2.0  # standard errors by which a measured curvature may be too high
_SLOPES_GROW = 1.7  # in a window, beyond what noise and a longer look-ahead explain
_RANK_GROWTH = 2.0
_RANK_FALL = 8.0


class Play(NamedTuple):
    steps: Vector
    optimism: float


def stable_play(steps: Vector, dims: Vector, rank: float, optimism: float | None, now: Circumstances) -> Play:
    """The longest steps up to those that do not spiral outwards. `optimism` is the user's, if any."""
    curvature = now.curvature
    coupled = float(steps[0] * steps[1]) * curvature.squared_coupling
    if not coupled:
        return Play(steps, optimism or 0.0)
    most_rank = float(dims.min())
    doubt = _DOUBT * curvature.scatter / math.sqrt(curvature.trials)
    own_curvatures = np.maximum(0.0, curvature.traces * [1, -1] - doubt) / dims  # y maximises
    # What adds falls with the square of the steps, and what the curvatures take only in proportion.
    growth = _MARGIN * coupled * (1 / most_rank + 1 / now.directions)
    plain = Play(steps * min(1.0, dot(steps, own_curvatures) / growth), 0.0)

    wanted = 1 + most_rank / now.directions if optimism is None else optimism
    ahead = np.minimum(steps * (1 + wanted), now.stable_steps)
    feedback = float(ahead[0] * ahead[1]) * curvature.squared_coupling * (1 / rank + 1 / now.directions)
    optimistic = Play(ahead * min(1.0, math.sqrt(_FEEDBACK / feedback)) / (1 + wanted), wanted)
    if optimism is not None:
        return optimistic
    return plain if plain.steps.prod() >= optimistic.steps.prod() else optimistic


def next_rank(rank: float, dims: Vector, steps: Vector, slopes_before: Vector, slopes_now: Vector) -> float:
    """The sum of ηS over both players stays the same while they only circle."""
    if dot(steps, slopes_now) > _SLOPES_GROW * dot(steps, slopes_before):
        return max(1.0, rank / _RANK_FALL)
    return min(float(dims.min()), rank * _RANK_GROWTH)
