"""Where the nodes of a graph stand in a picture. NetworkX's comparable layouts would need SciPy."""

import functools

import networkx as nx
import numpy as np

from zoma_node.topology import Topology
from zoma_node.topology.mixing import Floats

_MOST_NODES = 1200
_MOST_STEPS = 10_000_000  # of the breadth-first searches
_ITERATIONS = 200


@functools.lru_cache(maxsize=16)
def positions(topology: Topology) -> Floats:
    """Return a row (x, y) for each node, from −1 to 1. The distance between two nodes follows their hops."""
    count = len(topology)
    if count == 1:
        return np.zeros((1, 2))
    angles = 2 * np.pi * np.arange(count) / count
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    complete = len(topology.edges) == count * (count - 1) // 2
    if complete or count > _MOST_NODES or count * len(topology.edges) > _MOST_STEPS:
        return circle
    hops = np.zeros((count, count))
    for node, lengths in nx.all_pairs_shortest_path_length(nx.Graph(topology.edges)):
        hops[node, list(lengths)] = list(lengths.values())
    # The circle parts nodes that have the same neighbours, which scaling alone would put on one spot.
    places = _majorize_stress(_classical_scaling(hops) + circle / 20, hops)
    places -= places.mean(axis=0)
    places = places @ np.linalg.svd(places, full_matrices=False)[2].T  # the longer side lies level
    places -= (places.max(axis=0) + places.min(axis=0)) / 2
    return np.asarray(places / np.abs(places).max())


def _classical_scaling(hops: Floats) -> Floats:
    """Return the places in the plane that classical multidimensional scaling gives for these distances."""
    inner = -(hops**2) / 2
    inner -= inner.mean(axis=0)
    inner -= inner.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(inner)
    return np.asarray(vectors[:, -2:] * np.sqrt(values[-2:].clip(0)))


def _majorize_stress(places: Floats, hops: Floats) -> Floats:
    """Improve the places by stress majorization, which lowers the sum of (distance / hops − 1)²."""
    inverse = np.divide(1, hops, out=np.zeros_like(hops), where=hops > 0)
    solver = np.linalg.inv(_laplacian(inverse**2) + 1 / len(hops))
    for _ in range(min(_ITERATIONS, 20_000 // len(hops))):
        as_complex = places @ [1, 1j]
        distances = np.abs(as_complex[:, None] - as_complex).clip(1e-9)
        places = solver @ (_laplacian(inverse / distances) @ places)
    return places


def _laplacian(weights: Floats) -> Floats:
    return np.asarray(np.diag(weights.sum(axis=1)) - weights)
