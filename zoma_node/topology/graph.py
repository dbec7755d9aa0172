"""Undirected graphs as sorted edge lists over the nodes 0 to count - 1."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

from zoma_node import limits
from zoma_node.topology.names import from_labels

Edge = tuple[int, int]


@dataclass(frozen=True)
class Graph:
    names: Sequence[str]
    edges: tuple[Edge, ...]
    warnings: tuple[str, ...] = ()


def numbered(count: int) -> list[str]:
    return [str(index) for index in range(count)]


def ordered(i: int, j: int) -> Edge:
    return (i, j) if i < j else (j, i)


def simple(pairs: Iterable[Edge]) -> tuple[Edge, ...]:
    """Sorted edges without directions, repeats or loops."""
    return tuple(sorted({ordered(i, j) for i, j in pairs if i != j}))


def check_size(nodes: int, edges: float = 0) -> None:
    if nodes > limits.NODES:
        raise ValueError(f"has more than the limit of {limits.NODES:,} nodes. Use a smaller graph.")
    if edges > limits.EDGES:
        raise ValueError(f"has more than the limit of {limits.EDGES:,} edges. Use a sparser graph.")


def labelled_graph(labels: Mapping[Any, str], pairs: Iterable[tuple[Any, Any]]) -> Graph:
    """The graph of a file that has a label for each node's id, and edges between those ids."""
    if not labels:
        raise ValueError("has no nodes. Is it the right file?")
    check_size(len(labels))
    index = {node: k for k, node in enumerate(labels)}
    edges: set[Edge] = set()
    for pair in pairs:
        stray = [reprlib.repr(end) for end in pair if end not in index]
        if stray:
            raise ValueError(
                f"an edge ends at {stray[0]}, which is not a node. Declare it, or correct the edge."
            )
        if pair[0] != pair[1]:
            edges.add(ordered(index[pair[0]], index[pair[1]]))
            check_size(0, len(edges))
    return Graph(from_labels(list(labels.values())), simple(edges))


def components(count: int, edges: Iterable[Edge]) -> list[list[int]]:
    """The connected parts, smallest first."""
    adjacent = _adjacent(count, edges)
    seen: set[int] = set()
    parts = []
    for start in range(count):
        if start not in seen:
            parts.append(sorted(_distances(adjacent, start)))
            seen.update(parts[-1])
    return sorted(parts, key=len)


def diameter(count: int, edges: Sequence[Edge]) -> int:
    """The most hops between any two nodes of a connected graph."""
    adjacent = _adjacent(count, edges)
    if len(edges) == count - 1:  # in a tree, the farthest node from anywhere ends a longest path
        *_, end = _distances(adjacent, 0)
        return max(_distances(adjacent, end).values())
    if all(len(others) == 2 for others in adjacent):  # a ring
        return count // 2
    # All breadth-first searches at once: bit j of reached[k] says that j is within `hops` of k.
    reached = [1 << node for node in range(count)]
    everyone = (1 << count) - 1
    hops = 0
    while any(bits != everyone for bits in reached) and hops < count:
        reached = [reduce(or_, [reached[j] for j in adjacent[k]], bits) for k, bits in enumerate(reached)]
        hops += 1
    return hops


def cuts(count: int, edges: Sequence[Edge]) -> tuple[dict[int, int], dict[Edge, int]]:
    """The nodes, and the edges, whose loss would cut a connected graph, each with the largest part's size."""
    adjacent = _adjacent(count, edges)
    rank, parent = _depth_first(adjacent)
    # Tarjan: a subtree hangs on its parent alone if none of its edges leads to an earlier node than that.
    earliest = dict(rank)  # the least rank that an edge from each node's subtree leads to
    subtree_size = [1] * count
    hanging_sizes: list[list[int]] = [[] for _ in range(count)]
    bridges = {}
    for node in reversed(list(rank)[1:]):
        above = parent[node]
        reach = min([earliest[node], *(rank[other] for other in adjacent[node] if other != above)])
        earliest[above] = min(earliest[above], reach)
        subtree_size[above] += subtree_size[node]
        if reach >= rank[above]:
            hanging_sizes[above].append(subtree_size[node])
        if reach > rank[above]:
            bridges[ordered(above, node)] = max(subtree_size[node], count - subtree_size[node])
    largest_parts = (max([count - 1 - sum(sizes), *sizes]) for sizes in hanging_sizes)
    cut_nodes = {node: largest for node, largest in enumerate(largest_parts) if largest < count - 1}
    return cut_nodes, bridges


def _depth_first(adjacent: list[list[int]]) -> tuple[dict[int, int], list[int]]:
    """Each node's rank in a depth-first search from node 0, in that order, and each node's parent."""
    rank: dict[int, int] = {}
    parent = [0] * len(adjacent)
    stack = [(0, 0)]
    while stack:
        node, above = stack.pop()
        if node not in rank:
            rank[node] = len(rank)
            parent[node] = above
            stack += [(other, node) for other in adjacent[node] if other not in rank]
    return rank, parent


def _adjacent(count: int, edges: Iterable[Edge]) -> list[list[int]]:
    adjacent: list[list[int]] = [[] for _ in range(count)]
    for i, j in edges:
        adjacent[i].append(j)
        adjacent[j].append(i)
    return adjacent


def _distances(adjacent: list[list[int]], start: int) -> dict[int, int]:
    """Hops from `start` to each node that it reaches, nearest first."""
    distances = {start: 0}
    queue = [start]
    for node in queue:
        for other in adjacent[node]:
            if other not in distances:
                distances[other] = distances[node] + 1
                queue.append(other)
    return distances
