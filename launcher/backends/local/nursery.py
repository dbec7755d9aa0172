"""The parent of the local nodes. It imports their libraries once, and forks a process for each.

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

from launcher.backends.keeper import HALT_SECONDS, STOP_AT_ONCE, STOP_SECONDS, within
from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import Interrupted, ZomaError, shortages_explained
from zoma_node.runtime.process import run_node
from zoma_node.store.folder import NodeFolder


class _Nursery:
    def __init__(self, private: Path, out: Path) -> None:
        self._private, self._out = private, out
        self._children: dict[int, str] = {}
        self._is_hurried = False
        self.lifeline, self._our_end = os.pipe()
        self._reports = os.dup(1)
        os.dup2(2, 1)  # whatever a library prints must not reach the launcher as a report

    def serve(self) -> str | None:
        """Returns in each child with its name, and in the nursery when it is to stop."""
        unread = b""
        while True:
            if select.select([0], [], [], 0.02)[0]:
                if not (arrived := os.read(0, 1 << 16)):
                    return None
                *lines, unread = (unread + arrived).split(b"\n")
                for request, name in map(json.loads, lines):
                    if request == "stop":
                        self._is_hurried = True
                        return None
                    if request == "halt":
                        self._signal([signal.SIGTERM])
                    elif pid := os.fork():
                        self._children[pid] = name
                    else:
                        return str(name)
            self._reap()

    def stop(self) -> None:
        if not self._is_hurried:
            self._signal([signal.SIGTERM])
            within(HALT_SECONDS, self._is_empty)
        for numbers in (STOP_AT_ONCE, [signal.SIGKILL]):
            self._signal(numbers)
            within(STOP_SECONDS, self._is_empty, pause=0.01)
        shutil.rmtree(self._private, ignore_errors=True)

    def leave(self, name: str) -> None:
        """In a child: let go of all that is the nursery's."""
        os.setpgid(0, 0)  # so that programs which the node starts can be ended with it
        for descriptor in (self._our_end, self._reports):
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

    def _is_empty(self) -> bool:
        self._reap()
        return not self._children

    def _reap(self) -> None:
        while self._children and (pid := (ended := os.waitpid(-1, os.WNOHANG))[0]):
            name, code = self._children.pop(pid), os.waitstatus_to_exitcode(ended[1])
            with contextlib.suppress(OSError):
                os.killpg(pid, signal.SIGKILL)
            NodeFolder(self._out, name).drop_pid(pid)
            status = 128 - code if code < 0 else code
            with contextlib.suppress(OSError):
                os.write(self._reports, json.dumps([name, status]).encode() + b"\n")


def _be_node(experiment: Experiment, name: str, private: Path, out: Path, lifeline: int) -> int:
    def stop_when_orphaned() -> None:
        os.read(lifeline, 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(HALT_SECONDS + STOP_SECONDS)
        os.killpg(0, signal.SIGKILL)

    os.set_inheritable(lifeline, False)  # it crossed an exec, if the node started afresh
    np.random.seed()  # or all nodes would draw the same
    if torch := sys.modules.get("torch"):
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
    """A node ends as any Python does: with `atexit`, and with open files written out."""
    (private, out), (way, *born) = map(Path, sys.argv[3:5]), sys.argv[5:]
    del sys.argv[1:]
    experiment = load_experiment(private / "experiment.yaml")
    if way == "torch":
        importlib.import_module("zoma_node.problems.module")
    gc.freeze()  # or each child's collector would touch, and so copy, every shared page
    gc.enable()  # it was off, to import sooner
    if born:
        sys.exit(_be_node(experiment, born[0], private, out, int(born[1])))
    nursery, name = _Nursery(private, out), None
    try:
        name = nursery.serve()
    finally:
        if name is None:
            nursery.stop()
    if name is None:
        return
    nursery.leave(name)
    if way == "afresh":
        os.set_inheritable(nursery.lifeline, True)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:], name, str(nursery.lifeline)])
    sys.exit(_be_node(experiment, name, private, out, nursery.lifeline))
