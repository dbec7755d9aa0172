"""Under `min_nodes`, one node's trouble is its own. And a fleet's results say what is not known."""

import json
import shutil

import numpy as np
import pytest

from tests.commands.test_stopping import STUCK, UNINTERRUPTIBLE, get_stuck
from tests.hosts.processes import isolated, run
from tests.needs import need_programs, need_root
from tests.network.by_hand import HELD_GAME, on_loopback
from tests.running import (
    ZOMA,
    finished,
    loopback_nodes,
    models,
    simulated,
    started,
    summary,
    wait_for_round,
    write_game,
    zoma,
)

pytestmark = pytest.mark.slow

# Waiting for `timeouts.peer` would take longer than a test may.
FLEET = {"min_nodes": 2, "rounds": 300, "timeouts": {"peer": 1000}}


@pytest.mark.parametrize(
    ("trouble", "limits", "told"),
    [
        ("time.sleep(1000)", {"timeouts": {"round": 3, "peer": 1000}}, "waited over 3 s for its objective"),
        ("raise OSError('no sensor')", {}, "no sensor"),
        ("time.sleep(1000)", {"problem": {"timeout": 0.5}}, "no value within 0.5 s"),
        (UNINTERRUPTIBLE, {"problem": {"timeout": 0.5}}, "cannot be interrupted"),
    ],
    ids=["timeouts.round", "error", "problem.timeout", "compiled"],
)
def test_the_others_go_on_without_a_node_whose_objective_hangs_or_fails(tmp_path, trouble, limits, told):
    file = write_game(tmp_path, code=HELD_GAME + STUCK.format(trouble), **FLEET | limits)
    (tmp_path / "hold").touch()
    with started("run", file, "--out", out := tmp_path / "run") as launcher:
        wait_for_round(out, 0, 10)
        get_stuck(tmp_path)
        for name in ("hold", "stuck"):
            (tmp_path / name).unlink()
        assert "node 0 has left the run" in finished(launcher)
    assert summary(out)["presence"][-1]["absent"] == ["0"]
    assert any("node 0 has left the run" in text and told in text for text in summary(out)["warnings"])
    np.testing.assert_array_equal(models(out), models(simulated(out / "experiment.yaml")))


def test_a_divergence_still_stops_all(tmp_path):
    assert "diverged" in zoma(
        "run", write_game(tmp_path, step_x=3, step_y=3, **FLEET), cwd=tmp_path, status=1
    )
    assert "presence" not in summary(tmp_path / "runs/experiment")


def test_the_others_go_on_without_a_node_whose_disk_is_full(tmp_path):
    need_root()
    need_programs("unshare")
    with on_loopback(tmp_path, record_every=1, **FLEET) as nodes:
        nodes.start("a", "b")
        script = 'mount -o remount,size=400k small && { "$@" 2>&1; echo "status $?"; }'
        command = ["sh", "-c", script, "sh", *ZOMA, "node", nodes.file, "--name=c", "--out=small"]
        printed = run(isolated(command, emptied=["small"]), cwd=tmp_path)
        assert "disk is full" in printed and printed.endswith("status 1\n") and "Traceback" not in printed
        last = nodes.finish_as_replayed(gone="c")["presence"][-1]
    assert last["absent"] == ["c"] and last["round"] > 0


def test_collect_leaves_out_the_rounds_that_a_wiped_node_has_forgotten(tmp_path):
    with on_loopback(tmp_path, min_nodes=2, rounds=600, record_every=4, checkpoint_every=8) as nodes:
        nodes.start_held()
        nodes.kill("c")
        shutil.rmtree(nodes.out / "nodes/c")
        nodes.start("c")
        result = nodes.finish_as_replayed()
    returned = result["presence"][-1]["round"]
    assert any(
        f"leaves out rounds 0 to {returned}, since the records of node c" in text
        for text in result["warnings"]
    )

    def curves(folder):
        return {
            row["round"]: row["metrics"] for row in json.loads((folder / "history.json").read_text())["rows"]
        }

    truth = curves(simulated(nodes.out / "experiment.yaml"))
    assert curves(nodes.out) == {round_: metrics for round_, metrics in truth.items() if round_ > returned}


@pytest.mark.parametrize("run_id", ["trial", None])
def test_collect_takes_a_run_that_was_started_by_hand_and_extended(tmp_path, run_id):
    with on_loopback(tmp_path, "ab", rounds=20, run_id=run_id) as nodes:
        for options in ([], ["--resume", "--set=rounds=40", "--set=local_steps=1"]):
            nodes.start(options=options)
            nodes.finish()
            zoma("collect", *(nodes.out / "nodes" / name for name in "ab"), "--out", tmp_path / "all")
    zoma("collect", nodes.out)
    for folder in (nodes.out, tmp_path / "all"):
        np.testing.assert_array_equal(models(folder), models(simulated(nodes.file, "rounds=40")))


def test_a_node_that_is_added_is_told_to_start_a_new_run_from_the_old(tmp_path):
    with loopback_nodes("abc") as entries:
        file, out = write_game(tmp_path, entries[:2], rounds=10, security="none"), tmp_path / "run"
        zoma("run", file, "--out", out)
        write_game(tmp_path, entries, rounds=10, security="none", timeouts={"start": 1})
        ways = [
            (2, "run", file, "--out", out, "--resume"),
            (2, "run", out, "--resume", "--set=topology.nodes=[a, b, c]"),
            (2, "node", file, "--name=a", "--out", out, "--resume"),
            (2, "node", file, "--name=c", "--out", out),
            (1, "node", file, "--name=c", "--out", tmp_path / "elsewhere"),
        ]
        for status, *arguments in ways:
            printed = zoma(*arguments, status=status)
            assert "is a new run" in printed and "start_from=" in printed
    assert not (out / "nodes/c").exists()
    carried = simulated(file, f"start_from={out}", "rounds=1", "step_x=0", "step_y=0")
    np.testing.assert_allclose(models(carried), [models(out).mean(0)] * 3)
