"""Which way a run of the paper's update was going, as far as its records tell.

This tells `diverging`, `improving` and `stalled` apart. It never says `converged`: see `evidence.py` for
that. Only ratios count, so the objective's unit does not matter, and only changes beyond the noise between
records.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from launcher.results.models import Row, Verdict
from zoma_node.runtime.figures import IS_FLAT

Trouble = Literal["worse", "flat", "ended flat", "slow", "circling"]

_SHORT = 50  # rounds, in which a run may still be finding its way
_MANY_RECORDS = 20  # from which on the last three stand for the end, and not the last alone
_DEVIATION_OF_SECOND_DIFFERENCE = 0.6  # of independent normal values, over their median second difference
_MOST_JITTERS = 4  # that count as noise. A swing beyond that is a smooth bend

# How many times the noise between records a change must be, for it to count.
_BETWEEN_QUARTERS = 1.5  # whose medians are steady
_BEYOND_NOISE = 3
_SINCE_EARLY = 4  # against the median of a few early records
_SMOOTH_FALL = 10  # for a run to be creeping, and not wandering
_SINCE_FIRST_ESTIMATE = 12  # against a single batch

# Two levels of the gradient's relative jitter from record to record, and two that are clearly below them.
_NOISY = 0.01
_DROWNED = 0.1
_STEADY = _NOISY / 10
_LEGIBLE = _DROWNED / 3

# Growth of the gradient, as logarithms.
_CREEPING_UP = 0.02  # in a game without noise, whose players then spiral outwards
_CLIMBING = math.log(2)  # from one quarter of the run to the next
_LEAVING = math.log(3)  # after a warm start
_TENFOLD = math.log(10)
_SOARING = math.log(30)
_BLOWN_UP = math.log(1e3)

# Rises of the objective, in units of its first size.
_FAR_ABOVE = 10
_LEAP = 9  # or else, if the first two records agree,
_CLEAR_LEAP = 2
_AGREEING = 0.1

_SLOW = 3e-4  # a relative change for each round
_MOST_LEAST_CHANGE = 0.1  # that a long run must show, to count as moving
_SHARE_WITH_NOISE = 0.1  # of that change, which an objective must show if its gradient is noisy
_STILL_FALLING = 1 / 200  # of the whole fall, in the last quarter
_LEARNED_ACCURACY = 0.1
_STILL_LEAVING = 1.2  # times the distance from the start at half time
_ROUNDING = 1e-9  # of the objective: a gradient below it is zero
_GRADIENT_ROUNDING = 1e-15  # of the first gradient, likewise
_UNCHANGED = 1e-4  # of the objective
_TINY = 1e-300  # which still has a logarithm
_HUGE = 1e150  # which still has a square


class Trend(NamedTuple):
    verdict: Verdict
    trouble: Trouble | None = None


class Circumstances(NamedTuple):
    is_game: bool
    is_warm: bool  # it may have begun at its solution
    probe: float  # where noise hides all else, a model that never got this far from its start has not moved
    is_blurred: bool  # by few directions among many unknowns, however steady the gradient's length
    sign: float


class _Curve:
    """A series that should fall. An `estimated` one starts from a single batch, and is averaged later."""

    def __init__(self, values: Sequence[float], estimated: bool) -> None:
        series = np.array(values)
        quarter = max(1, len(values) // 4)
        tail = series[len(series) // 2 :]
        self.start = series[0]
        self.opening = series[:2]
        self.late = np.median(tail)
        self.early = np.median(series[1 : 2 + len(series) // 10])
        self.last = np.median(series[-3 if len(series) > _MANY_RECORDS else -1 :])
        self.recent_fall = np.median(series[-2 * quarter : -quarter]) - np.median(series[-quarter:])
        self.jitter = 0.0  # the standard deviation from record to record
        self.swing = 0.0  # the standard deviation about a straight line
        if len(tail) > 3:
            self.jitter = _DEVIATION_OF_SECOND_DIFFERENCE * float(np.median(np.abs(np.diff(tail, 2))))
            times = np.linspace(-1, 1, len(tail))
            self.swing = float(np.std(tail - times * (times @ tail) / (times @ times)))
        self.noise = min(max(self.swing, self.jitter), _MOST_JITTERS * self.jitter)
        doubt = (_SINCE_FIRST_ESTIMATE if estimated else _BEYOND_NOISE) * self.noise
        self.fall = max(self.start - self.last - doubt, self.early - self.last - _SINCE_EARLY * self.noise)
        self.rise = self.last - self.start - doubt


class _Curves(NamedTuple):
    gradient: _Curve  # its logarithm
    objective: _Curve
    rounds: int
    run: Circumstances

    @property
    def least_change(self) -> float:
        """In the gradient's logarithm, or as a share of the objective."""
        return min(_MOST_LEAST_CHANGE, _SLOW * self.rounds)


def trend_of(rows: Sequence[Row], run: Circumstances) -> Trend | None:
    """Returns None if the rows have no gradient."""
    if len(rows) < 2:
        return Trend("stalled")
    rows = [row for row in rows if row.round != 1 or len(rows) < 4]  # its estimate is that of round 0
    if rows[-1].metrics.get("grad_estimate", 0) is None:
        return Trend("diverging", "worse")
    exact = series(rows, "grad_norm")
    estimates = series(rows, "grad_estimate")
    values = [run.sign * value for value in series(rows, "objective")]
    slopes = exact or estimates
    if not slopes:
        return None
    is_unchanged = bool(values) and math.isclose(min(values), max(values), rel_tol=_UNCHANGED)
    feels_nothing = is_unchanged and estimates and not any(estimates[1:]) and not rows[-1].balanced
    if feels_nothing or IS_FLAT.value_in(rows[-1].figures):
        has_moved = (any(estimates) or rows[-1].drift > 0) and not is_unchanged
        return Trend("stalled", "ended flat" if has_moved else "flat")

    zero = max(_ROUNDING * abs(values[0] if values else 0), _GRADIENT_ROUNDING * abs(slopes[0]), _TINY)
    gradient = _Curve([math.log(max(slope, zero)) for slope in slopes], estimated=not exact)
    if run.is_blurred and not exact:
        gradient.jitter = max(gradient.jitter, _DROWNED)
    objective = _Curve(values or [0.0] * len(rows), estimated=True)
    run = run._replace(is_warm=run.is_warm or slopes[0] <= zero)
    curves = _Curves(gradient, objective, rows[-1].round, run)
    drifts = [row.drift for row in rows]
    has_barely_moved = 0 < max(drifts) < run.probe * min(1, curves.rounds / _SHORT)
    if has_barely_moved and gradient.jitter > _NOISY and not run.is_warm:
        return Trend("stalled", "slow")
    if _got_worse(curves):
        return Trend("diverging", "worse")
    is_far_above = objective.late - objective.start > _FAR_ABOVE * abs(objective.start) > 0
    if is_far_above and not (run.is_game or run.is_warm):
        return Trend("stalled")  # not surely worse, since the start is a single batch
    accuracies = series(rows, "test_accuracy") or [0]
    has_learned = accuracies[-1] > accuracies[0] + _LEARNED_ACCURACY
    return _progress(curves, has_learned) or _standstill(curves, drifts)


def _got_worse(curves: _Curves) -> bool:
    gradient, objective, rounds, run = curves
    growth = gradient.last - (max(gradient.start, gradient.early) if run.is_warm else gradient.start)
    climbing = -gradient.recent_fall > _CLIMBING + _BEYOND_NOISE * gradient.swing
    higher = objective.last > objective.start
    size = abs(objective.start)
    if growth > _BLOWN_UP and (run.is_game or climbing or higher):
        return True
    if run.is_warm:  # nodes drift apart at first, and noise may lift it off an exact solution
        lifted = not run.is_game and objective.rise > max(_FAR_ABOVE * size, abs(objective.early))
        return bool(lifted or (climbing and growth > _LEAVING))
    if not run.is_game:
        risen = objective.rise > (_UNCHANGED if rounds >= _SHORT else 1) * size and growth > -1
        # Wild swings look like noise, so the level must be far above the first two, unless those agree.
        factor = _CLEAR_LEAP if math.isclose(*objective.opening, rel_tol=_AGREEING) else _LEAP
        opening = max(objective.opening)
        leapt = rounds >= _SHORT and objective.late - opening > factor * abs(opening)
        return bool(risen or (higher and (leapt or growth > _SOARING + _BEYOND_NOISE * gradient.noise)))
    if rounds < _SHORT or (objective.fall > 0 and gradient.jitter > _NOISY):
        return bool(gradient.rise > _TENFOLD)  # a network's gradient may grow while it learns
    creeps_up = gradient.rise > _CREEPING_UP + _BEYOND_NOISE * gradient.swing
    return bool((climbing and gradient.swing < _DROWNED) or creeps_up)


def _progress(curves: _Curves, has_learned: bool) -> Trend | None:
    """Returns None if the run has made no progress to speak of."""
    gradient, objective, rounds, run = curves
    least = curves.least_change
    size = abs(objective.start)
    shrunk = gradient.start - gradient.last
    flattened = gradient.fall > least + _BEYOND_NOISE * (gradient.swing - gradient.noise) or shrunk > _TENFOLD
    # An objective that starts at zero has no size to compare its fall with.
    telling = size > objective.fall / 2 or not _ROUNDING < abs(shrunk) < least
    enough = least * size * (_SHARE_WITH_NOISE if gradient.jitter > _NOISY else 1)
    lowered = objective.fall > enough and telling and (not run.is_game or gradient.jitter > _LEGIBLE)
    if not (flattened or lowered or has_learned):
        return None
    falling = gradient.recent_fall > least / 4 + _BETWEEN_QUARTERS * gradient.noise
    if not (run.is_game and flattened):
        least_fall = _STILL_FALLING * max(objective.fall, 0) + _BETWEEN_QUARTERS * objective.noise
        falling |= objective.recent_fall > least_fall
    # Runs with a blurred gradient gain slowly for long.
    goes_on = falling or rounds < _SHORT or (run.is_blurred and objective.recent_fall > 0)
    return Trend("improving" if goes_on else "stalled")


def _standstill(curves: _Curves, drifts: list[float]) -> Trend:
    gradient, objective, rounds, run = curves
    if run.is_warm:
        return Trend("stalled")
    still = abs(gradient.last - gradient.start) < curves.least_change + _SINCE_FIRST_ESTIMATE * gradient.noise
    still = still and gradient.swing < _DROWNED
    if rounds < _SHORT and not (still and gradient.jitter < _STEADY):
        on_its_way = drifts[-1] > _STILL_LEAVING * drifts[len(drifts) // 2] and gradient.rise < _DROWNED
        return Trend("improving" if on_its_way else "stalled")
    creeping = not run.is_game and objective.fall > _SMOOTH_FALL * objective.swing
    if gradient.jitter < _LEGIBLE or creeping:
        return Trend("stalled", "slow" if still or creeping else "circling")
    circles = run.is_game and gradient.swing > 2 * gradient.jitter < _DROWNED
    return Trend("stalled", "circling" if circles else None)


def series(rows: Sequence[Row], name: str) -> list[float]:
    """Returns the metric's values, or none unless the first and the last row have it."""
    values = [row.metrics.get(name) for row in rows]
    if values[0] is None or values[-1] is None:
        return []
    return [min(max(value, -_HUGE), _HUGE) for value in values if value is not None]
