"""A resume either works, or refuses at once and changes nothing."""

import json
import shutil

import numpy as np
import pytest

from tests.network.by_hand import UNFORGETTING, on_loopback
from tests.running import GAME, models, simulated, summary, write_game, zoma

pytestmark = pytest.mark.slow


def contents(folder, pattern="*"):
    return {path: path.read_bytes() for path in folder.rglob(pattern) if path.is_file()}


def garble(folder):
    for file in (folder / "checkpoints").iterdir():
        file.write_bytes(file.read_bytes()[:-50])


LOSSES = {
    "checkpoints": lambda folder: shutil.rmtree(folder / "checkpoints"),
    "readable checkpoints": garble,
    "folder": shutil.rmtree,
    "identity": lambda folder: (folder / "identity.json").unlink(),
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    zoma("run", write_game(folder, rounds=40, **UNFORGETTING), "--out", folder / "run")
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished / "run", tmp_path / "run")


def assert_goes_on(run, finished, rounds=60):
    zoma("run", run, "--resume", f"--set=rounds={rounds}")
    np.testing.assert_array_equal(
        models(run), models(simulated(finished / "experiment.yaml", f"rounds={rounds}"))
    )


@pytest.mark.parametrize("lost", LOSSES)
def test_a_run_with_a_node_that_lost_its_state_is_left_as_it_is(run, finished, lost):
    LOSSES[lost](run / "nodes/1")
    before = contents(run)
    printed = zoma("run", run, "--resume", "--set=rounds=60", status=2, timeout=60)
    assert "nodes/1" in printed and "Restore" in printed and contents(run) == before
    if lost == "folder":
        shutil.copytree(finished / "run/nodes/1", run / "nodes/1")
        assert_goes_on(run, finished)


@pytest.mark.parametrize("gone", ["nodes", "nodes/*/checkpoints"])
def test_so_is_one_in_which_all_did(run, gone):
    for folder in run.glob(gone):
        shutil.rmtree(folder)
    before = contents(run)
    assert "cannot resume" in zoma("run", run, "--resume", "--set=rounds=60", status=2)
    assert contents(run) == before


@pytest.mark.parametrize("lost", ["checkpoints", "folder"])
def test_hand_started_nodes_refuse_too_and_go_on_once_it_is_restored(tmp_path, lost):
    timeouts = {"start": 1000, "peer": 1000}
    with on_loopback(tmp_path, "ab", rounds=400, checkpoint_every=10, timeouts=timeouts) as nodes:
        nodes.start_held(35)
        nodes.kill()
        copy = shutil.copytree(nodes.out / "nodes/b", tmp_path / "copy")
        LOSSES[lost](nodes.out / "nodes/b")
        results = [contents(nodes.out / "nodes/a", kind) for kind in ("round-*", "*.npy", "*.jsonl")]
        nodes.resume()
        assert all("Restore nodes/b" in printed for printed in nodes.finish(status=2).values())
        assert results == [contents(nodes.out / "nodes/a", kind) for kind in ("round-*", "*.npy", "*.jsonl")]
        shutil.rmtree(nodes.out / "nodes/b")
        copy.rename(nodes.out / "nodes/b")
        nodes.resume()
        assert "from round 0 " not in nodes.finish_as_undisturbed()["b"]


def test_an_older_copy_of_one_folder_takes_the_finished_nodes_back_with_it(run, finished):
    (run / "nodes/1/checkpoints/round-000000040-epoch-1.npz").unlink()
    identity = run / "nodes/1/identity.json"
    identity.write_text(json.dumps(json.loads(identity.read_text()) | {"finished": False, "parted": False}))
    assert_goes_on(run, finished, 40)


def test_the_history_outlasts_the_snapshots(run, finished):
    before = json.loads((run / "history.json").read_text())["rows"]
    shutil.rmtree(run / "nodes/2/snapshots")
    assert_goes_on(run, finished)
    assert json.loads((run / "history.json").read_text())["rows"][:40] == before[:40]


def test_a_moved_project_resumes(tmp_path):
    (tmp_path / "old").mkdir()
    for node in range(3):
        (tmp_path / f"old/rows{node}.csv").write_text(f"1,2\n3,{node}\n")
    problem = {"data": "rows{node}.csv"}
    write_game(
        tmp_path / "old", code=GAME.replace("sample % 201", "sample[..., 1]"), problem=problem, rounds=8
    )
    zoma("run", "experiment.yaml", cwd=tmp_path / "old")
    new = (tmp_path / "old").rename(tmp_path / "new")
    printed = zoma("run", "runs/experiment", "--resume", "--set=rounds=16", cwd=new)
    assert f"seems to have moved to {new / 'game.py'}" in printed and "changed" not in printed
    expected = models(simulated(new / "experiment.yaml", "rounds=16"))
    np.testing.assert_array_equal(models(new / "runs/experiment"), expected)


def test_edited_helpers_are_named(tmp_path):
    (tmp_path / "lib").mkdir()
    helpers = [tmp_path / name for name in ("late.py", "lib/elsewhere.py", "untouched.py")]
    for helper in helpers:
        helper.write_text("")
    imports = f"import sys; sys.path.append({str(tmp_path / 'lib')!r}); import elsewhere, untouched\n"
    file = write_game(
        tmp_path, 1, imports + GAME.replace("    a, b =", "    import late\n    a, b ="), rounds=4
    )
    zoma("run", file, "--out", tmp_path / "run")
    for helper in helpers[:2]:
        helper.write_text("edited = True")
    zoma("run", tmp_path / "run", "--resume", "--set=rounds=8")
    assert summary(tmp_path / "run")["warnings"] == [
        "the problem's code (elsewhere, late.py) has changed since the stored rounds were run"
    ]
