"""The `weights` key: a rule that suits any graph, or the user's own numbers."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from zoma_node.files.document import Source
from zoma_node.files.schema import validate
from zoma_node.topology import mixing
from zoma_node.topology.graph import Edge, Graph, check_size
from zoma_node.topology.mixing import Edges, Floats, Mixing
from zoma_node.topology.schema import WeightRule, Weights, blaming

Rule = Callable[[int, Edges], Floats]

_TYPED = 1e-6  # how far numbers that were typed or printed may be from exact


def read_weights(content: object, source: Source) -> Rule | Weights:
    if isinstance(content, str):
        rule = validate(WeightRule, {"weights": content}, source).weights
        return mixing.blended if rule == "auto" else mixing.metropolis
    if not isinstance(content, dict):
        raise source.error(["weights"], "should be auto, metropolis, {self: 0.9} or {matrix: [[...], ...]}.")
    weights = validate(Weights, content, source.inside("weights"))
    return weights if weights.kept is None else partial(mixing.lazy, kept=weights.kept)


def matrix_weights(rows: list[list[float]], source: Source) -> dict[Edge, float]:
    """The entries above the diagonal of a symmetric, doubly stochastic matrix that are not zero."""
    if not rows:
        raise source.error((), "is empty. Give it a row for each node.")
    for i, row in enumerate(rows):
        if len(row) != len(rows):
            raise source.error(
                [i], f"has {len(row)} entries in a matrix of {len(rows)} rows. Make it square."
            )
        if min(row) < 0:
            raise source.error([i], f"holds {min(row):g}. Use weights from 0 to 1.")
        if abs(sum(row) - 1) > _TYPED:
            raise source.error([i], f"sums to {sum(row):.9g}. Make each row sum to 1, to six decimals.")
    matrix = np.array(rows)
    asymmetric = np.argwhere(abs(matrix - matrix.T) > _TYPED)[:1].tolist()
    if asymmetric:
        i, j = asymmetric[0]
        raise source.error([i, j], f"is {rows[i][j]:g}, but [{j}][{i}] is {rows[j][i]:g}. Make W symmetric.")
    upper = np.triu((matrix + matrix.T) / 2, 1)
    with blaming(source):
        check_size(len(rows), int(np.count_nonzero(upper)))
    return {(i, j): float(upper[i, j]) for i, j in np.argwhere(upper).tolist()}


def along(graph: Graph, weights: dict[Edge, float]) -> list[float]:
    """A matrix's `weights` in the order of the graph's edges, which must be the same edges."""
    differing = weights.keys() ^ set(graph.edges)
    if differing:
        i, j = min(differing)
        fault = "a weight but no edge" if (i, j) in weights else "an edge but a weight of 0"
        pair = f"{graph.names[i]!r} and {graph.names[j]!r}"
        raise ValueError(f"{pair} have {fault}. Correct the matrix, or leave out `graph`.")
    return [weights[edge] for edge in graph.edges]


def listed_weights(graph: Graph, written: Sequence[Edge] | None, values: list[float]) -> list[float]:
    """The weights in the order of the graph's edges. `values` has them in the order of `written`."""
    if written is None:
        raise ValueError("goes with `graph: {edges: ...}`. List the edges, or use other weights.")
    if len(values) != len(written):
        raise ValueError(f"has {len(values)} weights for {len(written)} edges. Give one for each edge.")
    weights: dict[Edge, float] = {}
    for (i, j), value in zip(written, values, strict=True):
        if value > 1 + _TYPED:
            raise ValueError(f"holds {value:g}. Use weights from 0 to 1.")
        if weights.setdefault((i, j), value) != value:
            raise ValueError(f"gives {graph.names[i]!r} and {graph.names[j]!r} two weights. Keep one.")
    in_order = [weights[edge] for edge in graph.edges]
    kept = Mixing(len(graph.names), graph.edges, in_order).self_weights()
    if kept.min() < -2 * _TYPED:
        name = graph.names[int(kept.argmin())]
        raise ValueError(f"the weights at {name!r} sum to {1 - kept.min():.9g}. Keep the sum within 1.")
    return in_order
