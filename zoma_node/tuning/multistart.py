"""Looking for a higher local maximum in a bounded y. The worst case of a design is seldom the nearest one.

y jumps only to a higher point, and only if the value halfway lies clearly below the chord. That proves that
J is not concave in y, so a game that is concave is never disturbed.
"""

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.draws import shared_stream
from zoma_node.tuning.review import Review

REMEMBERED, _DRAWN = 4, 2
CALLS = 2 + 2 * _DRAWN + REMEMBERED


def higher(now: Review, z: Array) -> Array | None:
    """z with another y, or None. It tries far points and their opposites, and the maxima that y has left."""
    blocks, traits, pacing = now.blocks, now.tuning.traits, now.tuning.pacing
    x, y = np.split(blocks.rows(z), [blocks.dim_x], axis=1)
    leaps = shared_stream(now.done, "tuning").normals(_DRAWN, blocks.dim_y) * (15 * traits.sizes[1])
    others = [*(y + leap for leap in (*leaps, *-leaps)), *pacing.hills[: pacing.jumps]]
    points = [now.stepper.project(now.everywhere(np.hstack([x, other]))) for other in others]
    here, *there = _values(now, z, *points)
    at = int(np.argmax(np.nan_to_num(there, nan=-np.inf)))
    gain, rounding = there[at] - here, 1000 * now.eps * (abs(here) + traits.level)
    sags = gain > rounding and _values(now, (z + points[at]) / 2)[0] < here + 0.45 * gain - rounding
    return points[at] if sags else None


def _values(now: Review, *points: Array) -> HostArray:
    found = now.ask(
        lambda estimator, *pacing: {"values": [estimator.trials.value(z, now.done) for z in pacing]}, *points
    )
    values: HostArray = now.pooled(found)["values"]
    return values
