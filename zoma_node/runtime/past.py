"""Under `min_nodes`: what a checkpoint knows of the run beyond its node's state. Newcomers are told."""

import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.pooling import Rows
from zoma_node.net.presence import Stage

Total = Callable[[Rows], HostArray]
"""Sums each entry over all nodes."""
DataSums = list[list[float]]
"""The sums that the nodes pooled to prepare their data, such as those for the features' means."""


class Past(NamedTuple):
    stages: tuple[Stage, ...] = (Stage(),)
    rows: int = 0  # in the largest shard of any member so far
    spent: int = 0  # a bound on the oracle calls before the last stage
    data_sums: DataSums | None = None  # of the first members

    def packed(self) -> HostArray:
        """As an array of bytes, which a checkpoint can hold."""
        return np.frombuffer(json.dumps(self).encode(), np.uint8)

    @classmethod
    def unpacked(cls, packed: HostArray | None) -> "Past":
        if packed is None:  # a checkpoint from before `min_nodes` was set
            return cls()
        stage_lists, rows, spent, data_sums = json.loads(packed.tobytes())
        stages = tuple(
            Stage(round_, tuple(absent), tuple(map(tuple, cut)), tuple(anew))
            for round_, absent, cut, anew in stage_lists
        )
        return cls(stages, rows, spent, data_sums)


class RememberedTotal:
    """A `Total` that gives every stage the sums of the first one, so that all prepare their data alike."""

    def __init__(self, total: Total, earlier_sums: DataSums | None) -> None:
        """Without `earlier_sums` this is the first stage. It then pools with `total`, and notes the sums."""
        self.sums: DataSums = list(earlier_sums or ())
        self._total = total
        self._to_repeat = None if earlier_sums is None else iter(earlier_sums)

    def __call__(self, rows: Rows) -> HostArray:
        if self._to_repeat is not None:
            return np.array(next(self._to_repeat))
        pooled = self._total(rows)
        self.sums.append(pooled.tolist())
        return pooled
