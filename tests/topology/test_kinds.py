"""Named graphs against their closed forms, and the graph routines against networkx."""

import math

import networkx as nx
import numpy as np
import pytest

from tests.topology.helpers import load, matrix_of, refusal
from zoma_node.topology.graph import components, diameter, simple

RANDOM_KINDS = ["random-regular", "small-world", "erdos-renyi"]
KINDS = ["ring", "line", "star", "complete", "grid", "torus", "hypercube", "exponential", *RANDOM_KINDS]


def degrees(topology):
    return {len(topology.neighbours(k)) for k in range(len(topology))}


@pytest.mark.parametrize(
    ("text", "nodes", "edges", "degree", "hops"),
    [
        ("{nodes: 9, graph: ring}", 9, 9, {2}, 4),
        ("{nodes: 9, graph: line}", 9, 8, {1, 2}, 8),
        ("{nodes: 9, graph: star}", 9, 8, {1, 8}, 2),
        ("{nodes: 9, graph: complete}", 9, 36, {8}, 1),
        ("{nodes: 12, graph: grid}", 12, 17, {2, 3, 4}, 5),
        ("{nodes: 16, graph: torus}", 16, 32, {4}, 4),
        ("{graph: {kind: torus, rows: 3, cols: 7}}", 21, 42, {4}, 4),
        ("{nodes: 12, graph: {kind: torus, cols: 2}}", 12, 18, {3}, 4),
        ("{nodes: 32, graph: hypercube}", 32, 80, {5}, 5),
        ("{graph: {kind: hypercube, dimension: 3}}", 8, 12, {3}, 3),
        ("{nodes: 16, graph: exponential}", 16, 56, {7}, 2),
        ("{Nodes: '9', GRAPH: {Kind: Small_World, degree: 4, p: 0}}", 9, 18, {4}, 2),
        ("{nodes: 9, graph: {kind: random-regular, degree: 2}}", 9, 9, {2}, 4),
        ("{nodes: 40, graph: {kind: random-regular, degree: 37}}", 40, 740, {37}, 2),
    ],
)
def test_shape(text, nodes, edges, degree, hops):
    topology = load(text)
    assert (len(topology), len(topology.edges)) == (nodes, edges)
    assert (degrees(topology), topology.diameter) == (degree, hops)


def test_grids_are_numbered_row_by_row():
    expected = ((0, 1), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (4, 5))
    for size in ("rows: 2", "cols: 3", "rows: 2, cols: 3"):
        assert load(f"{{nodes: 6, graph: {{kind: grid, {size}}}}}").edges == expected


def test_hypercube_neighbours_differ_in_one_bit():
    assert {i ^ j for i, j in load("{nodes: 16, graph: hypercube}").edges} == {1, 2, 4, 8}


def test_a_prime_torus_is_pointed_out():
    assert "7 is prime" in load("{nodes: 7, graph: torus}").warnings[0]


@pytest.mark.parametrize("kind", KINDS)
def test_one_node_and_two(kind):
    one, two = (load(f"{{nodes: {count}, graph: {kind}}}") for count in (1, 2))
    assert (one.edges, one.neighbours(0), one.diameter, matrix_of(one).tolist()) == ((), (), 0, [[1.0]])
    assert (two.edges, two.weights, two.diameter) == (((0, 1),), (0.5,), 1)


@pytest.mark.parametrize("kind", RANDOM_KINDS)
def test_random_kinds_are_connected_and_follow_their_seed(kind):
    drawn = [load(f"{{nodes: 24, graph: {{kind: {kind}, seed: {seed}}}}}") for seed in range(10)]
    assert len({topology.edges for topology in drawn}) == 10
    assert drawn[0] == load(f"{{nodes: 24, graph: {kind}}}")
    assert all(nx.is_connected(nx.from_numpy_array(matrix_of(topology))) for topology in drawn)


def test_erdos_renyi_has_the_density_asked_for():
    pairs = math.comb(200, 2)
    edges = len(load("{nodes: 200, graph: {kind: erdos-renyi, p: 0.2}}").edges)
    assert abs(edges - 0.2 * pairs) < 4 * math.sqrt(0.2 * 0.8 * pairs)


@pytest.mark.parametrize("count", [10, 20, 30])
@pytest.mark.parametrize(("weights", "target"), [("auto", 0.6), ("auto", 0.8), ("{self: 0.5}", 0.75)])
def test_tuning_reaches_the_second_eigenvalue_of_the_final_matrix(count, weights, target):
    graph = f"{{kind: erdos-renyi, second_eigenvalue: {target}, seed: 3}}"
    matrix = matrix_of(load(f"{{nodes: {count}, graph: {graph}, weights: {weights}}}"))
    assert np.linalg.norm(matrix - 1 / count, 2) == pytest.approx(target, abs=0.005)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{nodes: 4, graph: rnig}", "Did you mean 'ring'?"),
        ("{nodes: 4, graph: {knid: ring}}", "Did you mean 'kind'?"),
        ("{nodes: 4, graph: {kind: ring, rows: 2}}", "`rows` does not apply to ring"),
        ("{graph: ring}", "Add `nodes`"),
        ("{nodes: 4}", "graph: is missing"),
        ("{nodes: 12, graph: hypercube}", "Use 8 or 16"),
        ("{nodes: 12, graph: {kind: torus, rows: 4, cols: 4}}", "has 16 nodes, but 12"),
        ("{nodes: 12, graph: {kind: grid, rows: 5}}", "do not divide by 5"),
        ("{nodes: 9, graph: {kind: random-regular, degree: 3}}", "even `degree`"),
        ("{nodes: 8, graph: {kind: small-world, degree: 3}}", "even `degree`"),
        ("{nodes: 4, graph: {kind: random-regular, degree: 4}}", "Lower `degree`"),
        ("{nodes: 8, graph: {kind: random-regular, degree: 1}}", "Raise `degree`"),
        ("{nodes: 50, graph: {kind: erdos-renyi, p: 0.001}}", "Raise `p` to about 0.16"),
        ("{nodes: 9, graph: {kind: erdos-renyi, p: 0.5, second_eigenvalue: 0.5}}", "Keep one"),
        ("{nodes: 9, graph: {kind: erdos-renyi, second_eigenvalue: 0.5}, weights: {self: 0.9}}", "is 0.887"),
        ("{nodes: 10001, graph: ring}", "10000"),
        ("{nodes: 10000, graph: complete}", "250,000 edges"),
        ("{nodes: 10000, graph: {kind: erdos-renyi, p: 0.5}}", "250,000 edges"),
        ("{graph: {kind: grid, rows: 10000, cols: 10000}}", "10,000 nodes"),
    ],
)
def test_refusals(text, message):
    assert message in refusal(text)


@pytest.mark.parametrize("seed", range(40))
def test_diameter_and_components_agree_with_networkx(seed):
    count = 2 + 2 * seed
    graph = nx.gnm_random_graph(count, count + seed % 7 - 3, seed)
    parts = components(count, simple(graph.edges))
    assert sorted(parts) == sorted(map(sorted, nx.connected_components(graph)))
    graph.add_edges_from(nx.utils.pairwise(part[0] for part in parts))
    for connected in (graph, nx.minimum_spanning_tree(graph)):
        assert diameter(count, simple(connected.edges)) == nx.diameter(connected)
