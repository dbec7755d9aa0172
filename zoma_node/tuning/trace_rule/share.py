"""x's step as a share of n/T, for n directions a round and a Hessian of trace T.

With S = E‖∇Q‖², a round of step η gains η‖∇J‖², and its noise costs η²ST/2n. So one round gains most with
the share ρ = ‖∇J‖²/S, which is what all samples' gradients have in common.

A whole run does not. The noise lands in every direction and stays, while a high ρ at the start mostly comes
from a few steep directions, which a short step would soon have dealt with too. The best share for a whole run
is near the ρ of its end. So the share starts low, and follows the measured ρ only as the run goes on.
"""

import math

from zoma_node.tuning.trace_rule.state import MOST_CANCELLING, Gains
from zoma_node.tuning.trace_rule.steps import Circumstances

_MOST_SHARE = 0.75  # short of 1, which gains most only if all samples have one gradient

# The share that needs no evidence. Fine-tuning for a thousand directions does best with about this much,
# and a longer run with less, by the root of its length.
_FIRST_SHARE = 0.035
_FIRST_DIRECTIONS = 1000
# Near a saddle point, where an adapter starts, slopes are so gentle that this share would hardly move x. So
# the noise of those first directions may also cost this part of the objective's value.
_HARMLESS_RISE = 0.004
_MOST_HARMLESS_SHARE = 0.3
_ABOVE_START = 1 / 3  # what is left of both while the watched samples are worse than at the start

# The share that gains have earned is ρ/2 + 0.6ρ²: a weak signal is likelier to fade than a strong one.
_WEAK_SIGNAL_FACTOR = 0.5
_STRONG_SIGNAL_FACTOR = 0.6
_WARM_UP = 1000  # directions
_SIGNAL_KEPT = 0.5  # of the weight of the earlier estimates of ρ, in each window
_MOST_GROWTH = 3.0  # in each window
_MOST_FALL = 2.0


def note_gain(gains: Gains, gain: float, first_order_gain: float, noise_share: float, rounds: int) -> None:
    """Solve gain = first_order_gain · (ρ − noise_share) for ρ. The former is Σ ηS, and the latter ηT/2n."""
    signal_share = min(1.0, gain / first_order_gain + noise_share)
    earlier_weight = _SIGNAL_KEPT * gains.signal_weight
    gains.signal_weight = earlier_weight + rounds
    gains.signal_share = (earlier_weight * gains.signal_share + rounds * signal_share) / gains.signal_weight


def next_share(share: float, gains: Gains, now: Circumstances) -> float:
    signal = max(0.0, gains.signal_share)
    warmth = min(1.0, now.directions_done / _WARM_UP)
    earned = signal * (_WEAK_SIGNAL_FACTOR * warmth + _STRONG_SIGNAL_FACTOR * signal * math.sqrt(warmth))
    earned = min(max(earned, share / _MOST_FALL), share * _MOST_GROWTH)
    return min(_MOST_SHARE, max(earned, _granted_share(gains, now)))


def _granted_share(gains: Gains, now: Circumstances) -> float:
    bound = float(now.traces[0])
    squared_slope = float(now.squared_slopes[0])
    if not (bound and squared_slope):
        return _FIRST_SHARE
    fading = _FIRST_DIRECTIONS / max(_FIRST_DIRECTIONS, now.directions_done)
    likely = min(bound, max(float(now.curvature.likely_traces[0]), bound / MOST_CANCELLING))
    usual = _FIRST_SHARE * math.sqrt(fading) * bound / likely
    # At a share of 1, the noise of one direction adds S/2T to the value.
    allowed_cost = _HARMLESS_RISE * gains.first_level / _FIRST_DIRECTIONS
    harmless = min(_MOST_HARMLESS_SHARE, math.sqrt(allowed_cost * 2 * bound / squared_slope)) * fading
    return max(usual, harmless) * (_ABOVE_START if gains.rise > 0 else 1.0)
