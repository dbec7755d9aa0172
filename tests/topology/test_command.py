"""`zoma topology` on each kind of file."""

import json
import random

import pytest
from click.testing import CliRunner

from launcher.commands.topology import topology
from tests.needs import ROOT
from zoma_node.errors import InputError
from zoma_node.topology.graph import components, cuts, simple


def show(*arguments):
    return CliRunner().invoke(topology, list(map(str, arguments)), catch_exceptions=False).output


def test_plain_text():
    assert show(ROOT / "topologies" / "torus-4x4.yaml").splitlines() == [
        "nodes              16 (0, 1, 2, ..., 15)",
        "edges              32",
        "degrees            4",
        "diameter           4",
        "cut nodes          none",
        "cut links          none",
        "second eigenvalue  0.75",
        "least eigenvalue   0",
        "spectral gap       0.25",
        "emulation          none",
    ]


def test_single_losses_that_cut_the_graph_come_worst_first(tmp_path):
    (tmp_path / "kite.edges").write_text("a b\nb c\nc a\nc d\nd e\ne f\n")
    assert show(tmp_path / "kite.edges").splitlines()[4:6] == [
        "cut nodes          c (largest part left: 3), d (3), e (4)",
        "cut links          c to d (largest part left: 3), d to e (4), e to f (5)",
    ]
    (tmp_path / "line.yaml").write_text("{nodes: 21, graph: line}")
    assert "6 (14), and 11 more, which --json lists" in show(tmp_path / "line.yaml")
    facts = json.loads(show(tmp_path / "line.yaml", "--json"))
    assert (len(facts["cut_nodes"]), facts["cut_nodes"][0]) == (19, {"node": "10", "largest_part": 10})
    assert facts["cut_links"][-1] == {"between": ["19", "20"], "largest_part": 20}


def test_cuts_are_what_removing_each_node_and_edge_shows():
    rng = random.Random(0)
    for count in [*range(1, 13)] * 25:
        order = rng.sample(range(count), count)
        tree = [(order[k], rng.choice(order[:k])) for k in range(1, count)]
        edges = simple(tree + [rng.choices(order, k=2) for _ in range(rng.randrange(count))])
        by_node = {k: components(count, [edge for edge in edges if k not in edge]) for k in range(count)}
        by_edge = {edge: components(count, set(edges) - {edge}) for edge in edges}
        assert cuts(count, edges) == (
            {k: len(parts[-1]) for k, parts in by_node.items() if len(parts) > 2},
            {edge: len(parts[-1]) for edge, parts in by_edge.items() if len(parts) > 1},
        )
    assert len(cuts(10_000, [(k, k + 1) for k in range(9999)])[0]) == 9998  # deeper than Python's stack


def test_emulation_is_listed():
    lines = show(ROOT / "topologies" / "edge-mixed.yaml").splitlines()
    assert "  link server to phone: bandwidth 10 Mbit/s, latency 30 ms, jitter 8 ms" in lines


def test_json_of_a_graph_file(tmp_path):
    (tmp_path / "star.edges").write_text("a b\na c\na d\n")
    facts = json.loads(show(tmp_path / "star.edges", "--json"))
    assert (facts["nodes"], facts["degrees"], facts["diameter"]) == (list("abcd"), [3, 1, 1, 1], 2)
    assert facts["spectral_gap"] == pytest.approx(0.25)


@pytest.mark.parametrize("reference", ["net.yaml", "{nodes: 16, graph: torus, weights: metropolis}"])
def test_an_experiment_is_judged_by_its_strategy(tmp_path, reference):
    (tmp_path / "net.yaml").write_text("{nodes: 16, graph: torus, weights: metropolis}")
    experiment = tmp_path / "run.yaml"
    experiment.write_text(f"Topology: {reference}\nstrategy: GT\n")
    assert "warning: " in show(experiment)
    experiment.write_text(f"topology: {reference}\n")
    with pytest.raises(InputError, match="ED and EXTRA diverge"):
        show(experiment)


def test_a_doubt_about_a_bare_file_shows_a_topology_that_settles_it(tmp_path):
    (tmp_path / "g.txt").write_text("5 4\n1 2\n2 3\n3 4\n3 5\n")
    *facts, warning = show(tmp_path / "g.txt").splitlines()
    (tmp_path / "net.yaml").write_text(warning.split("`")[1])
    assert show(tmp_path / "net.yaml").splitlines() == facts
