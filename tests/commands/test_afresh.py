"""As on macOS, where a process that may use torch is never the fork of one that has imported it."""

import os
import signal
import sys

import numpy as np
import pytest

from tests import running
from tests.hosts.processes import wait_until
from tests.sweep.making import results, sweep_file

AS_ON_A_MAC = "from zoma_node import threads; threads.MAY_FORK = False; from launcher.cli import main; main()"
# A fork has its parent's command line.
NOT_FORKED = """
from pathlib import Path
import psutil
me = psutil.Process()
Path(__file__).with_name(f"forked-{me.cmdline() == me.parent().cmdline()}").touch()
"""


@pytest.fixture(autouse=True)
def as_on_a_mac(monkeypatch):
    monkeypatch.setattr(running, "ZOMA", [sys.executable, "-c", AS_ON_A_MAC])


@pytest.mark.slow
def test_nodes_start_afresh_are_restarted_and_stop_with_their_launcher(tmp_path):
    file = running.write_game(tmp_path, nodes=2, code=running.GAME + NOT_FORKED, rounds=200)
    out = tmp_path / "run"
    with running.started("run", file, "--out", out, env={"GAME_PAUSE": "0.02"}):
        running.wait_for_round(out, "0", 5)
        os.kill(running.node_pid(out, "1"), signal.SIGKILL)
        wait_until(lambda: running.node_status(out, "1")["starts"] == 2, "a restart")
    wait_until(lambda: not list(out.glob("nodes/*/pid")), "the nodes to stop")
    running.zoma("run", out, "--resume")
    assert [path.name for path in tmp_path.glob("forked-*")] == ["forked-False"]
    np.testing.assert_array_equal(running.models(out), running.models(running.simulated(file)))


def test_so_do_the_cells_of_a_sweep(tmp_path):
    running.zoma("sweep", sweep_file(tmp_path, "seeds: 2", code=running.GAME + NOT_FORKED), cwd=tmp_path)
    assert [row["status"] for row in results(tmp_path / "runs/study")] == ["completed"] * 2
    assert [path.name for path in tmp_path.glob("forked-*")] == ["forked-False"]
