"""An experiment that is awkward to deploy: odd names and paths, code in several files, and a file a node.

Its strategy and its compressor are the user's own too.
"""

import shutil

import numpy as np

from tests.hosts.processes import wait_until
from tests.needs import ROOT
from tests.running import GAME as PLAIN_GAME
from tests.running import (
    models,
    node_status,
    overview,
    simulated,
    started,
    summary,
    write_experiment,
    write_game,
    zoma,
)

NAMES = ["-a b", "it's $HOME", 'q"$(x):1,2', "Zoë%d"]
FOLDER = "my $work, it's: 100%j"
RUN = "a $run, it's: 100%j"
GAME = """
import time
from pathlib import Path
import pulls
from shapes import square

SCALE = float(Path(__file__).with_name("scale.txt").read_text())

def loss(x, y, sample, node):
    time.sleep({pause})
    {extra}
    return SCALE * square(x - sample[..., :2]) / 2 + (x * y).sum(-1) - square(y - pulls.of(node))
"""
PULLS = "import numpy as np\ndef of(node):\n    return np.array([1.0, -node])\n"
# What the objective does to its own node in mid-run. In the launcher, which also calls it, nothing happens.
EVENTS = """
import itertools, os, sys, time
from pathlib import Path
from zoma_node.signals import stop_asked

OPTIONS = dict(word.split("=", 1) for word in sys.argv if word.startswith(("--name=", "--out=")))
CALLS = itertools.count()

def happen(node, hold=None, crash=None, hog=None):
    if "--name" not in OPTIONS or next(CALLS) != 150:
        return
    node_folder = Path(OPTIONS["--out"], "nodes", OPTIONS["--name"])
    if node == hold:
        (node_folder / "held").touch()
        deadline = time.monotonic() + 200
        while not (node_folder / "released").exists() and time.monotonic() < deadline:
            if stop_asked.wait(0.05):
                return time.sleep(1)  # the round is then still under way for a while
    if node == crash and not (node_folder / "crashed").exists():
        (node_folder / "crashed").touch()
        os._exit(137)
    if node == hog:
        return b"x" * (300 << 20)
"""


def events(**nodes):
    """An `extra` by which these nodes `hold` the run until `release`, `crash` once, or `hog` 300 MiB."""
    return f"import events; events.happen(node, **{nodes})"


def wait_for_hold(run, launcher, seconds=60):
    """Of the first node."""
    held = run / "nodes" / NAMES[0] / "held"
    wait_until(lambda: held.exists() or launcher.poll() is not None, "the run to be held", seconds)
    assert held.exists(), launcher.stdout.read()


def assert_halted(run):
    """All nodes have saved the last round that any of them ran."""
    stored = summary(run)
    assert {node_status(run, name)["round"] for name in stored["nodes"]} == {stored["resumes_from"]}
    assert stored["rounds"] == stored["resumes_from"] > 20 and stored["repeated"]["rounds"] == 0
    for name in stored["nodes"]:
        assert f"saved round {stored['rounds']}, since" in (run / "nodes" / name / "log").read_text()


def release(run):
    (run / "nodes" / NAMES[0] / "released").touch()


def resume_leave_and_collect(run, **place):
    """Resume a held run, kill its launcher, and collect it. `place` is as for `started`."""
    (run / "nodes" / NAMES[0] / "held").unlink()
    with started("run", run, "--resume", **place) as launcher:
        wait_for_hold(run, launcher)
    assert overview(run, **place)["status"] == "running"
    assert "still going" in zoma("collect", run, status=1, **place)
    release(run)
    assert "completed: 200 rounds" in zoma("collect", run, "--wait", **place)


def write_awkward(parent, nodes, pause=0, extra="", topology=None, **settings):
    """`nodes` has a mapping for each node, to which its name is added. `pause` only slows the run."""
    folder = parent / FOLDER
    for part in ("code", "lib", "data", "parts"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    (folder / "code/game.py").write_text(GAME.format(pause=pause, extra=extra))
    for name in ("momentum.py", "topk.py"):
        shutil.copy(ROOT / "examples/parts" / name, folder / "parts")
    (folder / "code/pulls.py").write_text(PULLS)
    (folder / "code/events.py").write_text(EVENTS)
    (folder / "code/scale.txt").write_text("1.5")
    (folder / "code/diary.txt").write_text("not for the hosts")
    (folder / "lib/shapes.py").write_text("def square(v):\n    return (v * v).sum(-1)\n")
    nodes = [{"name": name} | node for name, node in zip(NAMES, nodes, strict=False)]
    for index, node in enumerate(nodes):
        rows = np.random.default_rng(index).normal(index, size=(20, 2))
        np.savetxt(folder / "data" / f"{node['name']}.csv", rows, delimiter=",")
    problem = {
        "kind": "python",
        "objective": "code/game.py:loss",
        "dim_x": 2,
        "dim_y": 2,
        "batched": True,
        "data": "data/{node}.csv",
        "include": ["code/scale.txt", "lib/shapes.py", "data"],
    }
    content = {"topology": {"nodes": nodes, "graph": "ring"} | (topology or {}), "problem": problem}
    content |= {"rounds": 200, "step_x": 0.05, "step_y": 0.05, "checkpoint_every": 20}
    content |= {"strategy": "parts/momentum.py:MomentumTracking", "compression": "parts/topk.py:TopK"}
    return write_experiment(folder, "my game.yaml", **content | settings)


def local_model(parent, count, **settings):
    """What `--on local` gives for `count` nodes."""
    zoma("run", write_awkward(parent, [{}] * count, **settings), "--out", parent / "run")
    found = models(parent / "run")
    assert np.abs(found).min() > 0
    return found


def write_fleet(folder, nodes, **settings):
    """Nodes 0, 1, ... under `min_nodes`. The run crawls while node 0 has no file `released`."""
    crawl = """
import sys
from pathlib import Path

BEGAN = time.monotonic()
OPTIONS, plain = dict(word.split("=", 1) for word in sys.argv if word.startswith(("--name=", "--out="))), loss

def loss(x, y, sample, node):
    if OPTIONS.get("--name") == "0" and not Path(OPTIONS["--out"], "nodes/0/released").exists():
        time.sleep(0.1 if time.monotonic() < BEGAN + 30 else 1)  # rounds must last on a slow machine
    return plain(x, y, sample, node)
"""
    nodes = [{"name": str(index)} | node for index, node in enumerate(nodes)]
    content = {"topology": {"nodes": nodes, "graph": "complete"}, "min_nodes": len(nodes) // 2 + 1}
    content |= {"rounds": 400, "estimator": "gda", "checkpoint_every": 4, "record_every": 4}
    return write_game(folder, code=PLAIN_GAME + crawl, timeouts={"peer": 3}, **content | settings)


def wait_for_absence(run, launcher, *absent, seconds=60):
    """Until node 0 is two checkpoints into a stage without just these nodes."""

    def is_so():
        status = node_status(run, 0)
        first, without, *_ = status.get("run", {}).get("stages", [[0, []]])[-1]
        return tuple(without) == absent and status.get("round", 0) > first + 8

    wait_until(lambda: is_so() or launcher.poll() is not None, f"the absence of {absent}", seconds)
    assert is_so(), launcher.stdout.read()


def assert_replays(run, *absent):
    assert summary(run)["status"] == "completed" and summary(run)["presence"][-1]["absent"] == list(absent)
    np.testing.assert_array_equal(models(run), models(simulated(run / "experiment.yaml")))
    assert np.isfinite(models(run)).all(axis=1).sum() == len(models(run)) - len(absent)


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
