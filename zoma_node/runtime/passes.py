"""Telling early how long a coordinate pass will take. That is an estimate which probes every coordinate."""

import contextlib
import math
import time
from collections.abc import Callable

from zoma_node.method.arrays import Array
from zoma_node.method.blocks import Pair
from zoma_node.method.draws import Draws
from zoma_node.method.grace import Grace
from zoma_node.method.presets import Parameters
from zoma_node.method.probing import Probing
from zoma_node.problems.base import Problem
from zoma_node.wording import two_digits

_TIMED_SECONDS = 1.0  # of a pass, before its pace is believed
_LONG_SECONDS = 30.0  # a longer pass gets a warning
_MANY_CALLS = 10_000  # `zoma check` does not time a pass of fewer
_UNIT_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60}


class PassClock:
    """Follows the passes of one node, and warns once if the first slow one is going to be long."""

    def __init__(self, problem: Problem, parameters: Parameters, warn: Callable[[str], object]) -> None:
        self.calls = parameters.initial_batch * parameters.calls_a_sample(problem.dim_x, problem.dim_y).full
        """Those of round 0."""
        self._parameters = parameters
        self._warn = warn
        self._has_timed = False
        # When the present pass was first heard of, and how far it had come then.
        self._heard_at = 0.0
        self._first_share = math.inf

    def note(self, share: float) -> str:
        """Is told what share of a pass is done. Returns that in words, once the pass has proved slow."""
        now = time.monotonic()
        if share <= self._first_share or share >= 1:  # a pass has begun or ended
            self._heard_at = now
            self._first_share = share
            return ""
        if now - self._heard_at < _TIMED_SECONDS:
            return ""
        pass_seconds = (now - self._heard_at) / (share - self._first_share)
        if not self._has_timed and pass_seconds > _LONG_SECONDS:
            also = "" if self._parameters.is_random else " and `estimator.directions: sign`"
            self._warn(
                f"round 0 probes every coordinate: {self.calls:,} calls on each node, in about "
                f"{_duration(pass_seconds)}. To need no such pass, set `estimator.start: directions`{also}."
            )
        self._has_timed = True
        return f"coordinate pass {share:.0%}, about {_duration(pass_seconds * (1 - share))} left"


class _Timed(BaseException):
    """Leaves a pass whose pace is known. It is no `Exception`, so the user's `except` lets it pass."""


def time_pass(
    problem: Problem, parameters: Parameters, smoothing: Pair, probing: Probing, z: Array
) -> list[str]:
    """Runs the first second of a pass of many calls. Returns the warning, if it would be long."""
    warnings: list[str] = []
    clock = PassClock(problem, parameters, warnings.append)

    def stop_once_timed(share: float) -> None:
        if clock.note(share):
            raise _Timed

    if clock.calls >= _MANY_CALLS and parameters.start == "coordinate":
        problem.oracle_log.report_progress_to(stop_once_timed)
        grace = Grace(problem, parameters, smoothing, Draws(0, 0), probing)
        with contextlib.suppress(_Timed, Exception):  # the run will meet any fault, and say what it is
            grace.update(grace.init(z), z, 0, False)
    return warnings


def _duration(seconds: float) -> str:
    for unit, unit_seconds in _UNIT_SECONDS.items():
        if seconds >= 2 * unit_seconds:
            return f"{two_digits(seconds / unit_seconds):,.0f} {unit}"
    return f"{seconds:.0f} s"
