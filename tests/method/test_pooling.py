"""Sums over a spanning tree. tests/protocol runs them over faulty wires."""

import itertools
import math
from collections import defaultdict, deque

import networkx as nx
import numpy as np
import pytest

from tests.protocol.cluster import in_steps, pause
from zoma_node.method.pooling import NodePool, SimulatedPool, Tree
from zoma_node.method.sketch import sketch

PIECE_BYTES = 24


class QueueWires:
    """One node's ends of the queues, of which there is one for each sender and receiver."""

    def __init__(self, graph, queues, node):
        self.graph = graph
        self.queues = queues
        self.node = node

    def share(self, peer, payload):
        assert self.graph.has_edge(self.node, peer) and len(payload) <= PIECE_BYTES
        self.queues[self.node, peer].append(payload)

    def take_share(self, peer):
        while not self.queues[peer, self.node]:
            pause()
        return self.queues[peer, self.node].popleft()


@pytest.mark.parametrize("seed", range(20))
def test_every_node_gets_the_bits_of_the_simulation_and_they_are_the_sum(seed):
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(3, 12))
    sums = int(rng.integers(1, 7))
    maxima = int(rng.integers(3))
    graph = nx.connected_watts_strogatz_graph(nodes, 2 + 2 * (nodes > 6), 0.5, seed=seed)
    tree = Tree.spanning([sorted(graph[node]) for node in range(nodes)])
    rows = rng.normal(size=(nodes, sums + maxima)) * 10.0 ** rng.integers(-8, 8, (nodes, 1))
    queues = defaultdict(deque)
    pools = [NodePool(tree, node, QueueWires(graph, queues, node), PIECE_BYTES) for node in range(nodes)]
    totals = []

    def work(node):
        totals.append(pools[node].total([rows[node]], maxima))

    list(itertools.zip_longest(*(in_steps(lambda node=node: work(node)) for node in range(nodes))))
    simulation = SimulatedPool(tree)
    total = simulation.total(rows, maxima)
    assert [on_node.tobytes() for on_node in totals] == [total.tobytes()] * nodes
    np.testing.assert_allclose(total, [*map(math.fsum, rows.T[:sums]), *rows.max(0)[sums:]], rtol=1e-12)
    assert sum(pool.sent for pool in pools) == simulation.sent == 2 * (nodes - 1) * rows[0].nbytes


@pytest.mark.parametrize("vector", [np.ones(100_000), np.arange(777.0), np.eye(1000)[999]])
def test_a_sketch_about_keeps_a_length(vector):
    assert np.linalg.norm(sketch(vector)) == pytest.approx(np.linalg.norm(vector), rel=0.15)
