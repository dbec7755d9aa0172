"""The fork server: the parent of the local nodes. It imports their libraries once, and forks each node.

Where forking is not safe, each child then starts Python afresh.

It reads requests from its input, and writes each exit to its output. When the input closes, which the
kernel sees to even if the launcher is killed, it halts the nodes and removes their keys.
"""

import contextlib
import gc
import importlib
import json
import os
import select
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from launcher.backends.keeper import HALT_SECONDS, STOP_AT_ONCE, STOP_SECONDS, shell_status, within
from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import Interrupted, ZomaError, shortages_explained
from zoma_node.runtime.process import run_node
from zoma_node.store.folder import NodeFolder


class _ForkServer:
    def __init__(self, private: Path, out: Path) -> None:
        self._private = private
        self._out = out
        self._children: dict[int, str] = {}  # the nodes' names, by process id
        self._must_stop_at_once = False
        # Nothing is written to this pipe. A node's read of it returns once the fork server has died.
        self.lifeline, self._lifeline_writer = os.pipe()
        self._reports = os.dup(1)
        os.dup2(2, 1)  # whatever a library prints must not reach the launcher as a report

    def serve(self) -> str | None:
        """Obey the launcher. In each forked child, return the node's name. Here, return None at the end."""
        unread = b""
        while True:
            readable, _, _ = select.select([0], [], [], 0.02)
            if readable:
                arrived = os.read(0, 1 << 16)
                if not arrived:
                    return None
                *lines, unread = (unread + arrived).split(b"\n")
                for request, name in map(json.loads, lines):
                    if request == "stop":
                        self._must_stop_at_once = True
                        return None
                    if request == "halt":
                        self._signal([signal.SIGTERM])
                        continue
                    pid = os.fork()
                    if pid == 0:
                        return str(name)
                    self._children[pid] = name
            self._reap()

    def stop(self) -> None:
        """End the nodes, by ever harsher signals, and remove the folder with their keys."""
        if not self._must_stop_at_once:
            self._signal([signal.SIGTERM])
            within(HALT_SECONDS, self._all_have_ended)
        for numbers in (STOP_AT_ONCE, [signal.SIGKILL]):
            self._signal(numbers)
            within(STOP_SECONDS, self._all_have_ended, pause=0.01)
        shutil.rmtree(self._private, ignore_errors=True)

    def detach_child(self, name: str) -> None:
        """In a new child, close the fork server's descriptors, and send all output to the node's log."""
        os.setpgid(0, 0)  # so that programs which the node starts can be ended with it
        for descriptor in (self._lifeline_writer, self._reports):
            os.close(descriptor)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        with contextlib.suppress(OSError):  # the node itself explains a folder that cannot be written
            folder = NodeFolder(self._out, name)
            folder.path.mkdir(parents=True, exist_ok=True)
            log = os.open(folder.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
            os.dup2(log, 1)
            os.dup2(log, 2)

    def _signal(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            for pid in self._children:
                os.kill(pid, number)

    def _all_have_ended(self) -> bool:
        self._reap()
        return not self._children

    def _reap(self) -> None:
        """Clear up after each node that has ended, and report its exit to the launcher."""
        while self._children:
            pid, wait_status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                return
            name = self._children.pop(pid)
            status = shell_status(os.waitstatus_to_exitcode(wait_status))
            with contextlib.suppress(OSError):
                os.killpg(pid, signal.SIGKILL)  # the programs that it started
            NodeFolder(self._out, name).drop_pid(pid)
            with contextlib.suppress(OSError):
                os.write(self._reports, json.dumps([name, status]).encode() + b"\n")


def _run_as_node(experiment: Experiment, name: str, private: Path, out: Path, lifeline: int) -> int:
    """Run a node in this process, and return its exit status."""

    def stop_when_orphaned() -> None:
        os.read(lifeline, 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(HALT_SECONDS + STOP_SECONDS)
        os.killpg(0, signal.SIGKILL)

    os.set_inheritable(lifeline, False)  # it crossed an exec, if the node started afresh
    np.random.seed()  # or all nodes would draw the same
    torch = sys.modules.get("torch")
    if torch:
        torch.default_generator.seed()
    try:
        with shortages_explained():
            threading.Thread(target=stop_when_orphaned, daemon=True).start()
            run_node(experiment, name, out, private / "keys", resume=True, saves_experiment=False)
    except ZomaError as error:
        with contextlib.suppress(OSError):
            print(f"error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return Interrupted.exit_status
    return 0


def main() -> None:
    """Run the fork server, or a node that has started afresh.

    The start method is `fork`, `torch` (import torch, then fork) or `afresh`. Nodes leave through
    `sys.exit`, so that they end as any Python does: with `atexit`, and with open files written out.
    """
    private = Path(sys.argv[3])
    out = Path(sys.argv[4])
    start_method = sys.argv[5]
    node_arguments = sys.argv[6:]  # only a node that starts afresh has these
    del sys.argv[1:]
    experiment = load_experiment(private / "experiment.yaml")
    if start_method == "torch":
        importlib.import_module("zoma_node.problems.module")
    gc.freeze()  # or each child's collector would touch, and so copy, every shared page
    gc.enable()  # it was off, to import sooner
    if node_arguments:
        node_name, lifeline = node_arguments
        sys.exit(_run_as_node(experiment, node_name, private, out, int(lifeline)))

    server = _ForkServer(private, out)
    name = None
    try:
        name = server.serve()
    finally:
        if name is None:
            server.stop()
    if name is None:
        return

    # Only a forked child gets here.
    server.detach_child(name)
    if start_method == "afresh":
        os.set_inheritable(server.lifeline, True)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:], name, str(server.lifeline)])
    sys.exit(_run_as_node(experiment, name, private, out, server.lifeline))
