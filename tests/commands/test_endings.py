"""A run says truly how it ended, whatever its code, its machine or its user do to it."""

import json
import os
import signal
import subprocess

import pytest

from tests.commands.test_run import assert_as_undisturbed, under_way
from tests.hosts.processes import wait_until
from tests.network.by_hand import on_loopback
from tests.running import GAME, ZOMA, finished, node_pid, started, summary, wait_for_round, write_game, zoma

pytestmark = pytest.mark.slow


def doing(statement):
    return "import ctypes, sys\n" + GAME.replace("    a, b =", f"    {statement}\n    a, b =")


@pytest.mark.parametrize(
    ("command", "statement"),
    [
        ("run", "os._exit(0)"),
        ("run", "node == 1 and os._exit(0)"),
        ("run", "node == 1 and ctypes.CDLL(None).exit(0)"),
        ("simulate", "ctypes.PyDLL(None).exit(0)"),
    ],
)
def test_an_early_exit_with_status_0_is_a_failure(tmp_path, command, statement):
    file = write_game(tmp_path, code=doing(statement), timeouts={"peer": 1000})
    printed = zoma(command, file, "--out", tmp_path / "run", status=1)
    assert "ended the process early" in printed and "firewall" not in printed
    assert summary(tmp_path / "run")["status"] == "failed"


def test_so_is_one_while_the_code_is_imported(tmp_path):
    file = write_game(tmp_path, code="import ctypes; ctypes.CDLL(None).exit(0)")
    assert "ended the process early" in zoma("check", file, status=1)


def test_hand_started_nodes_all_hear_of_an_early_exit(tmp_path):
    with on_loopback(tmp_path, code=doing("node == 1 and ctypes.CDLL(None).exit(0)")) as nodes:
        nodes.start()
        assert all("node b: round 0: the problem's code ended" in text for text in nodes.finish(1).values())


def test_a_blocked_node_is_called_so_on_both_sides(tmp_path):
    code = doing("node == 1 and ctypes.PyDLL(None).sleep(7)")
    with on_loopback(tmp_path, code=code, timeouts={"peer": 3}, rounds=1) as nodes:
        nodes.start()
        for printed in nodes.finish(1).values():
            assert "alive but blocked" in printed and "Raise timeouts.peer" in printed


def test_sigusr1_from_outside_changes_nothing(tmp_path):
    with under_way(tmp_path, restarts=0) as launcher:
        os.kill(node_pid(tmp_path / "run", 1), signal.SIGUSR1)
        (tmp_path / "hold").unlink()
        finished(launcher)
    assert_as_undisturbed(tmp_path)


SLOW_METRICS = """
def metrics(x, y):
    open(HOLD + " seen", "w").close()
    while os.path.exists(HOLD + " metrics"):
        time.sleep(0.05)
    return {"first": x[0]}
"""


def test_a_node_is_restarted_while_the_metrics_take_their_time(tmp_path):
    (tmp_path / "hold metrics").touch()
    with under_way(tmp_path, SLOW_METRICS, problem={"metrics": "game.py:metrics"}) as launcher:
        wait_until((tmp_path / "hold seen").exists, "the metrics to be called")
        os.kill(node_pid(tmp_path / "run", 1), signal.SIGKILL)
        (tmp_path / "hold").unlink()
        wait_for_round(tmp_path / "run", 1, 1000)
        (tmp_path / "hold metrics").unlink()
        finished(launcher)
    assert summary(tmp_path / "run")["restarts"] == 1
    assert_as_undisturbed(tmp_path)


def test_ctrl_c_ends_the_final_metrics_and_keeps_the_result(tmp_path):
    code = f"""{GAME}
def metrics(x, y):
    # Only the last pass comes to round 0 after the nodes have ended.
    if not x.any() and os.path.exists("run/nodes/0/model.npz") and not os.path.exists("stuck"):
        open("stuck", "w").close()
        time.sleep(1000)
    return {{"first": x[0]}}
"""
    file = write_game(tmp_path, 1, code, {"metrics": "game.py:metrics"})
    with started("run", file, "--out=run", cwd=tmp_path) as launcher:
        wait_until((tmp_path / "stuck").exists, "the final metrics")
        launcher.send_signal(signal.SIGINT)
        assert "To compute the remaining metrics: zoma run run --resume" in finished(launcher, 130)

    def measured():
        return [
            "first" in row["metrics"]
            for row in json.loads((tmp_path / "run/history.json").read_text())["rows"]
        ]

    assert summary(tmp_path / "run")["status"] == "completed" and measured() == [False] + [True] * 100
    assert_as_undisturbed(tmp_path)
    zoma("run", "run", "--resume", cwd=tmp_path)
    assert all(measured()) and not summary(tmp_path / "run")["warnings"]


def shell(script, *arguments, cwd):
    command = ["bash", "-o", "pipefail", "-c", script, "bash", *ZOMA, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=120)
    return done.returncode, done.stderr


@pytest.mark.parametrize("redirection", [">&-", "<&- >&- 2>&-", "| true", ">/dev/full"])
@pytest.mark.parametrize("command", ["run", "simulate"])
def test_a_run_needs_no_output(tmp_path, command, redirection):
    file = write_game(tmp_path, 2, rounds=5)
    assert shell(f'"$@" {redirection}', command, file, "--out=run", cwd=tmp_path) == (0, "")
    assert summary(tmp_path / "run")["status"] == "completed"


@pytest.mark.parametrize("files", [8, 16, 30])
def test_too_few_open_files(tmp_path, files):
    file = write_game(tmp_path, rounds=5)
    status, printed = shell(f'ulimit -n {files}; "$@"', "run", file, cwd=tmp_path)
    assert status == 1 and "`ulimit -n`" in printed and len(printed.splitlines()) == 1


def test_a_soft_limit_on_open_files_is_raised(tmp_path):
    assert shell('ulimit -Sn 16; "$@"', "run", write_game(tmp_path, rounds=5), cwd=tmp_path) == (0, "")


@pytest.mark.parametrize("command", ["run", "simulate", "sweep"])
@pytest.mark.parametrize("hungry", [{"problem": {"dim_x": 199_000_000}}, {"code": doing("np.ones(10**9)")}])
def test_running_out_of_memory(tmp_path, command, hungry):
    file = write_game(tmp_path, 2, **hungry)
    status, printed = shell('ulimit -v 1500000; "$@" >&2', command, file, cwd=tmp_path)
    assert status in (1, 2) and "memory" in printed and "Traceback" not in printed
