"""The nodes that one process holds: a real node holds itself, and a simulation holds them all.

What is decided between rounds is written for any number of them, so that both run the same code.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from zoma_node.method.arrays import Array
from zoma_node.method.node_estimator import NodeEstimator
from zoma_node.method.pooling import Pool

Answer = TypeVar("Answer")
Inside = Callable[[int], contextlib.AbstractContextManager[object]]
"""Gives the context in which the user's code runs for the local node of that index."""


@dataclass(frozen=True)
class LocalNodes:
    estimators: Sequence[NodeEstimator]
    pool: Pool  # reaches all nodes of the run
    inside: Inside = contextlib.nullcontext

    @property
    def trial_calls(self) -> int:
        """The oracle calls that they have made between rounds."""
        return sum(estimator.grace.trials.calls for estimator in self.estimators)

    def ask(self, question: Callable[..., Answer], *arrays: Array) -> list[Answer]:
        """`question(estimator, *vectors)` on each. An array is one vector, or has a row for each node."""
        answers = []
        for index, estimator in enumerate(self.estimators):
            row = estimator.oracle.arrays.row
            vectors = [array if array.ndim == 1 else row(array, index) for array in arrays]
            with self.inside(index):
                answers.append(question(estimator, *vectors))
        return answers
