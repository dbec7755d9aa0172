"""Keepers, as the tasks of a job start them: they need only a shared folder, so no Slurm is involved."""

import contextlib
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from launcher.backends.keeper import Ledger
from tests.deploy.samples import NAMES, RUN, events, wait_for_hold, write_awkward
from tests.running import node_models, node_status
from zoma_node.config.experiment import load_experiment
from zoma_node.net.keys import make_keys


@contextlib.contextmanager
def tasks(file, run):
    work = run / ".slurm"
    experiment = load_experiment(file)
    for folder in ("keepers", "addresses"):
        (work / folder).mkdir(parents=True)
    make_keys(work / "keys", experiment.topology.names)
    experiment.save(work / "experiment.yaml")
    command = [sys.executable, "-m", "launcher.backends.slurm.task", work]
    env = os.environ | {"PATH": str(work), "SLURMD_NODENAME": "127.0.0.1"}
    with contextlib.ExitStack() as stack:
        processes = []
        for task in range(len(experiment.topology)):
            process = subprocess.Popen(command, env=env | {"SLURM_PROCID": str(task)}, stdout=subprocess.PIPE)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes, Ledger(work)


def endings(ledger, name):
    return [(entry["status"], entry["then"]) for entry in ledger.exits(name)]


@pytest.mark.slow
def test_a_crashed_node_is_restarted_without_a_launcher(tmp_path, expected):
    with tasks(write_awkward(tmp_path, [{}] * 4, extra=events(crash=1)), tmp_path / RUN) as (keepers, ledger):
        assert [keeper.wait(120) for keeper in keepers] == [0] * 4
    assert endings(ledger, NAMES[1]) == [(137, "restarted"), (0, "ended")]
    assert np.array_equal(node_models(tmp_path / RUN, NAMES), expected)


def test_a_node_that_is_asked_to_stop_ends_in_order_and_stays_down(tmp_path):
    with tasks(write_awkward(tmp_path, [{}], extra=events(hold=0)), tmp_path / RUN) as ([keeper], ledger):
        wait_for_hold(tmp_path / RUN, keeper)
        ledger.ask_to_stop()
        assert keeper.wait(60) == 0
    assert endings(ledger, NAMES[0]) == [(130, "stopped")]
    assert node_status(tmp_path / RUN, NAMES[0])["state"] == "interrupted"


def test_a_file_that_appears_only_once_its_folder_is_opened_is_seen(tmp_path, monkeypatch):
    """As on NFS, after another machine has written a file that this one has looked for in vain."""
    ledger = Ledger(tmp_path)
    ledger.folder.mkdir()
    ledger.note_exit("a", 0, "", "ended")
    ledger.ask_to_stop()
    unseen = ledger.folder.rename(tmp_path / "unseen")
    opened = os.open

    def open_and_show(path, *arguments):
        if path == ledger.folder:
            shutil.copytree(unseen, path, dirs_exist_ok=True)
        return opened(path, *arguments)

    monkeypatch.setattr(os, "open", open_and_show)
    ledger.folder.mkdir()
    assert ledger.has_ended("a")
    (ledger.folder / "stop").unlink()
    assert ledger.asked_to_stop()
