"""`zoma status` and `tensorboard: true`, on runs that a file named `hold` keeps from ending."""

import contextlib
import json
import os
import shutil
import signal
import sys
import threading
import time

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import zoma as api
from launcher.results.directory import RunDirectory
from launcher.watching.runs import watched_runs
from launcher.watching.text import text_of
from tests.hosts.processes import wait_until
from tests.network.by_hand import HELD_GAME, on_loopback
from tests.running import (
    finished,
    models,
    node_pid,
    overview,
    simulated,
    started,
    summary,
    wait_for_round,
    write_game,
    zoma,
)
from zoma_node.errors import InputError
from zoma_node.files.storage import locked

METRIC = "\ndef length(x, y):\n    return {'length': float(x @ x)}\n"
MEASURED = {"metrics": "game.py:length"}


def looked_at(*folders):
    """In this process, which is quicker."""
    with contextlib.ExitStack() as cleanup:
        (run,) = watched_runs([*map(str, folders)], cleanup)
        return run.overview()


def history(run):
    return json.loads((run / "history.json").read_text())["rows"]


def scalars(reader, tag):
    reader.Reload()
    events = reader.Scalars(tag) if tag in reader.Tags()["scalars"] else []
    return [(event.step, event.value) for event in events]


def assert_has_history(reader, run):
    rows = history(run)
    for name in ("length", "objective", "consensus_error"):
        assert scalars(reader, name) == [(row["round"], np.float32(row["metrics"][name])) for row in rows]
    assert scalars(reader, "cost/oracle_calls") == [(row["round"], row["oracle_calls"]) for row in rows]


def test_a_launched_run_is_watched_through_a_stop_and_a_resume(tmp_path):
    nodes = [{"name": "a"}, {"name": "b"}, {"name": "c", "slowdown": 4}]
    file = write_game(tmp_path, nodes, HELD_GAME + METRIC, MEASURED, tensorboard=True, record_every=2)
    run = tmp_path / "run"
    (tmp_path / "hold").write_text("0.01")
    with started("run", file, "--out", run, "--set", "rounds=5000") as launcher:
        wait_for_round(run, "a", 4)
        wait_until(lambda: looked_at(run).metrics_round and (run / "tensorboard").exists(), "metrics")
        live = overview(run)
        reader = EventAccumulator(str(run / "tensorboard"))
        wait_until(lambda: len(scalars(reader, "length")) > 1, "events")
        os.kill(node_pid(run, "b"), signal.SIGSTOP)
        wait_until(lambda: looked_at(run).waiting_for == ["b"], "the wait for node b")
        os.kill(node_pid(run, "b"), signal.SIGCONT)
        launcher.send_signal(signal.SIGINT)
        finished(launcher, 130)
    assert (live["status"], live["expected"], live["members"]) == ("running", 5000, ["a", "b", "c"])
    assert list(live["slow"]) == ["c"] and 0 < live["bytes"]["payload"] < live["bytes"]["wire"]
    assert live["seconds_left"] == pytest.approx((5000 - live["round"]) / live["rounds_per_second"])
    assert live["metrics"] == next(r["metrics"] for r in history(run) if r["round"] == live["metrics_round"])
    assert looked_at(run).status == "interrupted" and looked_at(run).seconds_left is None

    (tmp_path / "hold").unlink()
    rounds = summary(run)["resumes_from"] + 20
    zoma("run", run, "--resume", "--set", f"rounds={rounds}")
    np.testing.assert_array_equal(models(run), models(simulated(file, f"rounds={rounds}")))
    assert_has_history(reader, run)  # one that has watched all along
    assert_has_history(EventAccumulator(str(run / "tensorboard"), purge_orphaned_data=False), run)
    before = {path: path.stat().st_mtime_ns for path in run.rglob("*")}
    printed = zoma("status", run, "--watch")
    assert (
        f"completed, at round {rounds} of {rounds}" in printed
        and f"{summary(run)['oracle_calls']:,}" in printed
    )
    assert before == {path: path.stat().st_mtime_ns for path in run.rglob("*")}


def test_nodes_that_were_started_by_hand_are_watched_in_their_folders(tmp_path):
    with on_loopback(tmp_path, rounds=600, record_every=20, tensorboard=True) as nodes:
        (tmp_path / "hold").write_text("0.1")
        nodes.start_held(3)
        one = looked_at(nodes.out / "nodes/b")
        assert one.status == "running" and one.nodes["a"].state == "not seen" and not one.metrics
        live = looked_at(*(nodes.out / "nodes" / name for name in "abc"))
        with started("status", nodes.out, "--watch", "--json") as watcher:
            assert json.loads(watcher.stdout.readline())["status"] == "running"
            nodes.finish_as_undisturbed()
            last = json.loads(finished(watcher).splitlines()[-1])
    assert (last["status"], last["round"]) == ("completed", 600)
    zoma("collect", nodes.out)
    row = next(row for row in history(nodes.out) if row["round"] == live.metrics_round)
    assert live.metrics == {name: row["metrics"][name] for name in ("objective", "grad_estimate")}
    assert len(scalars(EventAccumulator(str(nodes.out / "tensorboard")), "objective")) == 31

    # What a host that was switched off would leave, an hour later
    copy = tmp_path / "copy"
    shutil.copytree(nodes.out, copy, ignore=shutil.ignore_patterns("summary.json", "launch.json"))
    for status in copy.glob("nodes/*/status.json"):
        status.write_text(status.read_text().replace('"completed"', '"running"'))
        os.utime(status, (time.time() - 3600,) * 2)
    text = text_of(looked_at(copy))
    assert "unfinished" in text and "silent for 60 min" in text and "time left" not in text

    identity = copy / "nodes/b/identity.json"
    identity.write_text(json.dumps(json.loads(identity.read_text()) | {"birth": 1}))
    with pytest.raises(InputError, match="not of the same run"):
        looked_at(nodes.out / "nodes/a", copy / "nodes/b")


def test_a_simulation_is_watched_from_its_first_record(tmp_path):
    file = write_game(tmp_path, 3, HELD_GAME + METRIC, MEASURED, tensorboard=True, record_every=25)
    run = tmp_path / "run"
    seen = []

    def look(row):
        seen.append((looked_at(run), len(scalars(EventAccumulator(str(run / "tensorboard")), "length"))))

    api.Experiment(file).simulate(run, callback=look, quiet=True)
    assert [(then.status, then.round, events) for then, events in seen] == [
        ("running", 25 * count, count + 1) for count in range(5)
    ]
    assert seen[2][0].expected == 100 and seen[2][0].seconds_left > 0 and not seen[2][0].verdict
    assert looked_at(run).metrics == summary(run)["metrics"]
    assert_has_history(EventAccumulator(str(run / "tensorboard")), run)


def test_event_files_that_cannot_be_written_cost_only_a_warning(tmp_path):
    run = tmp_path / "run"
    run.mkdir()
    (run / "tensorboard").touch()
    result = api.Experiment(write_game(tmp_path, tensorboard=True)).simulate(run, quiet=True)
    assert result.summary["status"] == "completed"
    assert any("event files are incomplete" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("start", ["simulate", "run"])
def test_a_missing_writer_is_named_before_the_run(tmp_path, monkeypatch, start):
    monkeypatch.setitem(sys.modules, "tensorboardX", None)
    experiment = api.Experiment(write_game(tmp_path, tensorboard=True))
    with pytest.raises(InputError, match="needs the 'tensorboard' extra"):
        getattr(experiment, start)(tmp_path / "run", quiet=True)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["nothing", "game.py", "."])
def test_a_place_without_a_run_is_named(tmp_path, name):
    write_game(tmp_path)
    with pytest.raises(InputError, match="there is no run here"):
        looked_at(tmp_path / name)


def test_a_lock_that_is_held_for_a_moment_keeps_no_run_from_starting(tmp_path):
    with contextlib.ExitStack() as held:
        held.enter_context(locked(tmp_path, [], "busy"))
        threading.Timer(0.03, held.close).start()
        with RunDirectory(tmp_path).claimed():
            assert RunDirectory(tmp_path).is_claimed()
