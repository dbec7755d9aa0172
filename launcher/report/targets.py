"""A level of a metric, and what each run had spent when it first got there."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from launcher.report.runs import Run
from launcher.report.series import BASELINE, metric_names, points
from launcher.results.models import Row
from zoma_node.config.level import Level, rises
from zoma_node.errors import InputError, suggestion


class Target(Level):
    def reached(self, run: Run) -> Row | None:
        """The first recorded round at the level or beyond it."""
        return next((row for row in run.rows if self.is_met(row.round, row.metrics)), None)


def known_metric(name: str, runs: Sequence[Run], option: str) -> str:
    if name not in (names := metric_names(runs)):
        remedy = suggestion(name, names) if names else "Report again once they have."
        raise InputError(f"{option}: the runs have recorded no metric {name!r}. {remedy}")
    return name


def parse_target(text: str, runs: Sequence[Run]) -> Target:
    try:
        target = Target.parse(text)
    except ValueError as error:
        raise InputError(f"--target: {error}") from None
    starts = [values[0] for values in _courses(runs, known_metric(target.metric, runs, "--target"))]
    return target.directed(float(np.mean(starts)) if starts else None)


def default_targets(runs: Sequence[Run]) -> list[Target]:
    """For each telling metric, the hardest round level that all runs with real progress reach."""
    names = [n for n in metric_names(runs) if n not in ("objective", "consensus_error", BASELINE)]
    telling = [n for n in names if n in ("grad_norm", "test_accuracy", "worst_class_accuracy")] or names[:1]
    counted = [run for run in runs if run.completed] or runs
    return [target for metric in telling if (target := _common_target(counted, metric))]


def _common_target(runs: Sequence[Run], metric: str) -> Target | None:
    if not (courses := _courses(runs, metric)):
        return None
    if (rising := rises(metric)) is None:
        rising = float(np.median([values[-1] - values[0] for values in courses])) > 0
    bests = [(max if rising else min)(values) for values in courses]
    gains = [abs(best - values[0]) for best, values in zip(bests, courses, strict=True)]
    if not max(gains):
        return None
    level = (min if rising else max)(
        b for b, gain in zip(bests, gains, strict=True) if gain >= max(gains) / 2
    )
    # Two digits, or as many as it takes for the level to lie well beyond the start.
    for digits in range(2, 18):
        rounding = Context(digits, ROUND_FLOOR if rising else ROUND_CEILING)
        if abs((rounded := float(rounding.create_decimal(repr(level)))) - level) <= max(gains) / 10:
            break
    return Target(metric, rounded, rising)


def _courses(runs: Sequence[Run], metric: str) -> list[list[float]]:
    every = (points(run, metric, "round")[1] for run in runs)
    return [finite for values in every if (finite := values[np.isfinite(values)].tolist())]
