"""Pooling the fields of a named tuple in one pass over the tree."""

from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import numpy as np

from zoma_node.method.pooling import Pool

Answer = TypeVar("Answer", bound=tuple[Any, ...])


def pooled(pool: Pool, answers: Sequence[Answer], greatest: Collection[str] = ()) -> Answer:
    """The mean of each number or array over all nodes, or its `greatest`. The local nodes give `answers`."""
    kind: Any = type(answers[0])
    names = sorted(kind._fields, key=lambda name: name in greatest)  # the pool wants the maxima last
    shapes = [np.shape(getattr(answers[0], name)) for name in names]
    sizes = [int(np.prod(shape)) for shape in shapes]
    rows = [np.concatenate([np.ravel(getattr(answer, name)) for name in names]) for answer in answers]
    total = pool.total(rows, maxima=sum(sizes[len(names) - len(greatest) :]))
    fields = {}
    for name, shape, part in zip(names, shapes, np.split(total, np.cumsum(sizes)), strict=False):
        field = part.reshape(shape) / (1 if name in greatest else pool.nodes)
        fields[name] = field if shape else float(field)
    result: Answer = kind(**fields)
    return result
