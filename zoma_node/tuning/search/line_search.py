"""A line search along a projected path, by quadratic interpolation (Nocedal and Wright, 2006, section 3.5).

A gradient costs d values and a trial only one, so it pays to come near the least value on the line. That
also makes the quasi-Newton directions nearly conjugate.
"""

import math
from typing import NamedTuple

from zoma_node.tuning.common.algebra import Vector, dot
from zoma_node.tuning.search.task import Task

MOST_TRIALS = 3  # in one round
_SHORTEST = 0.1  # of the shortest trial so far, for the next one
_LONGEST = 4.0  # times the longest
_NEAR_ENOUGH = 0.15  # a trial within this share of the parabola's least point has 98% of the gain


class Trial(NamedTuple):
    length: float  # as a multiple of the direction
    value: float
    point: Vector


class Outcome(NamedTuple):
    best: Trial  # which is the start itself, with a length of 0, if no trial was lower
    shortest: float  # the least length that was tried


def line_search(task: Task, start: Trial, gradient: Vector, direction: Vector, length: float) -> Outcome:
    """Look for a lower value on the path Π(start + t·direction), beginning at t = `length`."""
    trials = [start]
    for _ in range(MOST_TRIALS):
        point = task.region.nearest(start.point + length * direction)
        if any((point == trial.point).all() for trial in trials):  # a bound or rounding has stopped the path
            break
        trials.append(Trial(length, task.value(point), point))
        trials.sort(key=lambda trial: trial.length)
        best = _lowest(trials)
        length = _next_length(trials, best, gradient)
        if best and abs(length / trials[best].length - 1) < _NEAR_ENOUGH:
            break
    return Outcome(trials[_lowest(trials)], shortest=trials[1].length if trials[1:] else 0.0)


def _lowest(trials: list[Trial]) -> int:
    return min(range(len(trials)), key=lambda index: trials[index].value)


def _next_length(trials: list[Trial], best: int, gradient: Vector) -> float:
    """The least point of a parabola through the `best` trial and its neighbours, kept within limits."""
    if not best:
        return max(_from_slope(trials[0], trials[1], gradient), _SHORTEST * trials[1].length)
    length = trials[best].length
    if len(trials) == 2:
        return min(_from_slope(trials[0], trials[1], gradient), _LONGEST * length)
    if best == len(trials) - 1:
        return min(_from_values(*trials[-3:]), _LONGEST * length)
    before, lowest, beyond = trials[best - 1 : best + 2]
    if beyond.value == math.inf:
        return (length + beyond.length) / 2
    return _from_values(before, lowest, beyond)


def _from_slope(start: Trial, trial: Trial, gradient: Vector) -> float:
    """For the parabola that has the start's value and slope, and the trial's value."""
    predicted_gain = -dot(gradient, trial.point - start.point)
    shortfall = trial.value - start.value + predicted_gain
    return trial.length * predicted_gain / (2 * shortfall) if shortfall > 0 else math.inf


def _from_values(first: Trial, second: Trial, third: Trial) -> float:
    early_slope = (second.value - first.value) / (second.length - first.length)
    late_slope = (third.value - second.value) / (third.length - second.length)
    half_curvature = (late_slope - early_slope) / (third.length - first.length)
    if not half_curvature > 0:
        return math.inf
    return (first.length + second.length - early_slope / half_curvature) / 2
