"""Real runs that are stopped, paused, killed or out of time lose no work."""

import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from launcher.results.directory import RunDirectory
from tests.commands.test_run import assert_as_undisturbed, under_way
from tests.hosts.processes import wait_until
from tests.needs import only_first_quick
from tests.network.by_hand import UNFORGETTING, on_loopback
from tests.running import (
    GAME,
    ZOMA,
    finished,
    models,
    node_pid,
    node_status,
    paused,
    simulated,
    started,
    stop_at_once,
    summary,
    wait_for_round,
    write_game,
    zoma,
)
from zoma_node.store.folder import NodeFolder

SELDOM = {"checkpoint_every": 10**6}
# The first node's objective does this, once the file `stuck` exists.
STUCK = """
import ctypes, threading
free = loss

def loss(x, y, sample, node):
    if node == 0 and os.path.exists(HOLD.replace("hold", "stuck")):
        open(HOLD + " reached", "w").close()
        {}
    return free(x, y, sample, node)
"""
UNINTERRUPTIBLE = (
    "lock = ctypes.create_string_buffer(64); [ctypes.CDLL(None).pthread_mutex_lock(lock) for _ in 'ab']"
)
PROGRAM = """
import sys, time
for line in sys.stdin:
    time.sleep(0.02)
    x, y, sample = map(float, line.split())
    print((x - 1) ** 2 + (y - sample % 3) ** 2, flush=True)
"""


def command_problem(folder, **more):
    (folder / "program.py").write_text(PROGRAM)
    unset = dict.fromkeys(["objective", "batched", "dim_y"])
    return unset | {"kind": "command", "command": [sys.executable, "program.py"]} | more


def saved_rounds(run, name):
    return [mark.round for mark in NodeFolder(run, str(name)).checkpoints.listed()]


def get_stuck(folder):
    (folder / "stuck").touch()
    wait_until((folder / "hold reached").exists, "the objective to hang")


@pytest.mark.parametrize(
    "settings",
    only_first_quick(
        [
            {"topology": {"nodes": 5, "graph": "line"}},
            {"step_x": "auto", "step_y": "auto", "max_calls": 12_000},
            {"strategy": "scalars", "estimator": {"batch": 1}},
            {"strategy": "gt", "compression": "int4", "local_steps": 5},
            {"min_nodes": 2},
        ]
    ),
    ids=["ed", "auto", "scalars", "local steps", "min_nodes"],
)
def test_a_run_that_is_stopped_at_random_moments_repeats_no_round(tmp_path, settings):
    rng = random.Random(str(settings))
    run = tmp_path / "run"
    file = write_game(tmp_path, **UNFORGETTING | SELDOM | {"rounds": 600} | settings)
    for start, number in enumerate([signal.SIGINT, signal.SIGTERM], 1):
        arguments = [file, "--out", run] if start == 1 else [run, "--resume"]
        with started("run", *arguments, env={"GAME_PAUSE": "0.01"}) as launcher:
            wait_for_round(run, 0, max(saved_rounds(run, 0), default=0) + 1)
            time.sleep(rng.uniform(0, 0.5))
            launcher.send_signal(number)
            printed = finished(launcher, 130)
        reached = summary(run)["rounds"]
        assert f"To continue from round {reached}:" in printed
        assert all(saved_rounds(run, name)[-1] == reached for name in summary(run)["nodes"])
    zoma("run", run, "--resume")
    assert summary(run)["repeated"]["rounds"] == 0 and "presence" not in summary(run)
    assert_as_undisturbed(tmp_path)


@pytest.mark.slow
def test_a_signal_to_one_hand_started_node_ends_the_run_on_all(tmp_path):
    with on_loopback(tmp_path, graph="line", rounds=1000, timeouts={"peer": 4}, **SELDOM) as nodes:
        nodes.start_held()
        nodes.processes["a"].terminate()
        printed = {name: finished(process, 130, timeout=40) for name, process in nodes.processes.items()}
        ((reached,),) = {tuple(saved_rounds(nodes.out, name)) for name in "abc"}
        assert all(
            f"saved round {reached}, since node a" in text and "--resume" in text for text in printed.values()
        )
        nodes.resume()
        nodes.finish_as_undisturbed()
    assert all(node_status(nodes.out, name)["cost"]["rounds_run"] == 1000 for name in "abc")


@pytest.mark.slow
def test_under_min_nodes_it_takes_out_that_node_alone(tmp_path):
    with on_loopback(tmp_path, rounds=300, min_nodes=2, timeouts={"peer": 3}, **SELDOM) as nodes:
        nodes.start_held()
        nodes.processes["c"].terminate()
        finished(nodes.processes["c"], 130)
        result = nodes.finish_as_replayed(gone="c")
    assert result["presence"][1:] == [{"round": saved_rounds(nodes.out, "c")[-1], "absent": ["c"]}]
    assert result["repeated"]["rounds"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_that_also_ends_the_program_changes_no_bit(tmp_path, number):
    """A terminal and Slurm signal every process."""
    problem = command_problem(tmp_path, on_failure="skip")
    file = write_game(tmp_path, 1, problem=problem, rounds=12, **SELDOM)
    run = tmp_path / "run"
    command = [*ZOMA, "node", file, "--name=0", "--out", run]
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as node:
        wait_for_round(run, 0, 1)
        os.killpg(node.pid, number)
        assert node.wait(60) == 130
    assert saved_rounds(run, 0) == [node_status(run, 0)["round"]]
    zoma("run", run, "--resume")
    assert "skipped" not in summary(run)
    assert_as_undisturbed(tmp_path)


@pytest.mark.slow
def test_a_second_ctrl_c_stops_a_launcher_at_once(tmp_path):
    with under_way(tmp_path, STUCK.format("time.sleep(1000)")) as launcher:
        get_stuck(tmp_path)
        began = time.monotonic()
        assert "To continue from round" in stop_at_once(launcher)
    assert time.monotonic() - began < 15  # a halt alone would be waited for for 20 s


@pytest.mark.slow
def test_and_a_node_whose_compiled_code_never_returns(tmp_path):
    with on_loopback(tmp_path, "a", extra_code=STUCK.format(UNINTERRUPTIBLE), rounds=1000) as nodes:
        nodes.start_held(1)
        get_stuck(tmp_path)
        assert "code that does not return" in stop_at_once(nodes.processes["a"])
    assert node_status(nodes.out, "a")["state"] == "interrupted" and not (nodes.out / "nodes/a/pid").exists()


@pytest.mark.slow
def test_a_stop_that_finds_no_common_round_still_ends_in_time(tmp_path):
    with under_way(tmp_path, STUCK.format("time.sleep(1000)")) as launcher:
        get_stuck(tmp_path)
        launcher.terminate()
        time.sleep(1)
        launcher.terminate()  # this is no second Ctrl-C
        with pytest.raises(subprocess.TimeoutExpired):
            launcher.wait(12)
        finished(launcher, 130, timeout=17)  # Slurm and Kubernetes kill after 30 s
    assert summary(tmp_path / "run")["resumes_from"] >= 20


@pytest.mark.slow
def test_a_kill_costs_an_expensive_objective_no_whole_round(tmp_path):
    code = (
        "import os, time\ndef loss(x, y, sample, node):\n    time.sleep(float(os.environ.get('PAUSE', 0)))\n"
    )
    code += "    return ((x - node) ** 2).sum(-1)"
    file = write_game(tmp_path, 2, code, {"dim_y": 0}, rounds=50, estimator="gda", restarts=0, **SELDOM)
    run = tmp_path / "run"
    with started("run", file, "--out", run, env={"PAUSE": "6.5"}) as launcher:
        wait_until(lambda: saved_rounds(run, 0) == saved_rounds(run, 1) == [1], "a checkpoint", 60)
        os.kill(node_pid(run, 1), signal.SIGKILL)
        assert "To continue from round 1:" in finished(launcher, 1)
    zoma("run", run, "--resume")
    assert_as_undisturbed(tmp_path)


@pytest.mark.slow
def test_quick_rounds_are_saved_by_time_too_and_keep_their_bits_and_history(tmp_path):
    shorter_minute = "\nfrom zoma_node.net import barriers\nbarriers.CHECKPOINT_SECONDS = 1\n"
    with under_way(tmp_path, shorter_minute, **SELDOM) as launcher:
        wait_until(lambda: len(saved_rounds(tmp_path / "run", 1)) > 1, "two checkpoints")
        first = saved_rounds(tmp_path / "run", 1)[0]
        os.kill(node_pid(tmp_path / "run", 1), signal.SIGKILL)
        (tmp_path / "hold").unlink()
        finished(launcher)
    log = (tmp_path / "run/nodes/1/log").read_text()
    assert int(log.rpartition("running from round ")[2].split()[0]) >= first > 0
    assert_as_undisturbed(tmp_path)


@pytest.mark.slow
def test_a_resume_that_ends_before_the_stored_result_keeps_that_and_says_so(tmp_path):
    with under_way(tmp_path, restarts=0, record_every=1, **SELDOM) as launcher:
        run = tmp_path / "run"
        os.kill(node_pid(run, 1), signal.SIGKILL)
        finished(launcher, 1)
    reached = summary(run)["rounds"]
    before = (run / "model.npz").read_bytes()
    printed = zoma("run", run, "--resume", "--set=rounds=5")
    assert f"this result is of round 5, and takes the place of one of round {reached}" in printed
    assert (run / f"model-round-{reached}.npz").read_bytes() == before
    assert any(f"model-round-{reached}.npz" in warning for warning in summary(run)["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["python", "command"])
def test_a_pause_counts_against_no_deadline(tmp_path, kind):
    problem = command_problem(tmp_path, timeout=3) if kind == "command" else {"timeout": 0.75}
    limits = {"timeouts": {"peer": 3, "round": 3}, "max_seconds": 1000, "restarts": 0}
    file = write_game(tmp_path, problem=problem, rounds=20, record_every=1, **limits)
    run = tmp_path / "run"
    with started("run", file, "--out", run, env={"GAME_PAUSE": "0.1"}) as launcher:
        wait_for_round(run, 0, 1)
        with paused(launcher):
            time.sleep(7)
        finished(launcher)
    assert summary(run)["seconds"]["rounds"] < summary(run)["seconds"]["total"] - 6
    assert_as_undisturbed(tmp_path)


@pytest.mark.slow
def test_a_paused_node_blames_nobody_and_rejoins(tmp_path):
    with on_loopback(tmp_path, min_nodes=2, rounds=1000, timeouts={"peer": 3}) as nodes:
        nodes.start_held()
        with paused(nodes.processes["c"]):
            nodes.wait_for_absence_of("c")
        nodes.wait_for_absence_of()
        assert nodes.finish_as_replayed()["presence"][-1]["anew"] == ["c"]


@pytest.mark.parametrize(
    "settings",
    only_first_quick([{}, {"strategy": "scalars", "step_x": "auto", "step_y": "auto", "min_nodes": 2}]),
    ids=["ed", "scalars"],
)
def test_max_seconds_completes_a_run_that_can_be_extended(tmp_path, settings):
    file = write_game(tmp_path, **UNFORGETTING | settings)
    run = tmp_path / "run"
    slowly = {"env": {"GAME_PAUSE": "0.002"}}
    printed = zoma("run", file, "--out", run, "--set=rounds=null", "--set=max_seconds=2", **slowly)
    first = summary(run)
    assert "for 2 s" in printed and (first["status"], first["ended_by"]) == ("completed", "max_seconds")
    assert first["seconds"]["rounds"] >= 1.5 and first["verdict"]
    zoma("run", run, "--resume", **slowly)
    assert summary(run)["rounds"] == first["rounds"]
    zoma("run", run, "--resume", "--set=max_seconds=3.5", **slowly)
    reached = summary(run)["rounds"]
    assert reached > first["rounds"] and summary(run)["repeated"]["rounds"] == 0
    np.testing.assert_array_equal(models(run), models(simulated(file, f"rounds={reached}")))


def test_max_seconds_ends_a_simulation_with_records_all_along(tmp_path):
    file = write_game(tmp_path, code=GAME)
    run = simulated(file, "rounds=null", "max_seconds=1")
    result = summary(run)
    assert (result["status"], result["ended_by"], result["verdict"]) == (
        "completed",
        "max_seconds",
        "converged",
    )
    rounds = [row.round for row in RunDirectory(run).history()]
    assert rounds[-1] == result["rounds"] and max(np.diff(rounds)) <= rounds[-1] / 16 and len(rounds) < 300
