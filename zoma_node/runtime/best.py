"""`keep_best` on a large model, whose records hold no whole model to choose from afterwards.

At each record the nodes pool the metric, and a model that is the best so far takes the place of the one that
was kept before. The launcher makes the final choice, between that one and the last.
"""

import math
from collections.abc import Mapping

import numpy as np

from zoma_node.config.settings import BestSettings
from zoma_node.method.arrays import Array, Arrays
from zoma_node.method.pooling import Pool
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Record

_POOLED_NUMBERS = 4  # a sum and a count, for the nodes' own metrics and for `problem.metrics`


class BestKeeper:
    def __init__(self, settings: BestSettings, pool: Pool, folder: NodeFolder, stores: bool) -> None:
        """Where all nodes hold one model, only the first `stores` it."""
        self._settings = settings
        self._pool = pool
        self._folder = folder
        self._stores = stores

    def consider(self, round_: int, model: Array, arrays: Arrays, record: Record | None) -> None:
        """All nodes must call this for the same rounds. `record` is this node's of that round."""
        mean = self._pooled_mean(record)
        if mean is not None and self._stores and self._settings.score(mean) < self._kept_score():
            self._folder.keep_best(round_, arrays.get(model), mean, self._settings.metric)

    def _pooled_mean(self, record: Record | None) -> float | None:
        """The metric's weighted mean over the nodes that report it. `problem.metrics` overrides it."""
        weight = record.weight if record else 1.0
        of_node = weight * np.array(self._sum_and_count(record.metrics if record else None))
        overall = self._sum_and_count(record.overall if record else None)
        pooled = self._pool.total([np.array([*of_node, *overall])])
        node_sum, node_count, overall_sum, overall_count = map(float, pooled)
        if overall_count:
            return overall_sum / overall_count
        return node_sum / node_count if node_count else None

    def _sum_and_count(self, metrics: Mapping[str, float | None] | None) -> tuple[float, int]:
        if not metrics or self._settings.metric not in metrics:
            return 0.0, 0
        value = metrics[self._settings.metric]
        return math.nan if value is None else value, 1

    def _kept_score(self) -> float:
        return self._settings.score(self._folder.best_value(self._settings.metric))


def count_pooling(pool: Pool) -> None:
    """For a simulation, which needs no pooling, but counts the bytes that real nodes would send."""
    pool.total(np.zeros((pool.nodes, _POOLED_NUMBERS)))
