"""Mixing matrices against closed forms, and the stability check against the recursion that it protects."""

import math

import numpy as np
import pytest

from tests.topology.helpers import eigenvalues, load, matrix_of, refusal, reloaded
from zoma_node.topology import mixing

IRREGULAR = "nodes: 5, graph: {edges: [[0, 1], [1, 2], [1, 3], [2, 3], [3, 4]]}"


def pair(least):
    """Two nodes whose W has the eigenvalues 1 and `least`."""
    return f"{{graph: {{edges: [[a, b]]}}, weights: {{edges: [{(1 - least) / 2!r}]}}}}"


def test_the_lazy_ring_has_its_known_spectrum():
    topology = load("{nodes: 30, graph: ring, weights: {self: 0.9}}")
    expected = np.sort(0.9 + 0.1 * np.cos(2 * np.pi * np.arange(30) / 30))
    np.testing.assert_allclose(eigenvalues(topology), expected, atol=1e-14)
    np.testing.assert_allclose(topology.neighbours(0), [(1, 0.05), (29, 0.05)])


def test_rules_on_an_irregular_graph():
    assert load(f"{{{IRREGULAR}, weights: Metropolis}}").weights == (0.25,) * 5
    kept = matrix_of(load(f"{{{IRREGULAR}, weights: {{self: 0.7}}}}")).diagonal()
    np.testing.assert_allclose(kept, [0.9, 0.7, 0.8, 0.7, 0.9])


@pytest.mark.parametrize(
    "kind", ["ring", "line", "grid", "torus", "exponential", "small-world", "erdos-renyi"]
)
@pytest.mark.parametrize("count", [9, 16, 30])
def test_auto_blends_just_enough(kind, count):
    topology = load(f"{{nodes: {count}, graph: {kind}}}")
    matrix = matrix_of(topology)
    assert (matrix == matrix.T).all() and (matrix >= 0).all()
    np.testing.assert_allclose(matrix.sum(axis=0), 1, atol=1e-14)
    assert -1e-9 < np.linalg.eigvalsh(matrix)[0] < 2e-6
    assert topology.warnings == reloaded(topology).warnings == ()


@pytest.mark.parametrize("noise", [-1e-13, 1e-13])
@pytest.mark.parametrize("kind", ["ring", "torus", "star", "complete", "erdos-renyi"])
def test_auto_does_not_depend_on_the_last_bits_of_lapack(monkeypatch, kind, noise):
    text = f"{{nodes: 16, graph: {kind}}}"
    eigvalsh = np.linalg.eigvalsh
    expected = load(text).weights
    monkeypatch.setattr(np.linalg, "eigvalsh", lambda matrix: eigvalsh(matrix) + noise)
    assert load(text).weights == expected


@pytest.mark.parametrize(
    ("kind", "count", "least"),
    [("grid", 16, "-0.43"), ("hypercube", 8, "-0.5"), ("torus", 16, "-0.6"), ("ring", 6, "-0.3333")],
)
def test_plain_metropolis_is_refused_where_it_diverges_but_not_for_gt(kind, count, least):
    text = f"{{nodes: {count}, graph: {kind}, weights: metropolis}}"
    assert f"weights: the least eigenvalue of W is {least}" in refusal(text)
    assert "weights: auto" in refusal(text)
    assert least in load(text, gt=True).warnings[0]


@pytest.mark.parametrize("least", [-0.9, -0.34, -0.33, -0.1, 0.2])
def test_refusal_matches_the_roots_of_the_recursion(least):
    # Along an eigenvector and without a gradient, ED and EXTRA are z⁺ = λ(2z − z_prev).
    if max(abs(np.roots([1, -2 * least, least]))) >= 1:
        assert "diverge" in refusal(pair(least))
    else:
        assert len(load(pair(least)).warnings) == (least < 0)


def test_gt_is_refused_at_minus_one():
    assert "never agree" in refusal(pair(-1), gt=True)


def test_a_matrix_alone_is_a_topology():
    rows = [[0.75, 0.25, 0], [0.25, 0.5, 0.25], [0, 0.25, 0.75]]
    topology = load(f"weights: {{matrix: {rows}}}")
    assert matrix_of(topology).tolist() == rows
    assert topology == load(f"{{graph: line, weights: {{matrix: {rows}}}}}")


def test_weights_follow_the_edges_as_written():
    topology = load("{graph: {edges: [[2, 1], [0, 1], [1, 2]]}, weights: {edges: [0.1, 0.2, 0.1]}}")
    assert topology.neighbours(1) == ((0, 0.2), (2, 0.1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("weights: {matrix: []}", "is empty"),
        ("weights: {matrix: [[1, 0], [1]]}", "matrix[1]: has 1 entries"),
        ("weights: {matrix: [[0.5, 0.5], [0.5, 0.4]]}", "matrix[1]: sums to 0.9"),
        ("weights: {matrix: [[0.5, 0.5], [0.4, 0.6]]}", "matrix[0][1]: is 0.5, but [1][0] is 0.4"),
        ("weights: {matrix: [[1.5, -0.5], [-0.5, 1.5]]}", "holds -0.5"),
        ("weights: {matrix: [[1, 0], [0, 1]]}", "not connected"),
        ("weights: {matrix: [[nan]]}", "finite"),
        ("{nodes: 3, weights: {matrix: [[1]]}}", "1 rows for 3 nodes"),
        (
            "{graph: ring, weights: {matrix: [[.5, .5, 0], [.5, 0, .5], [0, .5, .5]]}}",
            "'0' and '2' have an edge",
        ),
        ("{nodes: 2, graph: ring, weights: {self: 1}}", "less than 1"),
        ("{nodes: 2, graph: ring, weights: 0.9}", "{self: 0.9}"),
        ("{nodes: 2, graph: ring, weights: metroplis}", "Did you mean 'metropolis'?"),
        ("{nodes: 2, graph: ring, weights: {edges: [0.5]}}", "List the edges"),
        ("{graph: {edges: [[0, 1]]}, weights: {edges: [0.5, 0.5]}}", "2 weights for 1 edges"),
        ("{graph: {edges: [[0, 1], [1, 0]]}, weights: {edges: [0.1, 0.2]}}", "two weights"),
        ("{graph: {edges: [[a, b], [b, c]]}, weights: {edges: [0.6, 0.6]}}", "at 'b' sum to 1.2"),
    ],
)
def test_refusals(text, message):
    assert message in refusal(text)


def test_the_largest_ring():
    topology = load("{nodes: 10000, graph: ring}")
    assert (set(topology.weights), topology.diameter) == ({0.25}, 5000)
    assert topology.extremes() == pytest.approx((0, 0.5 + math.cos(2 * math.pi / 10000) / 2), abs=1e-5)
    assert "diverge" in refusal("{nodes: 10000, graph: ring, weights: metropolis}")


@pytest.mark.parametrize("kind", ["star", "complete", "hypercube", "line", "erdos-renyi"])
def test_estimates_for_large_graphs_agree_with_the_full_spectrum(monkeypatch, kind):
    topology = load(f"{{nodes: 128, graph: {kind}, weights: metropolis}}", gt=True)
    monkeypatch.setattr(mixing, "DENSE_NODES", 1)
    assert topology.extremes() == pytest.approx(eigenvalues(topology)[[0, -2]], abs=1e-7)
