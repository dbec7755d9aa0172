"""Real nodes under `min_nodes`: they leave and return, and a simulation repeats the run to the bit."""

import os
import shutil
import signal

import numpy as np
import pytest
from sklearn.datasets import load_wine

from tests import paper
from tests.hosts.processes import wait_until
from tests.network.by_hand import HOLDING, in_namespaces, on_loopback
from tests.running import (
    finished,
    models,
    node_models,
    node_pid,
    node_status,
    simulated,
    started,
    summary,
    wait_for_round,
    write_game,
    zoma,
)
from zoma_node.store.folder import NodeFolder

pytestmark = pytest.mark.slow

BRIEF = {"start": 60, "peer": 3}


def test_twelve_nodes_lose_a_quarter_and_take_one_back_wiped(tmp_path):
    settings = {
        "code": paper.QUADRATIC + HOLDING,
        "problem": paper.SIZES,
        "estimator": "gda",
        "timeouts": BRIEF,
    }
    settings |= {"step_x": 0.1, "step_y": 0.1, "rounds": 2000, "record_every": 20, "checkpoint_every": 100}
    with in_namespaces(tmp_path, "abcdefghijkl", graph="torus", min_nodes=7, **settings) as nodes:
        (tmp_path / "hold").write_text("0.02")
        nodes.start()
        nodes.wait_for_absence_of()
        nodes.kill(*"bgk")
        nodes.wait_for_absence_of(*"bgk")
        left, folder = [0, 2, 3, 4, 5, 7, 8, 9, 11], NodeFolder(nodes.out, "a")

        def has_arrived():
            return np.abs(folder.snapshot(folder.snapshot_rounds()[-2]) - paper.saddle_of(left)).max() < 1e-6

        wait_until(has_arrived, "the saddle point of the nine", 100)
        shutil.rmtree(nodes.out / "nodes/g")
        nodes.start("g")
        nodes.wait_for_absence_of(*"bk")
        last = nodes.finish_as_replayed(gone="bk")["presence"][-1]
    assert last["absent"] == ["b", "k"] and "g" in last["anew"]
    assert np.abs(node_models(nodes.out, "acdefghijl") - paper.saddle_of([*left, 6])).max() < 1e-6


@pytest.mark.parametrize(
    "settings",
    [
        {"strategy": "scalars", "step_x": "auto", "estimator": {"batch": 1}, "seed": "random"},
        {"strategy": "gt", "compression": "int8", "local_steps": 3, "max_calls": 20_000},
    ],
)
def test_the_smaller_part_stops_and_rejoins_and_collect_does_without_a_folder(tmp_path, settings):
    with in_namespaces(tmp_path, "abcde", min_nodes=3, rounds=600, timeouts=BRIEF, **settings) as nodes:
        (tmp_path / "hold").write_text("0.01" if "seed" in settings else "0.03")
        nodes.start()
        nodes.wait_for_absence_of()
        wait_for_round(nodes.out, "a", 25)
        nodes.net.partition([0, 1])
        for name in "ab":
            said = finished(nodes.processes[name], 1)
            assert (
                "only 2 of the 5 nodes are connected here, and min_nodes is 3" in said and "--resume" in said
            )
        nodes.net.heal()
        nodes.resume("b")
        nodes.wait_for_absence_of("a")
        whole = nodes.finish_as_replayed(gone="a")
    assert whole["presence"][-1]["anew"] == ["b"]
    said = zoma("collect", *(nodes.out / "nodes" / name for name in "bcd"), "--out", tmp_path / "some")
    assert "nodes a, e were not among the folders here" in said and "at the end, 3 nodes of 5" in said
    np.testing.assert_array_equal(models(tmp_path / "some")[1:4], node_models(nodes.out, "bcd"))


def test_a_run_begins_without_a_node_whose_data_is_then_scaled_like_the_others(tmp_path):
    features, labels = load_wine(return_X_y=True)
    np.savetxt(tmp_path / "wine.csv", np.c_[features, labels % 2], delimiter=",")
    problem = dict.fromkeys(["objective", "dim_x", "dim_y", "batched"])
    problem |= {"kind": "robust-logistic", "data": "wine.csv", "standardize": True, "split": "label"}
    settings = {"problem": problem, "estimator": "page", "step_x": 0.05, "step_y": 0.05, "timeouts": BRIEF}
    with on_loopback(tmp_path, min_nodes=2, rounds=300, **settings) as nodes:
        nodes.start("a", "b")
        first = nodes.finish_as_replayed(gone="c")
        assert first["presence"] == [{"round": 0, "absent": ["c"]}] and first["metrics"]["grad_norm"] < 0.02
        shutil.copytree(nodes.out, tmp_path / "launched")
    said = zoma("run", tmp_path / "launched", "--resume", "--set=rounds=900")
    assert "without c from round 0; all from round 300" in said
    again = summary(tmp_path / "launched")
    assert again["metrics"]["grad_norm"] < 0.02 and not again["warnings"]
    np.testing.assert_array_equal(
        models(tmp_path / "launched"), models(simulated(tmp_path / "launched/experiment.yaml"))
    )


def test_a_launcher_goes_on_without_a_node_of_a_large_model(tmp_path):
    code = (
        "import time\ndef loss(x, y, sample, node):\n    time.sleep(0.03)\n    return x[node] + x[:9] @ x[:9]"
    )
    problem = {"dim_x": 500_000, "dim_y": 0, "batched": False}
    settings = {
        "estimator": {"method": "gda", "start": "directions", "batch": 1},
        "timeouts": BRIEF,
        "restarts": 0,
    }
    file = write_game(tmp_path, 3, code, problem, min_nodes=2, rounds=50, dtype="float32", **settings)
    with started("run", file, "--out", out := tmp_path / "run") as process:
        wait_for_round(out, 0, 10)
        os.kill(node_pid(out, 0), signal.SIGKILL)
        said = finished(process)
    assert (
        "going on without node 0: node 0 was killed by SIGKILL" in said
        and "node 0 was absent at the end" in said
    )
    zoma("simulate", out, "--out", tmp_path / "replay")
    np.testing.assert_array_equal(models(out), models(tmp_path / "replay"))
    assert np.isnan(models(out)[0]).all() and np.isfinite(models(out)[1:]).all()


def test_a_waiting_node_names_the_one_that_is_really_missing(tmp_path):
    with on_loopback(tmp_path, "abcd", graph="line") as nodes:
        nodes.start_held(2)
        nodes.kill("d")
        wait_until(lambda: node_status(nodes.out, "a")["waiting_for"] == ["d"], "node a to know")
        wait_until(lambda: "waiting for node d" in (nodes.out / "nodes/a/log").read_text(), "its log")
