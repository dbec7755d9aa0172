"""Which way a run of the paper's update was going, as far as its records tell.

This tells `diverging`, `improving` and `stalled` apart. It never says `converged`: see `evidence.py` for that.
Only ratios count, so the objective's unit does not matter, and only changes beyond the noise between records.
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
_DEVIATION_OF_SECOND_DIFFERENCE = (
    0.6  # of independent normal values, over the median of their second differences
)
# Two levels of the gradient's relative jitter from record to record.
_NOISY = 0.01
_DROWNED = 0.1
_SLOW = 3e-4  # a relative change for each round
_MOST_LEAST_CHANGE = 0.1  # that a long run must show, to count as moving
_ROUNDING = 1e-9  # of the objective: a gradient below it is zero
_UNCHANGED = 1e-4  # of the objective


class Trend(NamedTuple):
    verdict: Verdict
    trouble: Trouble | None = None


class Circumstances(NamedTuple):
    is_game: bool
    is_warm: bool  # it may have begun at its solution
    probe: float  # where noise hides all else, a model that never got this far from its start has not moved
    is_blurred: (
        bool  # few directions among many unknowns give a gradient of mostly noise, however steady its length
    )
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
        self.noise = min(max(self.swing, self.jitter), 4 * self.jitter)  # a smooth bend is not noise
        doubt = (12 if estimated else 3) * self.noise
        self.fall = max(self.start - self.last - doubt, self.early - self.last - 4 * self.noise)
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

    zero = max(_ROUNDING * abs(values[0] if values else 0), 1e-15 * abs(slopes[0]), 1e-300)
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
    if not (run.is_game or run.is_warm) and objective.late - objective.start > 10 * abs(objective.start) > 0:
        return Trend("stalled")  # not surely worse, since the start is a single batch
    accuracies = series(rows, "test_accuracy") or [0]
    return _progress(curves, has_learned=accuracies[-1] > accuracies[0] + 0.1) or _standstill(curves, drifts)


def _got_worse(curves: _Curves) -> bool:
    gradient, objective, rounds, run = curves
    growth = gradient.last - (max(gradient.start, gradient.early) if run.is_warm else gradient.start)
    climbing = -gradient.recent_fall > math.log(2) + 3 * gradient.swing
    higher = objective.last > objective.start
    size = abs(objective.start)
    if growth > math.log(1e3) and (run.is_game or climbing or higher):
        return True
    if run.is_warm:  # nodes drift apart at first, and noise may lift it off an exact solution
        lifted = not run.is_game and objective.rise > max(10 * size, abs(objective.early))
        return bool(lifted or (climbing and growth > math.log(3)))
    if not run.is_game:
        risen = objective.rise > (_UNCHANGED if rounds >= _SHORT else 1) * size and growth > -1
        # Wild swings look like noise, so the level must be far above the first two, unless those agree.
        factor = 2 if math.isclose(*objective.opening, rel_tol=0.1) else 9
        opening = max(objective.opening)
        leapt = rounds >= _SHORT and objective.late - opening > factor * abs(opening)
        return bool(risen or (higher and (leapt or growth > math.log(30) + 3 * gradient.noise)))
    if rounds < _SHORT or (objective.fall > 0 and gradient.jitter > _NOISY):
        return bool(gradient.rise > math.log(10))  # a network's gradient may grow while it learns
    return bool((climbing and gradient.swing < _DROWNED) or gradient.rise > 0.02 + 3 * gradient.swing)


def _progress(curves: _Curves, has_learned: bool) -> Trend | None:
    """Returns None if the run has made no progress to speak of."""
    gradient, objective, rounds, run = curves
    least = curves.least_change
    size = abs(objective.start)
    shrunk = gradient.start - gradient.last
    flattened = gradient.fall > least + 3 * (gradient.swing - gradient.noise) or shrunk > math.log(10)
    # An objective that starts at zero has no size to compare its fall with.
    telling = size > objective.fall / 2 or not _ROUNDING < abs(shrunk) < least
    enough = least * size / (10 if gradient.jitter > _NOISY else 1)
    lowered = objective.fall > enough and telling and (not run.is_game or gradient.jitter > _DROWNED / 3)
    if not (flattened or lowered or has_learned):
        return None
    falling = gradient.recent_fall > least / 4 + 1.5 * gradient.noise
    if not (run.is_game and flattened):
        falling |= objective.recent_fall > max(objective.fall, 0) / 200 + 1.5 * objective.noise
    # Runs with a blurred gradient gain slowly for long.
    goes_on = falling or rounds < _SHORT or (run.is_blurred and objective.recent_fall > 0)
    return Trend("improving" if goes_on else "stalled")


def _standstill(curves: _Curves, drifts: list[float]) -> Trend:
    gradient, objective, rounds, run = curves
    if run.is_warm:
        return Trend("stalled")
    still = abs(gradient.last - gradient.start) < curves.least_change + 12 * gradient.noise
    still = still and gradient.swing < _DROWNED
    if rounds < _SHORT and not (still and gradient.jitter < _NOISY / 10):
        on_its_way = drifts[-1] > 1.2 * drifts[len(drifts) // 2] and gradient.rise < _DROWNED
        return Trend("improving" if on_its_way else "stalled")
    creeping = not run.is_game and objective.fall > 10 * objective.swing
    if gradient.jitter < _DROWNED / 3 or creeping:
        return Trend("stalled", "slow" if still or creeping else "circling")
    circles = run.is_game and gradient.swing > 2 * gradient.jitter < _DROWNED
    return Trend("stalled", "circling" if circles else None)


def series(rows: Sequence[Row], name: str) -> list[float]:
    """Returns the metric's values, or none unless the first and the last row have it."""
    values = [row.metrics.get(name) for row in rows]
    if values[0] is None or values[-1] is None:
        return []
    return [min(max(value, -1e150), 1e150) for value in values if value is not None]
