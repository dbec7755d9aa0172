"""Pooling the fields of a named tuple in one pass over the tree."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from zoma_node.method.pooling import Pool
from zoma_node.tuning.common.algebra import Vector

Answer = TypeVar("Answer", bound=NamedTuple)


def pooled(pool: Pool, answers: Sequence[Answer], greatest: Collection[str] = (), turn: int = 0) -> Answer:
    """The mean of each number or array over all nodes, or its `greatest`. The local nodes give `answers`."""
    maxima = sum(np.size(getattr(answers[0], name)) for name in greatest)
    total = pool.total([as_row(answer, greatest) for answer in answers], maxima, turn)
    total[: len(total) - maxima] /= pool.nodes
    return from_row(total, answers[0], greatest)


def as_row(answer: NamedTuple, last: Collection[str] = ()) -> Vector:
    """All its numbers, with those of the fields in `last` at the end, where a pool wants the maxima."""
    return np.concatenate([np.ravel(getattr(answer, name)) for name in _names(answer, last)], dtype=float)


def from_row(row: Vector, like: Answer, last: Collection[str] = ()) -> Answer:
    """The reverse of `as_row`, for an answer whose fields have the shapes of those in `like`."""
    fields: dict[str, Vector | float] = {}
    start = 0
    for name in _names(like, last):
        shape = np.shape(getattr(like, name))
        part = row[start : start + np.size(getattr(like, name))]
        fields[name] = part.reshape(shape) if shape else float(part[0])
        start += len(part)
    return like._replace(**fields)


def _names(answer: NamedTuple, last: Collection[str]) -> list[str]:
    return sorted(answer._fields, key=lambda name: name in last)
