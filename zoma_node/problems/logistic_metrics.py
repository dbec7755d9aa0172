"""The figures of a robust logistic model, computed in float64 from all nodes' rows.

A row a with the label b = ±1 has the margin m = 1 − b·xᵀ(a + y). The objective J is the weighted mean over
the nodes of each node's mean loss(m), less ½‖y‖².
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoma_node.data.scaling import Scaling
from zoma_node.data.table import Table
from zoma_node.method.arrays import HostArray
from zoma_node.problems import logistic
from zoma_node.problems.builder import Metrics, WithOwnObjectives


class _Rows(NamedTuple):
    """Each row is that of `table` plus `offset`. So sparse rows can be centred and still keep their zeros."""

    table: Table
    offset: HostArray | float


def logistic_metrics(
    shards: dict[int, Table],
    node_weights: Sequence[float],
    test_sets: Sequence[Table],
    kind: logistic.LossKind,
    scaling: Scaling | None,
) -> Metrics:
    """A function that measures a model on the `shards`, by node, and on the test sets if there are any."""
    training_rows = [_scaled(table, scaling) for table in shards.values()]
    test_rows = [_scaled(table, scaling) for table in test_sets]
    nodes = list(shards)

    def metrics(x: HostArray, y: HostArray) -> dict[str, float]:
        x = x.astype(float)
        y = y.astype(float)
        figures, own_objectives = _training_figures(training_rows, node_weights, kind, x, y)
        if test_rows:
            figures |= _test_figures(test_rows, x)
        return WithOwnObjectives(figures, dict(zip(nodes, own_objectives, strict=True)))

    return metrics


def _scaled(table: Table, scaling: Scaling | None) -> _Rows:
    return _Rows(*scaling.of_table(table)) if scaling else _Rows(table, 0.0)


def _training_figures(
    shards: Sequence[_Rows],
    node_weights: Sequence[float],
    kind: logistic.LossKind,
    x: HostArray,
    y: HostArray,
) -> tuple[dict[str, float], list[float]]:
    """J and the norm of its exact gradient, and each node's own objective.

    With w = ∂J/∂(xᵀ(a + y)) for each row, the gradient is Σw·a + (Σw)·y in x, and (Σw)·x − y in y.
    """
    mean_loss = 0.0
    own_objectives = []
    weighted_rows = np.zeros_like(x)  # Σw·a
    total_weight = 0.0  # Σw
    of_all_nodes = sum(node_weights)
    for (shard, offset), node_weight in zip(shards, node_weights, strict=True):
        divisor = of_all_nodes / node_weight  # the number of nodes, if all count alike
        margins: HostArray = 1 - shard.labels * (shard.times(x) + x @ (y + offset))
        losses = np.asarray(logistic.loss(logistic.NUMPY, kind, margins))
        slopes = np.asarray(logistic.slope(kind, margins))
        weights = -shard.labels * slopes / (len(shard) * divisor)
        mean_loss += losses.mean() / divisor
        own_objectives.append(float(losses.mean() - y @ y / 2))
        weighted_rows += shard.transposed_times(weights) + weights.sum() * offset
        total_weight += weights.sum()
    gradient = np.concatenate([weighted_rows + total_weight * y, total_weight * x - y])
    figures = {"grad_norm": float(np.linalg.norm(gradient)), "objective": float(mean_loss - y @ y / 2)}
    return figures, own_objectives


def _test_figures(test_sets: Sequence[_Rows], x: HostArray) -> dict[str, float]:
    """How well the sign of xᵀa classifies the test rows. The adversary's shift y is not applied to them."""
    scores = np.concatenate([_scores(rows, x) for rows in test_sets])
    is_positive = np.concatenate([rows.table.labels for rows in test_sets]) > 0
    is_correct = (scores > 0) == is_positive
    recalls = [is_correct[in_class].mean() for in_class in (is_positive, ~is_positive) if in_class.any()]
    return {
        "test_accuracy": float(is_correct.mean()),
        "majority_baseline": float(max(is_positive.mean(), 1 - is_positive.mean())),
        "balanced_accuracy": float(np.mean(recalls)),
    }


def _scores(rows: _Rows, x: HostArray) -> HostArray:
    """xᵀa for each row. A feature that the training data never had gets a weight of 0."""
    unseen_features = rows.table.width - len(x)
    scores: HostArray = rows.table.times(np.pad(x, (0, unseen_features))) + (x * rows.offset).sum()
    return scores
