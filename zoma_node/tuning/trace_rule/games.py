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
from zoma_node.tuning.trace_rule.state import Modes
from zoma_node.tuning.trace_rule.steps import Circumstances

_MARGIN = 2.0  # of what takes away over what adds
_FEEDBACK = 0.2  # the share of a look-ahead's noise that may come back
_DOUBT = 2.0  # standard errors by which a measured curvature may be too high

_SLOPES_GROW = 2.5  # times their least: more than noise and a longer look-ahead explain
_SLOPES_FALL = 0.3  # in a window: quick enough, so that no risk need be taken
_GROWTH = 1.6  # of the count of modes, in a window
_FALL = 3.0
_CEILING_GROWTH = 1.05  # since noise alone may have lowered it
_FEWEST_MODES = 0.05  # below 1, the count makes up for an F that was measured too low

TEMPERING = 0.1
"""With optimism, x's estimates are only cut off, at three times the typical. That slows any spiral."""


class Play(NamedTuple):
    steps: Vector
    optimism: float


def stable_play(
    steps: Vector, dims: Vector, modes: Modes, optimism: float | None, now: Circumstances
) -> Play:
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
    spread = 1 / modes.count + 1 / now.own_directions
    feedback = float(ahead[0] * ahead[1]) * curvature.squared_coupling * spread
    optimistic = Play(ahead * min(1.0, math.sqrt(_FEEDBACK / feedback)) / (1 + wanted), wanted)
    if optimism is not None:
        return optimistic
    return plain if plain.steps.prod() >= optimistic.steps.prod() else optimistic


def note_slopes(modes: Modes, dims: Vector, steps: Vector, squared_slopes: Vector) -> None:
    """After a window with optimism. The sum of ηS stays the same while the players only circle."""
    now = dot(steps, squared_slopes)
    calmest = dot(steps, modes.calmest_slopes)
    if calmest and now > _SLOPES_GROW * calmest:
        modes.ceiling = max(_FEWEST_MODES, modes.count / _FALL)
        modes.count = max(_FEWEST_MODES, modes.ceiling / _FALL)
        modes.calmest_slopes = squared_slopes
        return
    if now > _SLOPES_FALL * calmest:
        modes.ceiling = min(float(dims.min()), modes.ceiling * _CEILING_GROWTH)
        modes.count = min(modes.ceiling, modes.count * _GROWTH)
    if not calmest or now < calmest:
        modes.calmest_slopes = squared_slopes
