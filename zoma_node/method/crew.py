"""The nodes that one process holds, for what is decided between rounds: one, or all in a simulation."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from zoma_node.method.arrays import Array
from zoma_node.method.pooling import Pool

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Crew:
    estimators: Sequence[Any]
    pool: Pool
    inside: Callable[[int], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext
    """Entered around each node's use of its objective."""

    @property
    def probing_calls(self) -> int:
        return sum(own.grace.probing_calls for own in self.estimators)

    def ask(self, question: Callable[..., Answer], *arrays: Array) -> list[Answer]:
        """`question(estimator, *vectors)` on each node. An array is one vector, or has a row a node."""
        answers = []
        for at, estimator in enumerate(self.estimators):
            row = estimator.oracle.arrays.row
            with self.inside(at):
                answers.append(question(estimator, *(a if a.ndim == 1 else row(a, at) for a in arrays)))
        return answers
