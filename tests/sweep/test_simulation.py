"""`zoma simulate` on more nodes than one machine could start."""

import re

import numpy as np
import pytest

from launcher.progress import Display
from launcher.results.directory import RunDirectory
from launcher.running.simulation import simulate
from tests import paper
from tests.running import models, summary, write_game, zoma
from zoma_node.config.experiment import load_experiment

# Every node runs the file, so each makes only its own part.
CODE = paper.QUADRATIC.replace("range(16)", "()").replace("PARTS[node]", "parts(node)")


@pytest.mark.slow
@pytest.mark.parametrize(("strategy", "nodes"), [("ed", 100), ("extra", 100), ("gt", 1000)])
def test_many_nodes_follow_the_papers_recursion(tmp_path, monkeypatch, strategy, nodes):
    module = {}
    exec(CODE, module)
    monkeypatch.setattr(paper, "PARTS", list(map(module["parts"], range(nodes))))
    topology = {"nodes": nodes, "graph": "ring", "weights": {"self": 0.6}}
    file = write_game(
        tmp_path, code=CODE, problem=paper.SIZES, topology=topology, strategy=strategy, rounds=8
    )
    run = tmp_path / "run"
    zoma("simulate", file, "--out", run)

    eye = np.eye(nodes)
    w = 0.6 * eye + 0.2 * (np.roll(eye, 1, 0) + np.roll(eye, -1, 0))
    expected = paper.as_printed(strategy, w, np.zeros((nodes, 5)), paper.signed_steps(0.05, 0.05), 8)
    np.testing.assert_allclose(models(run), expected, rtol=0, atol=1e-9)
    assert summary(run)["oracle_calls"] == nodes * 2 * 5 * (1 + 2 * 7)  # two points a round after the first
    assert summary(run)["bytes"] == {
        "payload": nodes * 2 * 40 * 8 * (2 if strategy == "gt" else 1),
        "wire": 0,
    }


def test_a_simulation_says_that_it_ignores_edge_profiles_and_keeps_earlier_results(tmp_path):
    file = write_game(tmp_path, topology={"nodes": 3, "graph": "ring", "link": {"latency": "1 s"}})
    assert "edge profiles" in zoma("simulate", file, "--out", tmp_path / "run")
    before = summary(tmp_path / "run")
    assert "holds a run already" in zoma("simulate", file, "--out", tmp_path / "run", status=2)
    assert summary(tmp_path / "run") == before


def test_a_long_coordinate_pass_shows_its_progress(tmp_path):
    notes = []

    class Noting(Display):
        def update(self, round_, rounds, metrics, note=""):
            notes.append(note)

    code = "import time\ndef loss(x, y, sample, node):\n    time.sleep(0.1 * node)\n    return x[:, 0]"
    file = write_game(tmp_path, 2, code, {"dim_x": 4000}, rounds=1)
    simulate(load_experiment(file), RunDirectory(tmp_path / "run"), Noting())
    assert any(re.fullmatch(r"node 1: coordinate pass \d+%, about \d+ s left", note) for note in notes)
