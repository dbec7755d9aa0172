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


class Band(NamedTuple):
    x: Floats
    mean: Floats
    low: Floats
    high: Floats


def metric_names(runs: Iterable[Run]) -> list[str]:
    """All that any run recorded, the most telling first."""
    names = dict.fromkeys(name for run in runs for row in run.rows for name in row.metrics)
    own = [name for name in names if name not in (*_FIRST, *_LAST) and not is_of_one_class(name)]
    return [name for name in dict.fromkeys([*_FIRST, *own, *_LAST, *names]) if name in names]


def is_of_one_class(metric: str) -> bool:
    return metric.startswith("class_") and metric.endswith("_accuracy")


def points(run: Run, metric: str, against: str) -> tuple[Floats, Floats]:
    """Empty where the run has no such metric or cost. A value that was not finite is NaN."""
    rows = [row for row in run.rows if metric in row.metrics]
    if metric == "consensus_error":  # all nodes start alike, and a logarithmic axis has no zero
        rows = [row for row in rows if row.round]
    if against in ("wire", "payload") and not any(getattr(row, against) for row in rows):
        rows = []
    values = np.array([row.metrics[metric] for row in rows], float)
    values[~np.isfinite(values)] = np.nan
    return np.array([getattr(row, against) for row in rows], float), values.clip(-_HUGE, _HUGE)


def band(runs: Sequence[Run], metric: str, against: str, geometric: bool = False) -> Band | None:
    """The mean, least and greatest value at equal cost, over the costs that every run has recorded.

    Between a run's records its value is interpolated: along a straight line on a logarithmic axis if
    `geometric`, and on a linear one if not.
    """
    curves = [curve for run in runs if len((curve := points(run, metric, against))[0])]
    if not curves:
        return None
    x = curves[0][0]
    if all(np.array_equal(own, x) for own, _ in curves):
        values = np.array([y for _, y in curves])
    else:
        first, last = max(own[0] for own, _ in curves), min(own[-1] for own, _ in curves)
        x = np.unique(np.concatenate([own for own, _ in curves]))
        x = x[(first <= x) & (x <= last)]
        x = x[np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).round().astype(int)]
        values = np.array([_between(x, own, y, geometric) for own, y in curves])
    return Band(x, values.mean(axis=0), values.min(axis=0), values.max(axis=0))


def _between(x: Floats, known: Floats, y: Floats, geometric: bool) -> Floats:
    if geometric and not (y <= 0).any():
        return np.asarray(np.exp(np.interp(x, known, np.log(y))))
    return np.asarray(np.interp(x, known, y))


def finals(group: Group, metric: str) -> list[float]:
    """The last value of each counted run that has the metric."""
    values = [run.summary.metrics[metric] for run in group.counted if metric in run.summary.metrics]
    return [np.nan if value is None else value for value in values]


def baselines(groups: Iterable[Group], metric: str) -> list[float]:
    """For accuracy, what always answering with the commonest class scores: the mean of each group."""
    if metric != "test_accuracy":
        return []
    return [float(np.mean(values)) for group in groups if (values := finals(group, BASELINE))]
