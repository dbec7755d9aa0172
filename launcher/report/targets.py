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
        """Return the run's first record at the level or beyond it."""
        return next((row for row in run.rows if self.is_met(row.round, row.metrics)), None)


def known_metric(name: str, runs: Sequence[Run], option: str) -> str:
    """Return `name` if a run has recorded it, or else raise an error that blames the flag `option`."""
    names = metric_names(runs)
    if name not in names:
        remedy = suggestion(name, names) if names else "Report again once they have."
        raise InputError(f"{option}: the runs have recorded no metric {name!r}. {remedy}")
    return name


def parse_target(text: str, runs: Sequence[Run]) -> Target:
    try:
        target = Target.parse(text)
    except ValueError as error:
        raise InputError(f"--target: {error}") from None
    starts = [values[0] for values in _finite_series(runs, known_metric(target.metric, runs, "--target"))]
    return target.directed(float(np.mean(starts)) if starts else None)


def default_targets(runs: Sequence[Run]) -> list[Target]:
    """Choose a target for each headline metric, or if the runs have none, for the first other one."""
    names = [name for name in metric_names(runs) if name not in ("objective", "consensus_error", BASELINE)]
    headline = [name for name in names if name in ("grad_norm", "test_accuracy", "worst_class_accuracy")]
    counted = [run for run in runs if run.completed] or runs
    targets = (_common_target(counted, metric) for metric in headline or names[:1])
    return [target for target in targets if target]


def _common_target(runs: Sequence[Run], metric: str) -> Target | None:
    """Return the hardest level, rounded, that all runs reach which gain at least half as much as the best."""
    series = _finite_series(runs, metric)
    if not series:
        return None
    rising = rises(metric)
    if rising is None:
        rising = float(np.median([values[-1] - values[0] for values in series])) > 0
    bests = [max(values) if rising else min(values) for values in series]
    gains = [abs(best - values[0]) for best, values in zip(bests, series, strict=True)]
    most_gain = max(gains)
    if not most_gain:
        return None
    contenders = [best for best, gain in zip(bests, gains, strict=True) if gain >= most_gain / 2]
    level = min(contenders) if rising else max(contenders)
    # Two digits, or as many as it takes for the level to lie well beyond the start.
    for digits in range(2, 18):
        rounding = Context(digits, ROUND_FLOOR if rising else ROUND_CEILING)
        rounded = float(rounding.create_decimal(repr(level)))
        if abs(rounded - level) <= most_gain / 10:
            break
    return Target(metric, rounded, rising)


def _finite_series(runs: Sequence[Run], metric: str) -> list[list[float]]:
    """Return the metric's finite values, in order, for each run that has any."""
    series = []
    for run in runs:
        values = points(run, metric, "round").y
        finite = values[np.isfinite(values)].tolist()
        if finite:
            series.append(finite)
    return series
