"""`zoma run`: what it leaves, and how it ends."""

import contextlib
import os
import pty
import signal
import subprocess

import numpy as np
import psutil
import pytest

from tests.hosts.processes import wait_until
from tests.network.by_hand import HELD_GAME, UNFORGETTING
from tests.running import (
    GAME,
    ZOMA,
    finished,
    models,
    node_pid,
    simulated,
    started,
    summary,
    wait_for_round,
    write_experiment,
    write_game,
    zoma,
)


@contextlib.contextmanager
def under_way(folder, extra_code="", **settings):
    """A launcher whose run crawls while the file `hold` exists. No process of it may outlast the block."""
    file = write_game(
        folder,
        code=HELD_GAME + extra_code,
        **UNFORGETTING | {"rounds": 1000, "checkpoint_every": 10} | settings,
    )
    (folder / "hold").touch()
    (folder / "tmp").mkdir()
    with started("run", file, "--out", folder / "run", env={"TMPDIR": str(folder / "tmp")}) as launcher:
        wait_for_round(folder / "run", 0, 25)
        family = psutil.Process(launcher.pid).children(recursive=True)
        assert len(family) >= 3
        yield launcher
        wait_until(lambda: not any(map(is_alive, family)), "every process of the run to end")
    assert not list(folder.rglob("pid")) and not list(folder.rglob("*.secret"))


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def assert_as_undisturbed(folder):
    np.testing.assert_array_equal(models(folder / "run"), models(simulated(folder / "experiment.yaml")))


@pytest.mark.slow
def test_the_built_in_example_writes_the_promised_run_directory(tmp_path):
    printed = zoma("run", cwd=tmp_path)
    run = tmp_path / "runs" / "example"
    result = summary(run)
    assert "\x1b" not in printed and "round " in printed and "results in runs/example" in printed
    assert (result["format"], result["status"], result["rounds"]) == (1, "completed", 1000)
    assert result["seconds"]["total"] > result["seconds"]["rounds"] > 0
    assert result["bytes"]["wire"] > result["bytes"]["payload"] > 0
    assert result["metrics"]["test_accuracy"] > result["metrics"]["majority_baseline"] + 0.2
    with np.load(run / "model.npz") as model:
        assert model["node_x"].shape == model["node_y"].shape == (len(result["nodes"]), 10)
        np.testing.assert_allclose(model["x"], model["node_x"].mean(0))
    assert {"log", "metrics.jsonl", "checkpoints"} <= {path.name for path in (run / "nodes" / "0").iterdir()}
    np.testing.assert_array_equal(models(simulated(run / "experiment.yaml")), models(run))


@pytest.mark.slow
def test_a_terminal_gets_a_live_bar(tmp_path):
    ours, theirs = pty.openpty()
    command = [*ZOMA, "run", write_game(tmp_path, 2, rounds=300)]
    env = os.environ | {"TERM": "xterm", "GAME_PAUSE": "0.002"}
    with subprocess.Popen(command, stdout=theirs, cwd=tmp_path, env=env) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError), os.fdopen(ours, "rb", buffering=0) as screen:
            while part := screen.read(4096):
                shown += part
    assert process.returncode == 0 and b"\x1b[2K" in shown and b"/300" in shown and b"completed" in shown


@pytest.mark.slow
def test_results_are_never_overwritten(tmp_path):
    file = write_game(tmp_path, 1, rounds=5)
    for _ in range(2):
        zoma("run", file, cwd=tmp_path)
    first = tmp_path / "runs" / "experiment"
    before = summary(first)
    assert summary(tmp_path / "runs" / "experiment-2")["status"] == "completed"
    for command in ("run", "simulate"):
        assert "holds a run already" in zoma(command, file, "--out", first, status=2)
    assert "would be overwritten" in zoma("run", file, "--out", tmp_path, status=2)
    assert summary(first) == before


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda n: n.name)
def test_a_stopped_launcher_leaves_no_process_and_a_run_that_resumes(tmp_path, number):
    with under_way(tmp_path) as launcher:
        assert "another zoma is at work" in zoma("run", tmp_path / "run", "--resume", status=2)
        launcher.send_signal(number)
        printed = finished(launcher, -number if number == signal.SIGKILL else 130)
    if number != signal.SIGKILL:
        assert summary(tmp_path / "run")["status"] == "interrupted" and "--resume" in printed
    (tmp_path / "hold").unlink()
    zoma("run", tmp_path / "run", "--resume")
    assert summary(tmp_path / "run")["repeated"]["rounds"] == 0
    assert_as_undisturbed(tmp_path)


def test_killed_nodes_are_restarted(tmp_path):
    with under_way(tmp_path, strategy="gt") as launcher:
        for name in (0, 2):
            os.kill(node_pid(tmp_path / "run", name), signal.SIGKILL)
        (tmp_path / "hold").unlink()
        assert "node 2 was killed by SIGKILL; restart 1 of 5" in finished(launcher)
    assert summary(tmp_path / "run")["restarts"] == 2
    assert_as_undisturbed(tmp_path)


def test_restarts_are_bounded(tmp_path):
    dying = GAME.replace("    a, b =", "    node == 1 and os._exit(77)\n    a, b =")
    printed = zoma("run", write_game(tmp_path, code=dying, restarts=2), cwd=tmp_path, status=1)
    assert "restart 2 of 2" in printed and "node 1" in printed and "has used its 2 restarts" in printed


def test_a_failed_node_takes_the_others_with_it(tmp_path):
    with under_way(tmp_path, restarts=0) as launcher:
        os.kill(node_pid(tmp_path / "run", 1), signal.SIGKILL)
        assert "node 1 was killed by SIGKILL" in finished(launcher, 1)
    assert summary(tmp_path / "run")["status"] == "failed"


@pytest.mark.slow
def test_a_finished_run_goes_on_to_more_rounds_and_refuses_other_changes(tmp_path):
    data = tmp_path / "rows.csv"
    data.write_text("".join(f"{row},1\n" for row in range(9)))
    code = GAME.replace("sample % 201", "sample[..., 0]")
    file = write_game(tmp_path, code=code, problem={"data": data.name}, rounds=30, **UNFORGETTING)
    resume = ["run", file, "--out", tmp_path / "run", "--resume"]
    zoma(*resume[:-1])
    assert "strategy is ed in the stored run and gt now" in zoma(*resume, "--set=strategy=gt", status=2)
    assert "has reached round 30" in zoma(*resume, "--set=rounds=10", status=2)
    zoma(*resume, "--set=rounds=75")
    np.testing.assert_array_equal(models(tmp_path / "run"), models(simulated(file, "rounds=75")))
    data.write_text(data.read_text().replace("3,1", "3,2"))
    assert "problem.data" in zoma(*resume, "--set=rounds=90", status=2)
    assert summary(tmp_path / "run")["rounds"] == 75


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_the_labels_are_named_and_a_rival_column_is_warned_of(tmp_path, command):
    for node, sick in enumerate(["0110", "0000"]):
        rows = [
            f"{smoker},0.{at},{label}" for at, (smoker, label) in enumerate(zip("0101", sick, strict=True))
        ]
        (tmp_path / f"site{node}.csv").write_text("\n".join(["smoker,age,sick", *rows]))
    problem = {"kind": "robust-logistic", "data": "site{node}.csv"}
    file = write_experiment(tmp_path, topology={"nodes": 2, "graph": "ring"}, problem=problem, rounds=5)
    printed = zoma(command, file, "--out", tmp_path / "run")
    result = summary(tmp_path / "run")
    assert "labels: column 'sick', positive class 1" in printed and printed.count("'smoker' could") == 1
    assert result["labels"] == {"column": "sick", "positive": 1, "negative": 0}
    assert ["problem.label_column" in warning for warning in result["warnings"]] == [True]
