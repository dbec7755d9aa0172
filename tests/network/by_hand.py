"""Nodes started one by one with `zoma node`, on loopback or each in a namespace of its own."""

import contextlib

import numpy as np

from tests.hosts.namespaces import PROGRAMS, Network
from tests.hosts.processes import wait_until
from tests.needs import need_programs, need_root
from tests.running import (
    GAME,
    finished,
    loopback_nodes,
    models,
    node_models,
    node_status,
    simulated,
    started,
    summary,
    wait_for_round,
    write_game,
    zoma,
)
from zoma_node.net.keys import make_keys

FIRST_CHECKPOINT = 8  # rounds into a stage

# The objective takes its time while a file named `hold` lies beside it, so that faults come before the end.
HOLDING = """
import contextlib, itertools, os, pathlib, time
HOLD, CALLS, unheld = os.path.join(os.path.dirname(__file__), "hold"), itertools.count(), loss

def loss(x, y, sample, node):
    with contextlib.suppress(FileNotFoundError):
        time.sleep(float(pathlib.Path(HOLD).read_text() or (0.01 if next(CALLS) < 500 else 0.1)))
    return unheld(x, y, sample, node)
"""
HELD_GAME = GAME + HOLDING
# With long steps the run would forget a wrong round, down to the last bit, and hide it from the test.
UNFORGETTING = {"step_x": 0.0002, "step_y": 0.0002, "estimator": {"p": 0.1, "large_batch": 3}}


class Nodes:
    def __init__(self, folder, entries, stack, net=None, extra_code="", graph="ring", **settings):
        self.folder, self.entries, self.net, self.stack = folder, entries, net, stack
        self.names = [entry["name"] for entry in entries]
        defaults = UNFORGETTING | {"code": HELD_GAME + extra_code, "timeouts": {"start": 60, "peer": 60}}
        self.file = write_game(folder, topology={"nodes": entries, "graph": graph}, **defaults | settings)
        self.out, self.processes = folder / "run", {}
        make_keys(folder / "keys", self.names)

    def start(self, *names, options=()):
        for name in names or self.names:
            host = self.net and self.net.hosts[self.names.index(name)]
            arguments = ["node", self.file, "--name", name, "--out", self.out, *options]
            self.processes[name] = self.stack.enter_context(started(*arguments, host=host))

    def resume(self, *names):
        self.start(*names, options=["--resume"])

    def start_held(self, round_=20):
        """Start all, and return with the run under way. It crawls until `finish`."""
        (self.folder / "hold").touch()
        self.start()
        for name in self.names:
            wait_for_round(self.out, name, round_)

    def kill(self, *names):
        for name in names or self.names:
            assert self.processes[name].poll() is None, finished(self.processes[name])
            self.processes[name].kill()
            self.processes[name].wait()

    def finish(self, status=0):
        """What each node printed."""
        (self.folder / "hold").unlink(missing_ok=True)
        return {name: finished(process, status) for name, process in self.processes.items()}

    def wait_for_absence_of(self, *names):
        """Until all others are at work in a stage without just these, and have a checkpoint of it.

        If a node came back sooner, all would go on from before its absence, which would leave no trace.
        """
        absent = sorted(map(self.names.index, names))

        def is_there(name):
            assert self.processes[name].poll() is None, self.processes[name].stdout.read()
            status = node_status(self.out, name)
            if status.get("state") != "running":
                return False
            began_at, without, *_ = status["run"]["stages"][-1]
            return without == absent and (not absent or status["round"] > began_at + FIRST_CHECKPOINT)

        wait_until(lambda: all(map(is_there, set(self.names) - {*names})), f"a stage without {names}", 90)

    def finish_as_replayed(self, gone=""):
        """The summary. A simulation of the collected run must have its bits."""
        self.processes = {name: own for name, own in self.processes.items() if name not in gone}
        self.finish()
        zoma("collect", self.out)
        ours, replay = summary(self.out), simulated(self.out / "experiment.yaml")
        np.testing.assert_array_equal(models(self.out), models(replay))
        assert (
            ours["presence"] == summary(replay)["presence"] and ours["metrics"] == summary(replay)["metrics"]
        )
        return ours

    def finish_as_undisturbed(self):
        printed = self.finish()
        np.testing.assert_array_equal(node_models(self.out, self.names), models(simulated(self.file)))
        return printed


@contextlib.contextmanager
def on_loopback(folder, names="abc", host="127.0.0.1", **settings):
    with loopback_nodes(names, host) as entries, contextlib.ExitStack() as stack:
        yield Nodes(folder, entries, stack, **settings)


@contextlib.contextmanager
def in_namespaces(folder, names="abc", **settings):
    need_root()
    need_programs(*PROGRAMS)
    with Network(len(names)) as net, contextlib.ExitStack() as stack:
        entries = [{"name": n, "address": f"{h.address}:5601"} for n, h in zip(names, net.hosts, strict=True)]
        yield Nodes(folder, entries, stack, net, **settings)
