"""The graphs that are asked for by name."""

import math
import random
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np

from zoma_node.topology.graph import Edge, Graph, check_size, components, numbered, simple
from zoma_node.topology.mixing import Mixing
from zoma_node.topology.schema import Generated
from zoma_node.topology.weights import Rule

_DRAWS = 100
_DRAWN_VALUES = 3_000_000  # nodes and edges over all draws, so that a hopeless setting fails soon
_DEFAULT_DEGREE = 4
_DEFAULT_REWIRING = 0.1  # the chance that an edge of a small world is moved
_LEAST_PROBABILITY = 1e-12  # networkx divides by log(1 - p), which a far smaller p rounds to 0
_TUNED_NODES = 1000  # each step of tuning takes a full eigen-decomposition
_EIGENVALUE_DIGITS = 9  # that count, so that the last bits of LAPACK do not choose the graph
# Distances from the wanted eigenvalue.
_CLOSE_ENOUGH = 0.005
_WARN_BEYOND = 0.01
_REFUSE_BEYOND = 0.05


def _hypercube(count: int) -> Any:
    dimension = count.bit_length() - 1
    if count != 2**dimension:
        nearest = f"{2**dimension} or {2 ** (dimension + 1)}"
        raise ValueError(f"a hypercube needs a power of two nodes. Use {nearest}, or `graph: exponential`.")
    return nx.hypercube_graph(dimension)


# The kinds that need only the number of nodes. Each gives a networkx graph.
_PLAIN: dict[str, Callable[[int], Any]] = {
    "ring": nx.cycle_graph,
    "line": nx.path_graph,
    "star": lambda count: nx.star_graph(count - 1),
    "complete": nx.complete_graph,
    "hypercube": _hypercube,
    "exponential": lambda count: nx.circulant_graph(count, [2**k for k in range((count - 1).bit_length())]),
}


def generate(spec: Generated, count: int | None, rule: Rule | None) -> Graph:
    """`count` is what the file says elsewhere, and `rule` gives the weights that will be used."""
    if spec.rows and spec.cols:
        count = spec.rows * spec.cols
    elif spec.dimension is not None:
        count = 2**spec.dimension
    elif count is None:
        raise ValueError(f"the size of this {spec.kind} graph is not given. Add `nodes`, like `nodes: 16`.")
    check_size(count, math.comb(count, 2) if spec.kind == "complete" else 0)
    if spec.kind in ("grid", "torus"):
        return _lattice(spec, count)
    if spec.second_eigenvalue is not None:
        return _tuned(spec.second_eigenvalue, spec.seed, count, rule)
    edges = _edges(_PLAIN[spec.kind](count)) if spec.kind in _PLAIN else _random(spec, count)
    return Graph(numbered(count), edges)


def _edges(graph: Any) -> tuple[Edge, ...]:
    """The edges of a networkx graph, with its nodes numbered in sorted order."""
    index = {node: k for k, node in enumerate(sorted(graph))}
    return simple((index[a], index[b]) for a, b in graph.edges)


def _lattice(spec: Generated, count: int) -> Graph:
    """A grid or a torus. If neither side is given, it is as square as `count` allows."""
    given = spec.rows or spec.cols
    if given and count % given:
        raise ValueError(f"{count} nodes do not divide by {given}. Make `nodes` equal rows times cols.")
    side = given or max(rows for rows in range(1, math.isqrt(count) + 1) if count % rows == 0)
    rows = count // side if spec.cols and not spec.rows else side
    edges = _edges(nx.grid_2d_graph(rows, count // rows, periodic=spec.kind == "torus"))
    if given or rows > 1 or count <= 3:
        return Graph(numbered(count), edges)
    thin = f"{count} is prime, so this {spec.kind} has a single row. Choose another number for a wider one."
    return Graph(numbered(count), edges, (thin,))


def _random(spec: Generated, count: int) -> tuple[Edge, ...]:
    """The first connected graph in the seed's sequence of draws."""
    if count == 1:
        return ()
    stream = random.Random(spec.seed)
    if spec.kind == "erdos-renyi":
        ample = min(1.0, 2 * math.log(count) / count)  # twice the threshold at which such graphs connect
        p = ample if spec.p is None else spec.p
        expected_edges = p * math.comb(count, 2)
        remedy = f"Raise `p` to about {ample:.2g}."
    else:
        degree = _degree(spec, count)
        p = _DEFAULT_REWIRING if spec.p is None else spec.p
        expected_edges = degree * count / 2
        remedy = "Raise `degree`."
    check_size(count, expected_edges)
    draws = min(_DRAWS, int(_DRAWN_VALUES / (count + expected_edges)))
    for _ in range(draws):
        if spec.kind == "erdos-renyi":
            edges = _edges(nx.fast_gnp_random_graph(count, p if p > _LEAST_PROBABILITY else 0, stream))
        elif degree == count - 1:
            edges = _edges(nx.complete_graph(count))
        elif spec.kind == "small-world":
            edges = _edges(nx.watts_strogatz_graph(count, degree, p, stream))
        else:
            edges = _edges(_regular(degree, count, stream))
        check_size(count, len(edges))
        if len(components(count, edges)) == 1:
            return edges
    raise ValueError(f"none of {draws} draws was connected. {remedy}")


def _degree(spec: Generated, count: int) -> int:
    degree = spec.degree or min(_DEFAULT_DEGREE, count - 1)
    if degree >= count:
        raise ValueError(f"{count} nodes cannot have {degree} neighbours each. Lower `degree`.")
    if degree % 2 and degree < count - 1 and (spec.kind == "small-world" or count % 2):
        raise ValueError(f"a {spec.kind} graph of {count} nodes needs an even `degree`. Use {degree + 1}.")
    return degree


def _regular(degree: int, count: int, stream: random.Random) -> Any:
    if degree == 2:  # only one long cycle is connected, and a draw is seldom that
        return nx.cycle_graph(stream.sample(range(count), count))
    if 2 * degree > count:  # pairing up stubs stalls on dense graphs
        return nx.complement(nx.random_regular_graph(count - 1 - degree, count, stream))
    return nx.random_regular_graph(degree, count, stream)


def _tuned(target: float, seed: int, count: int, rule: Rule | None) -> Graph:
    """Takes edges in a random order, and bisects on how many bring W's second eigenvalue to `target`."""
    if rule is None:
        raise ValueError("`second_eigenvalue` cannot tune fixed weights. Use auto, metropolis or `self`.")
    if count > _TUNED_NODES:
        raise ValueError(
            f"`second_eigenvalue` tunes graphs of up to {_TUNED_NODES:,} nodes. Give `p` instead."
        )
    if count == 1:
        return Graph(numbered(1), ())
    pairs = np.transpose(np.triu_indices(count, 1))
    stream = np.random.RandomState(seed)  # unlike Generator, it draws the same in every NumPy version
    best_edges = pairs
    best_second = math.inf
    for _ in range(min(_DRAWS, max(1, 2 * _TUNED_NODES // count))):
        order = stream.permutation(pairs)
        low, high = count - 1, len(pairs)
        while low <= high:
            edges = order[: (low + high) // 2]
            _, second = Mixing(count, edges, rule(count, edges)).extremes()
            second = round(second, _EIGENVALUE_DIGITS)
            is_connected = second < 1
            if is_connected and abs(second - target) < abs(best_second - target):
                best_edges = edges
                best_second = second
            if second > target:
                low = len(edges) + 1
            else:
                high = len(edges) - 1
        if abs(best_second - target) <= _CLOSE_ENOUGH:
            break
    miss = abs(best_second - target)
    outcome = (
        f"the second eigenvalue nearest to {target:g} that was found on {count} nodes is {best_second:.3f}"
    )
    if miss > _REFUSE_BEYOND:
        raise ValueError(f"{outcome}. Ask for that, or change `nodes` or `weights`.")
    warnings = (f"{outcome}.",) if miss > _WARN_BEYOND else ()
    return Graph(numbered(count), simple(best_edges.tolist()), warnings)
