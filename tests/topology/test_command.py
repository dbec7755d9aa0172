"""`zoma topology` on each kind of file."""

import json

import pytest
from click.testing import CliRunner

from launcher.commands.topology import topology
from tests.needs import ROOT
from zoma_node.errors import InputError


def show(*arguments):
    return CliRunner().invoke(topology, list(map(str, arguments)), catch_exceptions=False).output


def test_plain_text():
    assert show(ROOT / "topologies" / "torus-4x4.yaml").splitlines() == [
        "nodes              16 (0, 1, 2, ..., 15)",
        "edges              32",
        "degrees            4",
        "diameter           4",
        "second eigenvalue  0.75",
        "least eigenvalue   0",
        "spectral gap       0.25",
        "emulation          none",
    ]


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
