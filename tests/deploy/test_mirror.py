"""The launcher's copy of nodes' folders never loses the last state from which the run could go on."""

import os
import shutil

import pytest

from launcher.backends import copies
from launcher.backends.ssh.remote import mirror
from launcher.backends.ssh.remote.agent import Agent
from launcher.results.directory import RunDirectory
from tests.running import write_game
from zoma_node.config.experiment import load_experiment


def hold(host, name, *rounds):
    folder = host / "nodes" / name / "checkpoints"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for round_ in rounds:
        (folder / f"round-{round_:09d}-epoch-1.npz").write_text("state")
    (folder.parent / "identity.json").write_text("{}")


def fetch(host, name, copy):
    folders = [f"nodes/{name}"]
    for message in mirror.Original(host, folders, mirror.checksums(copy.path, folders)).changes():
        mirror.apply(copy.path, *message)
    copy.prune("ab")
    return [mark.round for mark in copy.node(name).checkpoints.listed()]


@pytest.fixture
def places(tmp_path):
    host = tmp_path / "host"
    copy = RunDirectory(tmp_path / "copy")
    for name in "ab":
        hold(host, name, 10, 20)
        fetch(host, name, copy)
    return host, copy


def test_old_checkpoints_stay_while_another_host_is_out_of_reach(places):
    host, copy = places
    for name in "ab":
        hold(host, name, 40, 50, 60)
    assert fetch(host, "a", copy) == [10, 20, 40, 50, 60]
    assert fetch(host, "b", copy) == fetch(host, "a", copy)[-2:] == [50, 60]


def test_under_min_nodes_a_copy_that_lags_lets_no_other_grow(places, tmp_path):
    host, copy = places
    hold(host, "a", *range(30, 300, 10))
    fetch(host, "a", copy)
    copies.prune(copy, load_experiment(write_game(tmp_path, ["a", "b", "c"], min_nodes=2)))
    assert fetch(host, "b", copy) == [10, 20]
    assert [mark.round for mark in copy.node("a").checkpoints.listed()] == list(range(220, 300, 10))


def test_records_outlive_each_wipe_of_their_folder(places):
    host, copy = places
    original = host / "nodes/a"
    kept = copy.node("a").path
    for life in "123":
        shutil.rmtree(original)
        (original / "snapshots").mkdir(parents=True)
        fetch(host, "a", copy)
        (original / "identity.json").write_text(f'{{"birth": {life}}}')
        fetch(host, "a", copy)
        (original / "metrics.jsonl").write_text(f"{life}\ntorn")
        (original / f"snapshots/{life}.npy").touch()
        fetch(host, "a", copy)
        fetch(host, "a", copy)
    assert (kept / "metrics.jsonl").read_text() == "1\n2\n3\ntorn"
    assert copy.node("a").snapshot_rounds() == [1, 2, 3]


def test_a_folder_that_cannot_be_read_is_an_error_and_not_an_empty_one(places):
    host, copy = places
    shutil.rmtree(host / "nodes/a/checkpoints")
    (host / "nodes/a").rename(host / "nodes/moved")
    (host / "nodes/a").symlink_to("a")  # a loop, which even root cannot read
    with pytest.raises(OSError):
        fetch(host, "a", copy)


def test_a_crash_while_the_host_is_cleared_leaves_the_copy_whole(places, monkeypatch):
    def crash(folder):
        os.unlink(folder / "nodes/a/identity.json")  # noqa: PTH108
        raise KeyboardInterrupt

    host, copy = places
    (host / "keepers").mkdir()
    monkeypatch.setattr(shutil, "rmtree", crash)
    with pytest.raises(KeyboardInterrupt):
        Agent(str(host)).remove()
    assert fetch(host, "a", copy) == [10, 20] and (copy.node("a").path / "identity.json").exists()
