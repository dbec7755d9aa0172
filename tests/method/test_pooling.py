"""Sums and gathered rows, and the hops that they take. tests/protocol runs them over faulty wires."""

import itertools
import math
from collections import defaultdict, deque
from functools import partial

import networkx as nx
import numpy as np
import pytest

from tests.protocol.cluster import in_steps, pause
from zoma_node.method.pooling import NodePool, SimulatedPool
from zoma_node.method.routes import Routes
from zoma_node.method.sketch import sketch


class Network:
    """Links that each take one unit of time, and nodes that take none."""

    def __init__(self, graph, piece_bytes=1024):
        self.graph = nx.convert_node_labels_to_integers(graph)
        self.diameter = nx.diameter(graph)
        self.routes = Routes([sorted(self.graph[node]) for node in range(len(graph))], self.diameter)
        self.piece_bytes = piece_bytes
        self.queues = defaultdict(deque)
        self.clocks = [0] * len(graph)
        self.bytes = 0
        self.pools = [NodePool(self.routes, node, End(self, node), piece_bytes) for node in range(len(graph))]

    def run(self, work):
        """What `work(node, pool)` returns on each node."""
        results = {}

        def note(node, pool):
            results[node] = work(node, pool)

        list(itertools.zip_longest(*(in_steps(partial(note, *each)) for each in enumerate(self.pools))))
        assert not any(self.queues.values())
        return [results[node] for node in range(len(self.pools))]


class End:
    def __init__(self, network, node):
        self.network = network
        self.node = node

    def share(self, peer, payload):
        network = self.network
        assert network.graph.has_edge(self.node, peer) and len(payload) <= network.piece_bytes
        network.queues[self.node, peer].append((network.clocks[self.node] + 1, payload))
        network.bytes += len(payload)

    def take_share(self, peer):
        network = self.network
        while not network.queues[peer, self.node]:
            pause()
        arrival, payload = network.queues[peer, self.node].popleft()
        network.clocks[self.node] = max(network.clocks[self.node], arrival)
        return payload


def small_world(seed):
    nodes = 3 + seed % 9
    return nx.connected_watts_strogatz_graph(nodes, 2 + 2 * (nodes > 6), 0.5, seed=seed)


@pytest.mark.parametrize("seed", range(21))
def test_every_node_gets_the_bits_of_the_simulation_and_they_are_the_sum(seed):
    rng = np.random.default_rng(seed)
    network = Network(small_world(seed), piece_bytes=24)
    nodes = len(network.pools)
    sums = int(rng.integers(1, 7))
    maxima = int(rng.integers(3))
    turn = [None, 0, 1][seed // 7]
    rows = rng.normal(size=(nodes, sums + maxima)) * 10.0 ** rng.integers(-8, 8, (nodes, 1))
    totals = network.run(lambda node, pool: pool.total([rows[node]], maxima, turn))
    simulation = SimulatedPool(network.routes)
    total = simulation.total(rows, maxima, turn)
    assert [on_node.tobytes() for on_node in totals] == [total.tobytes()] * nodes
    np.testing.assert_allclose(total, [*map(math.fsum, rows.T[:sums]), *rows.max(0)[sums:]], rtol=1e-12)
    counted = sum(pool.sent for pool in network.pools)
    assert counted == network.bytes == simulation.sent == 2 * (nodes - 1) * rows[0].nbytes


@pytest.mark.parametrize(
    "graph",
    [
        *map(nx.cycle_graph, (3, 5, 7, 10, 11)),
        *map(nx.path_graph, (2, 6, 9)),
        nx.star_graph(5),
        nx.complete_graph(6),
        nx.grid_2d_graph(4, 4, periodic=True),
        nx.hypercube_graph(3),
        nx.petersen_graph(),
        *map(small_world, range(4, 9)),
    ],
)
def test_gathering_takes_about_a_diameter_and_each_row_reaches_each_node_once(graph):
    network = Network(graph)
    nodes = len(graph)
    rounds = np.random.default_rng(0).normal(size=(20, nodes, 3)).astype(np.float32)
    for gathered in network.run(lambda node, pool: [pool.gathered([rows[node]]) for rows in rounds]):
        np.testing.assert_array_equal(gathered, rounds)
    assert max(network.clocks) <= 1.25 * network.diameter * (len(rounds) + 1)
    assert sum(pool.sent for pool in network.pools) == network.bytes == (nodes - 1) * rounds.nbytes


@pytest.mark.parametrize("graph", [nx.cycle_graph(10), nx.path_graph(7), nx.grid_2d_graph(3, 5)])
def test_totals_in_turn_take_a_diameter_each(graph):
    network = Network(graph)
    network.run(lambda node, pool: [pool.total([[node]], turn=turn) for turn in range(20)])
    assert max(network.clocks) <= network.diameter * 21


@pytest.mark.parametrize("seed", range(9))
def test_a_late_total_makes_no_node_wait_and_a_resumed_pool_finds_it_again_uncounted(seed):
    network = Network(small_world(seed))
    rows = np.random.default_rng(seed).normal(size=(len(network.pools), 4))

    def in_rounds(node, pool):
        pool.begin_total([rows[node]])
        for round_ in range(1, pool.late_hops + 1):
            network.clocks[node] = round_
            pool.pass_on()
            assert network.clocks[node] == round_
        return pool.late_total([rows[node]])

    expected = SimulatedPool(network.routes).total(rows, turn=0)
    np.testing.assert_array_equal(network.run(in_rounds), [expected] * len(rows))
    assert sum(pool.sent for pool in network.pools) == network.bytes
    resumed = Network(small_world(seed))
    again = resumed.run(lambda node, pool: pool.late_total([rows[node]]))
    np.testing.assert_array_equal(again, [expected] * len(rows))
    assert not any(pool.sent for pool in resumed.pools)


def test_another_pool_may_come_in_the_midst_of_a_late_total():
    def interrupted(node, pool):
        pool.begin_total([[node]])
        pool.pass_on()
        between = pool.total([[1.0]])
        pool.pass_on()
        return [*between, *pool.late_total([[node]])]

    assert Network(nx.cycle_graph(8)).run(interrupted) == [[8, 28]] * 8


@pytest.mark.parametrize("vector", [np.ones(100_000), np.arange(777.0), np.eye(1000)[999]])
def test_a_sketch_about_keeps_a_length(vector):
    assert np.linalg.norm(sketch(vector)) == pytest.approx(np.linalg.norm(vector), rel=0.15)
