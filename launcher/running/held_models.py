"""The models from which a simulation makes its result. It has no checkpoints, so it holds them in memory."""

import math
from typing import NamedTuple

import numpy as np

from launcher.results.models import Row
from zoma_node.config.settings import BestSettings
from zoma_node.method.arrays import Array, Arrays, HostArray

_COPIED_BYTES = 64 << 20  # a larger model that moves in place is worth more than the safety of a copy


class Held(NamedTuple):
    round: int
    nodes: list[int]
    models: Array  # a row for each of those nodes, or one vector for all
    is_live: bool = False  # whether it goes on moving with the run

    def on_host(self, arrays: Arrays) -> HostArray:
        """With a row for each node."""
        models = self.models if isinstance(self.models, np.ndarray) else arrays.get(self.models)
        return models if models.ndim > 1 else np.broadcast_to(models, (len(self.nodes), len(models)))


class HeldModels:
    def __init__(self, keep_best: BestSettings | None, arrays: Arrays) -> None:
        self.last: Held | None = None
        self._best: Held | None = None
        self._best_score = math.inf
        self._keep_best = keep_best
        self._arrays = arrays

    @property
    def result(self) -> Held | None:
        return self._best or self.last

    def hold(self, round_: int, nodes: list[int], models: Array, must_stay: bool) -> None:
        """Those of a new record. One vector for all nodes moves in place, while rows are made anew."""
        moves_in_place = models.ndim == 1
        is_live = moves_in_place and models.nbytes > _COPIED_BYTES and not must_stay
        self.last = Held(round_, nodes, models * 1 if moves_in_place and not is_live else models, is_live)

    def judge(self, row: Row) -> None:
        """Is given the last record's row, once that has all its metrics."""
        score = (
            self._keep_best.score(row.metrics.get(self._keep_best.metric)) if self._keep_best else math.inf
        )
        if self.last and score < self._best_score:
            self._best_score = score
            self._best = None
            on_host = self._arrays.get(self.last.models).copy()
            self._best = Held(self.last.round, self.last.nodes, on_host)
