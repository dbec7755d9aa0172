"""Telling early how long a coordinate pass will take."""

import contextlib
import math
import time
from collections.abc import Callable

from zoma_node.method.arrays import Array
from zoma_node.method.draws import Draws
from zoma_node.method.grace import Grace
from zoma_node.method.presets import RANDOM, Parameters
from zoma_node.problems.base import Problem

_TIMED_SECONDS, _LONG_SECONDS = 1.0, 30.0
_MANY_CALLS = 10_000


class PassClock:
    def __init__(self, problem: Problem, parameters: Parameters, warn: Callable[[str], object]) -> None:
        self.calls = parameters.initial_batch * parameters.calls_a_sample(problem.dim_x, problem.dim_y)[0]
        self.seconds = 0.0
        self._parameters, self._warn, self._since = parameters, warn, (0.0, math.inf)

    def note(self, fraction: float) -> str:
        """Told how far a pass has come. Returns that in words, once the pass has proved slow."""
        now, (then, before), is_first = time.monotonic(), self._since, not self.seconds
        if fraction <= before or fraction >= 1:  # it has begun or ended
            self._since = now, fraction
            return ""
        if now - then < _TIMED_SECONDS:
            return ""
        self.seconds = (now - then) / (fraction - before)
        if is_first and self.seconds > _LONG_SECONDS:
            also = "" if self._parameters.directions in RANDOM else " and `estimator.directions: sign`"
            self._warn(
                f"round 0 probes every coordinate: {self.calls:,} calls on each node, in about "
                f"{_duration(self.seconds)}. To need no such pass, set `estimator.start: directions`{also}."
            )
        return f"coordinate pass {fraction:.0%}, about {_duration(self.seconds * (1 - fraction))} left"


class _Timed(BaseException):
    pass


def time_pass(
    problem: Problem, parameters: Parameters, smoothing: tuple[float, float], z: Array
) -> list[str]:
    """Runs the first second of a pass of many calls. Returns the warning, if it would be long."""
    warnings: list[str] = []
    clock = PassClock(problem, parameters, warnings.append)

    def progress(fraction: float) -> None:
        if clock.note(fraction):
            raise _Timed

    if clock.calls >= _MANY_CALLS and parameters.start == "coordinate":
        problem.oracle_log.report_progress_to(progress)
        grace = Grace(problem, parameters, smoothing, Draws(0, 0))
        with contextlib.suppress(_Timed, Exception):  # the run will meet any fault, and say what it is
            grace.update(grace.init(z), z, 0, False)
    return warnings


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{float(f'{seconds / size:.2g}'):,.0f} {unit}"
    return f"{seconds:.0f} s"
