"""`problem.node_weights`: how much each node's objective counts in their mean.

A node multiplies its values by its weight over the mean weight of the nodes that are present. The plain mean
of those products is the weighted mean, so no strategy needs to know.
"""

import functools
import math
import reprlib
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import PlainSerializer, PlainValidator, TypeAdapter, ValidationError

from zoma_node.errors import InputError, suggestion
from zoma_node.files.schema import Number

Weights = Literal["equal", "rows"] | tuple[float, ...] | dict[str, float]

_WORDS: tuple[Literal["equal", "rows"], ...] = ("equal", "rows")
_WIDEST_RANGE = 1e12  # beyond it, the lighter node is lost in the rounding of the heavier one


def _validated(written: object) -> Weights:
    if isinstance(written, list | tuple):
        return tuple(map(_number, written))
    if isinstance(written, dict):
        return {str(name): _number(weight) for name, weight in written.items()}
    for word in _WORDS:
        if str(written).strip().lower() == word:
            return word
    raise ValueError(
        f"should be `equal`, `rows`, or a number for each node, as in [1, 2, 1] or {{a: 1, b: 2}}, not "
        f"{reprlib.repr(written)}."
    )


@functools.cache
def _number_reader() -> TypeAdapter[float]:
    return TypeAdapter(Number)


def _number(written: object) -> float:
    try:
        weight = _number_reader().validate_python(written)
    except ValidationError:
        raise ValueError(f"has {reprlib.repr(written)}, which is no number. Correct it.") from None
    if not 0 < weight < math.inf:
        raise ValueError(
            f"has {weight:g}, but a weight must be finite and above 0. To leave a node out, remove it from "
            "the topology."
        )
    return weight


NodeWeights = Annotated[Weights, PlainValidator(_validated), PlainSerializer(lambda weights: weights)]


def in_node_order(weights: Weights, names: Sequence[str]) -> Weights:
    """With numbers as a list. Raises `ValueError` unless they fit those nodes."""
    if isinstance(weights, str):
        return weights
    if isinstance(weights, dict):
        if unknown := sorted(weights.keys() - set(names)):
            raise ValueError(f"there is no node {unknown[0]!r}. {suggestion(unknown[0], names)}")
        if missing := [name for name in names if name not in weights]:
            raise ValueError(f"has no weight for node {missing[0]!r}. Give one for each node.")
        weights = tuple(weights[name] for name in names)
    if len(weights) != len(names):
        raise ValueError(f"has {len(weights):,} numbers for {len(names):,} nodes. Give one for each node.")
    if max(weights) > _WIDEST_RANGE * min(weights):
        raise ValueError(f"has weights that are over {_WIDEST_RANGE:g} times others. Bring them closer.")
    return weights


def weight_of(weights: Weights | None, node: int, rows: int | None) -> float:
    """That of the node with so many rows, before any scaling."""
    if isinstance(weights, tuple):
        return weights[node]
    if weights != "rows":
        return 1.0
    if not rows:
        raise InputError(
            "problem.node_weights: `rows` needs a table on every node, and this problem is a stream. Set "
            "problem.data, or the problem's `size`, or give a number for each node instead."
        )
    return float(rows)
