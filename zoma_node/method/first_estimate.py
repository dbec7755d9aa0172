"""Warnings from a run's first estimate: that rounding error or noise drowns its finite differences.

Only runs with fixed steps need them. `step_x: auto` measures both, and widens its probes to suit.
"""

import math

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.directions import dense
from zoma_node.method.grace import Grace, GraceState
from zoma_node.method.oracle_log import ValuePair
from zoma_node.method.value_rounding import rounding_of

NOISE_CHECK_CALLS = 2
_ROUNDINGS = 16  # of a value, which a difference must exceed to be trusted
_DIRECTIONS_DISCOUNT = 4  # on that, since the noise of random directions hides more rounding error
_FLOAT32_EPS = float(np.finfo(np.float32).eps)
_HARMLESS_ERROR = 1e-9  # in an entry of the estimate
_NOISE_ROUNDINGS = 100  # by which two values for one point may differ without noise
_DROWNED = (
    "the first differences of the objective are close to its rounding error, so the estimates may be noise. "
    "Unless the start is a stationary point, raise estimator.smoothing, or use `dtype: float64` and "
    "have the objective compute in it."
)
_NOISY = (
    "the objective gives two values for the same point and sample, so it has noise that does not come from "
    "`sample`, and differences magnify that. Draw the noise from it, as with "
    "numpy.random.default_rng(sample). If you cannot, set `step_x: auto`, which widens the probes to suit."
)


def check_first_estimate(grace: Grace, state: GraceState, z: Array, is_flat: bool) -> int:
    """Log any warnings, and return the oracle calls that took. It `is_flat` if no probe changed Q."""
    pair = grace.oracle.oracle_log.last_pair
    is_drowned = not is_flat and _is_drowned(grace, state, pair)
    get = grace.oracle.arrays.get
    may_be_noisy = pair is not None and _looks_noisy(grace, get(pair.ahead), get(pair.behind))
    if may_be_noisy and _has_two_values(grace, z):
        log.warning(_NOISY)
    if is_drowned:
        log.warning(_DROWNED)
    return NOISE_CHECK_CALLS if may_be_noisy else 0


def _is_drowned(grace: Grace, state: GraceState, pair: ValuePair | None) -> bool:
    """Whether the differences behind the estimate were hardly above the rounding error of the values."""
    arrays = grace.oracle.arrays
    if grace.parameters.start == "directions" and pair:
        differences = np.abs(arrays.get(pair.ahead - pair.behind))
        level = float(np.abs(arrays.get(pair.ahead)).mean()) / _DIRECTIONS_DISCOUNT
    elif grace.differences.level is not None:
        _, widths = grace.differences.deltas_and_widths()
        differences = np.abs(arrays.get(widths * dense(state.g)))
        value = grace.differences.level
        level = abs(float(value if isinstance(value, int | float) else arrays.get(value)))
    else:
        return False
    if grace.parameters.is_random:
        typical = np.sqrt(np.mean(np.square(differences, dtype=float)))
    else:
        typical = differences.max()
    rounding = _ROUNDINGS * _rounding(grace, pair) * level
    # Differences also vanish at a stationary point, which is no cause for alarm unless the error is.
    least_smoothing = min(block.smoothing for block in grace.differences.blocks)
    return bool(typical < rounding and rounding > _HARMLESS_ERROR * least_smoothing)


def _rounding(grace: Grace, pair: ValuePair | None) -> float:
    """Round values also come from exact arithmetic on a round start: none counts as coarser than float32."""
    arrays = grace.oracle.arrays
    if pair is None:
        return arrays.eps
    return min(_FLOAT32_EPS, rounding_of(arrays.get(pair.ahead), arrays.eps))


def _looks_noisy(grace: Grace, ahead: HostArray, behind: HostArray) -> bool:
    """Whether the first sample's values are unlike those of a smooth function. The bounds are rough."""
    oracle = grace.oracle
    change = np.abs(ahead[0] - behind[0]).max()
    if grace.parameters.start == "directions":
        # A smooth function is seldom so steep beside its value, unless that value is near zero.
        entry_move = grace.differences.smoothing[0] / math.sqrt(oracle.dim_x)
        level = abs(ahead[0])
        return bool(100 * entry_move * level < change < level / 3)
    # For a smooth function, all pairs of probes have nearly one midpoint. With noise, the midpoints scatter
    # about as much as the differences do.
    midpoints = (ahead[0] + behind[0]) / 2
    scatter = np.ptp(midpoints) if oracle.dim_x + oracle.dim_y > 1 else abs(midpoints[0])
    return bool(change / 20 < scatter < 50 * change)


def _has_two_values(grace: Grace, z: Array) -> bool:
    """Whether the objective gives z another value when it is asked again, with the same sample."""
    once, again = (grace.trials.value(z, key=0) for _ in range(NOISE_CHECK_CALLS))
    differs = abs(once - again) > _NOISE_ROUNDINGS * grace.oracle.arrays.eps * max(abs(once), abs(again))
    if differs:
        grace.trials.note_noise(abs(once - again))
    return differs
