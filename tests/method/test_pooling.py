"""Sums over a spanning tree. tests/protocol runs them over faulty wires."""

import itertools
import math
from collections import defaultdict, deque

import networkx as nx
import numpy as np
import pytest

from tests.protocol.cluster import in_steps, pause
from zoma_node.method.pooling import NodePool, Pool, Tree
from zoma_node.method.sketch import sketch


@pytest.mark.parametrize("seed", range(20))
def test_every_node_gets_the_bits_of_the_simulation_and_they_are_the_sum(seed):
    rng = np.random.default_rng(seed)
    nodes, sums, maxima = int(rng.integers(3, 12)), int(rng.integers(1, 7)), int(rng.integers(3))
    graph = nx.connected_watts_strogatz_graph(nodes, 2 + 2 * (nodes > 6), 0.5, seed=seed)
    tree = Tree.spanning([sorted(graph[node]) for node in range(nodes)])
    rows = rng.normal(size=(nodes, sums + maxima)) * 10.0 ** rng.integers(-8, 8, (nodes, 1))
    wires, totals, pools = defaultdict(deque), [], []

    def work(node):
        def share(peer, payload):
            assert graph.has_edge(node, peer) and len(payload) <= 24
            wires[node, peer].append(payload)

        def take(peer):
            while not wires[peer, node]:
                pause()
            return wires[peer, node].popleft()

        pools.append(pool := NodePool(tree, node, share, take, 24))
        totals.append(pool.total([rows[node]], maxima))

    list(itertools.zip_longest(*(in_steps(lambda node=node: work(node)) for node in range(nodes))))
    total = (alone := Pool(tree)).total(rows, maxima)
    assert [own.tobytes() for own in totals] == [total.tobytes()] * nodes
    np.testing.assert_allclose(total, [*map(math.fsum, rows.T[:sums]), *rows.max(0)[sums:]], rtol=1e-12)
    assert sum(pool.sent for pool in pools) == alone.sent == 2 * (nodes - 1) * rows[0].nbytes


@pytest.mark.parametrize("vector", [np.ones(100_000), np.arange(777.0), np.eye(1000)[999]])
def test_folding_about_keeps_a_length(vector):
    assert np.linalg.norm(sketch(vector)) == pytest.approx(np.linalg.norm(vector), rel=0.15)
