"""How a run went, as far as its records tell. Only ratios count, and only changes beyond the noise."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from launcher.results.models import Row, Verdict
from zoma_node.runtime.figures import IS_FLAT

Trouble = Literal["worse", "flat", "ended flat", "slow", "circling"]

_SHORT = 50  # rounds, in which a run may still be finding its way
# Two levels of the gradient's relative jitter from record to record.
_NOISY = 0.01
_DROWNED = 0.1
_SLOW = 3e-4  # a relative change for each round
_ROUNDING = 1e-9  # of the objective: a gradient below it is zero


class Judgement(NamedTuple):
    verdict: Verdict
    trouble: Trouble | None = None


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
        self.last = np.median(series[-3 if len(series) > 20 else -1 :])
        self.recent_fall = np.median(series[-2 * quarter : -quarter]) - np.median(series[-quarter:])
        self.jitter = 0.0  # the standard deviation from record to record
        self.swing = 0.0  # the standard deviation about a straight line
        if len(tail) > 3:
            self.jitter = 0.6 * float(np.median(np.abs(np.diff(tail, 2))))
            times = np.linspace(-1, 1, len(tail))
            self.swing = float(np.std(tail - times * (times @ tail) / (times @ times)))
        self.noise = min(max(self.swing, self.jitter), 4 * self.jitter)  # a smooth bend is not noise
        doubt = (12 if estimated else 3) * self.noise
        self.fall = max(self.start - self.last - doubt, self.early - self.last - 4 * self.noise)
        self.rise = self.last - self.start - doubt


class _Trends(NamedTuple):
    gradient: _Curve  # its logarithm
    objective: _Curve
    rounds: int
    game: bool
    warm: bool
    blurred: bool


def judge(
    rows: Sequence[Row], *, game: bool, warm: bool, probe: float, blurred: bool = False
) -> Judgement | None:
    """Returns None if the rows have no gradient. A `warm` run may have begun at its solution.

    Where noise hides all else, a model that never got a `probe` away from its start has not moved.
    Few directions among many unknowns give a `blurred` gradient: mostly noise, however steady its length.
    """
    if len(rows) < 2:
        return Judgement("stalled")
    rows = [row for row in rows if row.round != 1 or len(rows) < 4]  # its estimate is that of round 0
    if rows[-1].metrics.get("grad_estimate", 0) is None:
        return Judgement("diverging", "worse")
    exact, estimates, values = (_series(rows, name) for name in ("grad_norm", "grad_estimate", "objective"))
    slopes = exact or estimates
    if not slopes:
        return None
    unchanged = bool(values) and math.isclose(min(values), max(values), rel_tol=1e-4)
    if IS_FLAT.value_in(rows[-1].figures) or (
        unchanged and estimates and not any(estimates[1:]) and not rows[-1].balanced
    ):
        moved = (any(estimates) or rows[-1].drift > 0) and not unchanged
        solved = moved and not game and values and abs(values[-1]) < abs(values[0]) / 100
        if solved:
            return Judgement("converged")
        return Judgement("stalled", "ended flat" if moved else "flat")
    zero = max(_ROUNDING * abs(values[0] if values else 0), 1e-15 * abs(slopes[0]), 1e-300)
    gradient = _Curve([math.log(max(slope, zero)) for slope in slopes], estimated=not exact)
    if blurred and not exact:
        gradient.jitter = max(gradient.jitter, _DROWNED)
    objective = _Curve(values or [0.0] * len(rows), estimated=True)
    # The estimate counts too, since a user's grad_norm need not vanish at a constraint.
    vanished = any(norms and norms[-1] <= max(zero, 1e-6 * norms[0]) for norms in (exact, estimates))
    if (vanished or rows[-1].ending == "tolerance") and (game or objective.rise <= abs(objective.start)):
        return Judgement("converged")
    trends = _Trends(gradient, objective, rows[-1].round, game, warm or slopes[0] <= zero, blurred)
    drift = [row.drift for row in rows]
    if (
        gradient.jitter > _NOISY
        and not trends.warm
        and 0 < max(drift) < probe * min(1, trends.rounds / _SHORT)
    ):
        return Judgement("stalled", "slow")
    if _got_worse(trends):
        return Judgement("diverging", "worse")
    if not (game or trends.warm) and objective.late - objective.start > 10 * abs(objective.start) > 0:
        return Judgement("stalled")  # not surely worse, since the start is a single batch
    accuracy = _series(rows, "test_accuracy") or [0]
    return _progress(trends, accuracy[-1] > accuracy[0] + 0.1) or _standstill(trends, drift)


def _got_worse(trends: _Trends) -> bool:
    gradient, objective, rounds, game, warm, _ = trends
    growth = gradient.last - (max(gradient.start, gradient.early) if warm else gradient.start)
    climbing = -gradient.recent_fall > math.log(2) + 3 * gradient.swing
    higher = objective.last > objective.start
    size = abs(objective.start)
    if growth > math.log(1e3) and (game or climbing or higher):
        return True
    if warm:  # nodes drift apart at first, and noise may lift it off an exact solution
        lifted = not game and objective.rise > max(10 * size, abs(objective.early))
        return bool(lifted or (climbing and growth > math.log(3)))
    if not game:
        risen = objective.rise > (1e-4 if rounds >= _SHORT else 1) * size and growth > -1
        # Wild swings look like noise, so the level must be far above the first two, unless those agree.
        factor = 2 if math.isclose(*objective.opening, rel_tol=0.1) else 9
        opening = max(objective.opening)
        leapt = rounds >= _SHORT and objective.late - opening > factor * abs(opening)
        return bool(risen or (higher and (leapt or growth > math.log(30) + 3 * gradient.noise)))
    if rounds < _SHORT or (objective.fall > 0 and gradient.jitter > _NOISY):
        return bool(gradient.rise > math.log(10))  # a network's gradient may grow while it learns
    return bool((climbing and gradient.swing < _DROWNED) or gradient.rise > 0.02 + 3 * gradient.swing)


def _progress(trends: _Trends, learnt: bool) -> Judgement | None:
    """Returns None if the run has made no progress to speak of."""
    gradient, objective, rounds, game, _, blurred = trends
    least = min(0.1, _SLOW * rounds)
    size = abs(objective.start)
    noisy = gradient.jitter > _NOISY
    shrunk = gradient.start - gradient.last
    flattened = gradient.fall > least + 3 * (gradient.swing - gradient.noise) or shrunk > math.log(10)
    # An objective that starts at zero has no size to compare its fall with.
    telling = size > objective.fall / 2 or not 1e-9 < abs(shrunk) < least
    enough = least * size / (10 if noisy else 1)
    lowered = objective.fall > enough and telling and (not game or gradient.jitter > _DROWNED / 3)
    if not (flattened or lowered or learnt):
        return None
    falling = gradient.recent_fall > least / 4 + 1.5 * gradient.noise
    if not (game and flattened):
        falling |= objective.recent_fall > max(objective.fall, 0) / 200 + 1.5 * objective.noise
    # Runs with a blurred gradient gain slowly for long.
    if falling or rounds < _SHORT or (blurred and objective.recent_fall > 0):
        return Judgement("improving")
    settled = noisy or shrunk > math.log(2) or (not game and objective.fall > 0.9 * size)
    return Judgement("converged" if settled else "stalled")


def _standstill(trends: _Trends, drift: list[float]) -> Judgement:
    gradient, objective, rounds, game, warm, _ = trends
    if warm:
        return Judgement("converged" if gradient.jitter > _NOISY or gradient.swing < 1e-9 else "stalled")
    least = min(0.1, _SLOW * rounds)
    still = abs(gradient.last - gradient.start) < least + 12 * gradient.noise and gradient.swing < _DROWNED
    if rounds < _SHORT and not (still and gradient.jitter < _NOISY / 10):
        on_its_way = drift[-1] > 1.2 * drift[len(drift) // 2] and gradient.rise < _DROWNED
        return Judgement("improving" if on_its_way else "stalled")
    creeping = not game and objective.fall > 10 * objective.swing
    if gradient.jitter < _DROWNED / 3 or creeping:
        return Judgement("stalled", "slow" if still or creeping else "circling")
    # Noise hides any progress in the values. The model may still have gone somewhere, and stayed.
    quarters = [float(np.median(part)) for part in np.array_split(drift, min(4, len(drift)))]
    arrived = quarters[-1] < 1.25 * quarters[1] and np.std(drift[len(drift) // 2 :]) < quarters[-1] / 3
    no_worse = objective.last <= max(objective.opening) + 2 * objective.noise
    if arrived and (gradient.jitter > _DROWNED if game else no_worse):
        return Judgement("converged")
    return Judgement(
        "stalled", "circling" if game and gradient.swing > 2 * gradient.jitter < _DROWNED else None
    )


def _series(rows: Sequence[Row], name: str) -> list[float]:
    """Returns the metric's values, or none unless the first and the last row have it."""
    values = [row.metrics.get(name) for row in rows]
    if values[0] is None or values[-1] is None:
        return []
    return [min(max(value, -1e150), 1e150) for value in values if value is not None]
