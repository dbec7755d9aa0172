"""The files in experiments/ hold the paper's settings, and their command works."""

import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from experiments.__main__ import NAMES
from experiments.studies import STUDIES
from tests.needs import ROOT, shared_file
from tests.running import summary
from tests.sweep.making import cells

PAPER = ROOT / "experiments" / "paper"


def experiments(name):
    return [cell.experiment for cell in cells(PAPER / f"{name}.yaml", seeds="1")]


def weights(topology):
    w = np.zeros((len(topology), len(topology)))
    for node in range(len(topology)):
        for neighbour, weight in topology.neighbours(node):
            w[node, neighbour] = weight
    return w + np.diag(1 - w.sum(1))


def reproduce(*arguments, status=0):
    shared_file("ijcnn1.trn.bz2")  # or else it would be downloaded
    done = subprocess.run(
        [sys.executable, "-m", "experiments", *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"ZOMA_DATA": str(shared_file("a9a").parent)},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("name", NAMES)
def test_every_run_of_an_experiment_is_in_its_figure(name):
    parts = [cell.label.split(", ") for cell in cells(PAPER / f"{name}.yaml", seeds="1")]
    shown = [[not row.only or row.only in label_parts for label_parts in parts] for row in STUDIES[name]]
    assert np.any(shown, axis=0).all() and np.any(shown, axis=1).all()


@pytest.mark.parametrize(
    ("name", "loss", "directions"), [("hinge", "hinge", "sphere"), ("first-order", "smooth", "gradient")]
)
def test_settings_1_and_2_are_the_papers(name, loss, directions):
    found = experiments(name)
    assert len({(e.problem.data, e.settings.strategy, e.settings.estimator) for e in found}) == 16
    assert {e.settings.estimator.directions for e in found} == {"coordinate", directions}
    assert {(e.settings.estimator.method, e.settings.estimator.p) for e in found} == {
        ("storm", None),
        ("l2s", 0.1),
    }
    for each in found:
        assert (each.problem.loss, each.problem.test_fraction) == (loss, 0.2)
        np.testing.assert_allclose(np.sort(weights(each.topology))[:, -3:], [[0.05, 0.05, 0.9]] * 30)


def test_the_graphs_of_setting_3_mix_equally_fast():
    graphs = {len(each.topology): weights(each.topology) for each in experiments("network-size")}
    assert graphs.keys() == {1, 10, 20, 30}
    for nodes in (10, 20, 30):
        assert np.linalg.norm(graphs[nodes] - 1 / nodes, 2) == pytest.approx(0.6, abs=0.02)


def test_the_fair_classifier_runs_each_strategy_on_20_nodes():
    found = [(each.settings.strategy, len(each.topology)) for each in experiments("fair")]
    assert found == [("ed", 20), ("extra", 20), ("gt", 20)]


@pytest.mark.slow
def test_one_command_gives_the_sweep_the_baseline_the_table_and_the_figure(tmp_path):
    command = ["network-size", "--seeds", 1, "--set", "rounds=5", "--out", tmp_path]
    output = reproduce(*command)
    baseline = summary(tmp_path / "vrgda-10-step-0.01-problem.data=a9a/seed-0")
    assert baseline["oracle_calls"] == 100 * 2 * 246 + 5 * 10 * 20 * 6
    assert f"| VRGDA m = 10, step 0.01 | {baseline['metrics']['grad_norm']:.4g} | 0 of 1 |" in output
    assert output.count("| 30 nodes |") == 2 and imread(tmp_path / "network-size.png").std() > 0.05

    again = reproduce(*command)
    tables = output[output.index("| ijcnn1") :].partition("warning: ")[0]  # 5 rounds barely move
    assert "ZO-VRGDA, m =" not in again and again.endswith(tables)
    assert "step_y" in reproduce(*command, "--set", "step_y=0.5", status=2)
