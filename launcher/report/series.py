"""A metric against a cost, for one run or averaged over a group's seeds."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from launcher.report.groups import Group
from launcher.report.runs import Run
from zoma_node.topology.mixing import Floats

COSTS = {
    "round": "rounds",
    "oracle_calls": "oracle calls",
    "wire": "wire bytes",
    "seconds": "seconds",
    "payload": "payload bytes",
}
BASELINE = "majority_baseline"

_FIRST = ("grad_norm", "test_accuracy", "worst_class_accuracy")
_LAST = ("balanced_accuracy", "objective", "grad_estimate", "consensus_error", BASELINE)
_MOST_POINTS = 500
_HUGE = 1e100  # a diverging run goes further, and sums and axis limits would overflow


class Curve(NamedTuple):
    x: Floats  # the cost
    y: Floats  # the metric


class Band(NamedTuple):
    x: Floats
    mean: Floats
    low: Floats
    high: Floats


def metric_names(runs: Iterable[Run]) -> list[str]:
    """Return every metric that any run recorded, the most telling first."""
    names = dict.fromkeys(name for run in runs for row in run.rows for name in row.metrics)
    others = [name for name in names if name not in (*_FIRST, *_LAST) and not is_of_one_class(name)]
    return [name for name in dict.fromkeys([*_FIRST, *others, *_LAST, *names]) if name in names]


def is_of_one_class(metric: str) -> bool:
    return metric.startswith("class_") and metric.endswith("_accuracy")


def points(run: Run, metric: str, against: str) -> Curve:
    """Return a run's curve, which is empty if it has no such metric or cost. What was not finite is NaN."""
    rows = [row for row in run.rows if metric in row.metrics]
    if metric == "consensus_error":  # all nodes start alike, and a logarithmic axis has no zero
        rows = [row for row in rows if row.round]
    if against in ("wire", "payload") and not any(getattr(row, against) for row in rows):
        rows = []
    values = np.array([row.metrics[metric] for row in rows], float)
    values[~np.isfinite(values)] = np.nan
    return Curve(np.array([getattr(row, against) for row in rows], float), values.clip(-_HUGE, _HUGE))


def band(runs: Sequence[Run], metric: str, against: str, geometric: bool = False) -> Band | None:
    """Return the mean, least and greatest value at equal cost, over the costs that every run has recorded.

    Between a run's records its value is interpolated: along a straight line on a logarithmic axis if
    `geometric`, and on a linear one if not.
    """
    curves = [points(run, metric, against) for run in runs]
    curves = [curve for curve in curves if len(curve.x)]
    if not curves:
        return None
    x = curves[0].x
    if all(np.array_equal(curve.x, x) for curve in curves):
        values = np.array([curve.y for curve in curves])
    else:
        first = max(curve.x[0] for curve in curves)
        last = min(curve.x[-1] for curve in curves)
        x = np.unique(np.concatenate([curve.x for curve in curves]))
        x = x[(first <= x) & (x <= last)]
        x = x[np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).round().astype(int)]
        values = np.array([_interpolated(curve, x, geometric) for curve in curves])
    return Band(x, values.mean(axis=0), values.min(axis=0), values.max(axis=0))


def _interpolated(curve: Curve, x: Floats, geometric: bool) -> Floats:
    if geometric and not (curve.y <= 0).any():
        return np.asarray(np.exp(np.interp(x, curve.x, np.log(curve.y))))
    return np.asarray(np.interp(x, curve.x, curve.y))


def finals(group: Group, metric: str) -> list[float]:
    """Return the last value of each counted run that has the metric."""
    values = [run.summary.metrics[metric] for run in group.counted if metric in run.summary.metrics]
    return [np.nan if value is None else value for value in values]


def baselines(groups: Iterable[Group], metric: str) -> list[float]:
    """Return each group's mean accuracy of always answering with the commonest class, for `test_accuracy`."""
    if metric != "test_accuracy":
        return []
    by_group = (finals(group, BASELINE) for group in groups)
    return [float(np.mean(values)) for values in by_group if values]
