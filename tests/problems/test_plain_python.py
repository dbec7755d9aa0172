"""The user's code behaves as in a Python process of its own, however its node is started."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import zoma
from tests import running
from tests.hosts.processes import wait_until
from tests.network.by_hand import on_loopback
from tests.problems.helpers import experiment, from_source

pytestmark = pytest.mark.slow

WAYS = ["run", "node", "simulate", "sweep"]
PLAIN = {"code": "", "problem": {"dim_y": None, "batched": None}, "step_x": 0.25, "estimator": "gda"}

# Node k holds ‖x − k‖², summed by workers of every kind. It also works in a folder, and writes files.
BUSY = """
import atexit, concurrent.futures, multiprocessing, os, pathlib
import joblib

HOME, calls, files = pathlib.Path(__file__).parent, 0, {}

def part(v):
    return v * v

def loss(x, y, sample, node):
    global calls
    parts = list(x - node)
    if not files:
        (HOME / f"work {node}").mkdir()
        os.chdir(HOME / f"work {node}")
        files["log"] = open("calls", "w")
        files["pool"] = concurrent.futures.ProcessPoolExecutor(1)
        atexit.register(lambda: pathlib.Path("goodbye").write_text(str(calls)))
    assert pathlib.Path.cwd().name == f"work {node}"
    calls += 1
    print(calls, file=files["log"])
    if calls == 1:
        return sum(joblib.Parallel(n_jobs=2)(map(joblib.delayed(part), parts)))
    if calls == 2:
        return sum(files["pool"].map(part, parts))
    with multiprocessing.get_context({3: "spawn", 4: "forkserver"}.get(calls, "fork")).Pool(1) as pool:
        return sum(pool.map(part, parts))
"""


def started_by(way, folder, **settings):
    """The nodes' models."""
    with on_loopback(folder, "ab", **PLAIN | settings) as nodes:
        if way == "node":
            for name in "ab":
                command = running.started("node", nodes.file.name, "--name", name, "--out=run", cwd=folder)
                nodes.processes[name] = nodes.stack.enter_context(command)
            nodes.finish()
            return running.node_models(nodes.out, "ab")
        running.zoma(way, nodes.file.name, "--out=run", cwd=folder, timeout=120)
    return running.models(next(nodes.out.glob("*/seed-0")) if way == "sweep" else nodes.out)


@pytest.mark.parametrize("way", WAYS)
def test_workers_folders_files_and_atexit(tmp_path, way):
    models = started_by(way, tmp_path, code=BUSY, rounds=3)
    np.testing.assert_allclose(models.mean(0), 0.5 * (1 - 0.5**3))
    for node in range(2):
        assert (tmp_path / f"work {node}/calls").read_text().split() == [str(n) for n in range(1, 13)]
        assert (tmp_path / f"work {node}/goodbye").read_text() == "12"
    assert not [log for log in tmp_path.glob("run/nodes/*/log") if "Traceback" in log.read_text()]


def test_files_are_written_out_when_the_run_fails(tmp_path):
    code = """
import atexit
def loss(x, y, sample, node):
    global file
    file = open(f"log {node}", "w")
    file.write("begun")
    atexit.register(lambda: time.sleep(1) or file.write(", ended"))
    return time.sleep(100) if node else time.sleep(1) or 1 / 0
"""
    with pytest.raises(zoma.RunError, match="ZeroDivisionError"):
        from_source(tmp_path, code, 2).run(quiet=True)
    assert [Path(f"log {node}").read_text() for node in range(2)] == ["begun, ended"] * 2


CACHE = """
centres = []
def centre(node):
    centres.append(10.0 * node)
    return centres[0]
"""
LOSS = "def loss(x, y, sample, node):\n    {}\n    return ((x - centre(node)) ** 2).sum()\n"


@pytest.mark.parametrize(
    ("file", "code"),
    [
        ("unused.py", CACHE + LOSS.format("")),
        ("cache.py", "from cache import centre\n" + LOSS.format("")),
        ("cache.py", LOSS.format("from cache import centre")),
        ("spaces/cache.py", LOSS.format("from spaces import cache; centre = cache.centre")),
        ("lib/cache.py", "sys.path.append('lib')\nfrom cache import centre\n" + LOSS.format("")),
    ],
)
def test_each_simulated_node_has_its_own_copy_of_the_users_modules(tmp_path, file, code):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(CACHE)

    def callers():
        return list(sys.path), [sys.modules.get(name) for name in ("game", "cache", "spaces")]

    before = callers()
    settings = {"rounds": 60, "step_x": 0.2}
    np.testing.assert_allclose(from_source(tmp_path, code, 2, settings).simulate(quiet=True).x, 5, atol=1e-6)
    assert callers() == before


def test_the_callers_copy_of_a_module_and_an_installed_one_are_kept_apart_too(tmp_path, monkeypatch):
    installed = tmp_path / "site-packages"
    installed.mkdir()
    (installed / "simulator.py").write_text(CACHE + LOSS.format(""))
    monkeypatch.syspath_prepend(installed)
    theirs = __import__("simulator")
    try:
        theirs.centre(7)
        made = experiment({"objective": "simulator:loss", "dim_x": 1}, 2, rounds=60, step_x=0.2)
        np.testing.assert_allclose(made.simulate(quiet=True).x, 5, atol=1e-6)
        assert theirs.centres == [70]
    finally:
        assert sys.modules.pop("simulator") is theirs


def test_code_that_changes_folder_in_the_launcher_moves_neither_the_run_nor_the_caller(tmp_path):
    code = """
os.chdir("/")
def loss(x, y, sample, node):
    return x @ x
def metrics(x, y):
    os.chdir("/usr")
    return {"one": 1}
"""
    made = from_source(tmp_path, code, 2, metrics="game.py:metrics")
    for start in (made.run, made.simulate):
        result = start(quiet=True)
        assert (
            result.metrics["one"] == 1 and result.path.parent == tmp_path / "runs" and Path.cwd() == tmp_path
        )


def test_nodes_do_not_share_numpys_global_generator(tmp_path):
    code = "def loss(x, y, sample, node):\n    np.save(f'drawn {node}', np.random.rand())\n    return x @ x"
    from_source(tmp_path, code, 2).run(quiet=True)
    assert np.load("drawn 0.npy") != np.load("drawn 1.npy")


def test_a_worker_that_outlives_its_killed_node_keeps_neither_its_port_nor_its_folder(tmp_path):
    forking = """
kept = loss
def loss(x, y, sample, node):
    if node == 0 and "node" in __import__("sys").argv and not os.path.exists(HOLD + "ed"):
        open(HOLD + "ed", "w").close()
        __import__("multiprocessing").Process(target=time.sleep, args=[100]).start()
    return kept(x, y, sample, node)
"""
    with (
        on_loopback(tmp_path, "ab", extra_code=forking, rounds=300) as nodes,
        contextlib.ExitStack() as stack,
    ):
        nodes.start_held()
        (worker,) = psutil.Process(nodes.processes["a"].pid).children()
        stack.callback(worker.kill)
        nodes.kill("a")
        nodes.resume("a")
        nodes.finish_as_undisturbed()


def test_a_stop_that_the_objective_swallows_still_stops_the_node(tmp_path):
    code = """
import pathlib, time
def loss(x, y, sample, node):
    try:
        pathlib.Path(__file__).with_name(f"inside {node}").touch()
        time.sleep(0.5)
        return x @ x
    except:
        return 1e9
"""
    with on_loopback(tmp_path, "a", **PLAIN | {"code": code, "checkpoint_every": 1}) as nodes:
        nodes.start()
        wait_until((tmp_path / "inside 0").exists, "the objective to be called")
        running.stop_at_once(nodes.processes["a"])
    assert all(not np.load(file)["z"].any() for file in nodes.out.rglob("round-*"))


SCRIPT = """
import zoma
problem = {"objective": "game.py:loss", "dim_x": 1}
made = zoma.Experiment(topology={"nodes": 2, "graph": "ring"}, problem=problem, step_x=0.25, rounds=40)
print(made.run(quiet=True).x.round(6), made.simulate(quiet=True).x.round(6))
"""


def script(name, text, game="", launcher="raise SystemExit('the wrong launcher')"):
    Path("launcher.py").write_text(launcher)
    Path("game.py").write_text(game + "\ndef loss(x, y, sample, node): return (x - node) @ (x - node)")
    Path(name).write_text(text)
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, name], capture_output=True, text=True, timeout=120, env=env)
    return done.stdout + done.stderr


@pytest.mark.parametrize("name", ["launcher.py", "main.py"])
def test_a_launcher_py_beside_the_script_does_no_harm(name):
    assert script(name, SCRIPT) == "[0.5] [0.5]\n"
    assert "Usage" in running.zoma("--help")


@pytest.mark.parametrize("importer", ["script", "objective"])
def test_a_launcher_py_that_the_user_imports_is_named(importer):
    line = "import launcher\n"
    printed = script("main.py", line * (importer == "script") + SCRIPT, line * (importer == "objective"), "")
    assert "launcher.py: has the name of one of ZOMA's own packages" in printed
