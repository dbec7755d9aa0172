"""Running ZOMA as a user does, and reading what it leaves."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import yaml

from launcher.progress import Display
from launcher.results.directory import RunDirectory
from launcher.running.simulation import simulate
from tests.hosts.processes import wait_until
from zoma_node.config.experiment import load_experiment

ZOMA = [sys.executable, "-m", "zoma"]

# Node k holds ½‖x − a‖² + x·y − ‖y − b‖², with a = (k, 1) and b = (1, −k), and noise from its sample.
GAME = """
import os, time
import numpy as np

def loss(x, y, sample, node):
    if pause := float(os.environ.get("GAME_PAUSE", 0)):
        time.sleep(pause)
    a, b = np.array([node, 1.0]), np.array([1.0, -node])
    noise = (sample % 201 - 100) / 1000
    return ((x - a) ** 2).sum(-1) / 2 + (x * y).sum(-1) - ((y - b) ** 2).sum(-1) + noise * x.sum(-1)
"""

# Node k holds ½‖x − a‖² in any dimension. It knows its differences, so messages are all that a round costs.
WIDE = """
import numpy as np
import zoma
from zoma_node.method.oracle import Differences

class Wide(zoma.Problem):
    def __init__(self, context):
        self.dim_x = context.options["size"]
        self.a = np.sin(np.arange(self.dim_x) * (1.0 + context.node))

    def values(self, x, y, samples):
        return ((x - self.a) ** 2).sum(-1) / 2

    def coordinate_differences(self, z, samples, deltas):
        return Differences(self.arrays.cast(2 * len(samples) * deltas * (z - self.a)), 0.0)
"""


def wide(size):
    """The `problem` that goes with `WIDE`."""
    unset = dict.fromkeys(["objective", "dim_x", "dim_y", "batched"])
    return unset | {"factory": "game.py:Wide", "options": {"size": size}}


def write_game(folder, nodes=3, code=GAME, problem=None, **settings):
    """An experiment file for `GAME` on a ring. `nodes` is a count or a list, as in a topology."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "game.py").write_text(code)
    game = {"kind": "python", "objective": "game.py:loss", "dim_x": 2, "dim_y": 2, "batched": True}
    content = {
        "topology": {"nodes": nodes, "graph": "ring"},
        "problem": {key: value for key, value in (game | (problem or {})).items() if value is not None},
        "rounds": 100,
    }
    return write_experiment(folder, **content | {"step_x": 0.05, "step_y": 0.05} | settings)


def write_experiment(folder, file="experiment.yaml", **content):
    path = Path(folder, file)
    path.write_text(yaml.safe_dump(content))
    return path


def zoma(*arguments, status=0, env=None, cwd=None, host=None, timeout=240):
    """All that the command printed. It must end with `status`, and show no traceback of ZOMA's own."""
    with started(*arguments, env=env, cwd=cwd, host=host) as process:
        return finished(process, status, timeout)


@contextlib.contextmanager
def started(*arguments, env=None, cwd=None, host=None):
    """The command in the background, in the namespace `host` if one is given."""
    command = [*ZOMA, *map(str, arguments)]
    process = subprocess.Popen(
        host.command(command) if host else command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=cwd,
        env=os.environ | (env or {}),
        start_new_session=True,  # see `paused`
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()
        process.stdout.close()


def finished(process, status=0, timeout=240):
    output = process.communicate(timeout=timeout)[0]
    assert process.returncode == status, output
    assert 'zoma_node/runtime/process.py", line' not in output and 'launcher/cli.py", line' not in output, (
        output
    )
    return output


def stop_at_once(process):
    """Ctrl-C, and again once the process has said that it is stopping. Returns the rest of its output."""
    process.send_signal(signal.SIGINT)
    assert any("Ctrl-C again stops at once" in line for line in process.stdout)
    process.send_signal(signal.SIGINT)
    return finished(process, 130)


@contextlib.contextmanager
def paused(*processes):
    """These and all their descendants are stopped, as by SIGSTOP, while the block lasts.

    Each needs a session of its own. In ours, it would get SIGHUP if the shell that started the tests ended.
    """
    parents = [psutil.Process(process.pid) for process in processes]
    family = [*parents, *(child for parent in parents for child in parent.children(recursive=True))]
    for process in family:
        process.suspend()
    try:
        yield
    finally:
        for process in family:
            process.resume()


def simulated(experiment_file, *overrides):
    """The run directory of a simulation in this process, which saves starting an interpreter."""
    out = Path(tempfile.mkdtemp(dir=experiment_file.parent))
    simulate(load_experiment(experiment_file, overrides), RunDirectory(out), Display())
    return out


def summary(run):
    return json.loads(Path(run, "summary.json").read_text())


def overview(*folders, **place):
    """What `zoma status` says of one run."""
    return json.loads(zoma("status", "--json", *folders, **place))


def models(run):
    """A row (x, y) for each node."""
    with np.load(Path(run, "model.npz")) as model:
        return np.hstack([model["node_x"], model["node_y"]])


def node_models(run, names):
    """The same from the folders of hand-started nodes."""
    stored = [np.load(Path(run, "nodes", str(name), "model.npz")) for name in names]
    return np.array([np.concatenate([model["x"], model["y"]]) for model in stored])


def node_status(run, name):
    path = Path(run, "nodes", str(name), "status.json")
    return json.loads(path.read_text()) if path.exists() else {}


def wait_for_round(run, name, round_):
    wait_until(
        lambda: node_status(run, name).get("round", -1) >= round_, f"round {round_} on node {name}", 120
    )


def run_with_a_kill(experiment_file, name, round_):
    """The directory of a run of `GAME` in which that node is killed once it has come so far."""
    run = experiment_file.parent / "run"
    with started("run", experiment_file, "--out", run, env={"GAME_PAUSE": "0.003"}) as launcher:
        wait_for_round(run, name, round_)
        os.kill(node_pid(run, name), signal.SIGKILL)
        finished(launcher)
    return run


def node_pid(run, name):
    return int(Path(run, "nodes", str(name), "pid").read_text())


@contextlib.contextmanager
def loopback_nodes(names, host="127.0.0.1"):
    """Topology entries with free ports, which stay reserved for nodes while the block lasts."""
    with contextlib.ExitStack() as stack:
        nodes = []
        for name in names:
            held = stack.enter_context(socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET))
            held.bind((host, 0))
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            nodes.append(
                {"name": name, "address": f"{f'[{host}]' if ':' in host else host}:{held.getsockname()[1]}"}
            )
        if sys.platform != "linux":  # only Linux lets a node listen on a port that is held
            stack.close()
        yield nodes
