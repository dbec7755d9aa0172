"""A keeper is the parent process of one node on an SSH or Slurm host, which restarts the node if it dies.

It needs neither a launcher nor any library. Keepers speak through files in `keepers/`: each appends its
node's exits to `NAME.exits`, and all end their nodes once there is a file `halt`, which lets them save a
common round first, or a file `stop`.
"""

import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypedDict

HALT_SECONDS = 23.0  # a node gives up on a halt after 20, and then needs a moment to end
STOP_SECONDS = 5.0  # between asking a node to stop at once and killing it
STOP_AT_ONCE = (signal.SIGTERM, signal.SIGINT)  # to a node, these two are as a second Ctrl-C
KILLED_STATUS = 128 + signal.SIGKILL  # also reported for a node that has vanished
OUTPUT_BYTES = 4000  # how much of a failed node's output is shown
_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>
# Without the working folder on its path, a user's file cannot shadow a module of ZOMA's.
_ZOMA = "import sys; sys.path[:] = filter(None, sys.path); from launcher.cli import main; main()"


class ExitNote(TypedDict):
    """A line of `NAME.exits`."""

    status: int
    output: str
    then: str  # what `after_exit` returned, or `stopped` from outside, or `lost` together with its keeper


def after_exit(status: int, restarts_used: int, restarts: int) -> str:
    """Return `ended`, `restarted` or `exhausted`. This is the restart policy of every backend."""
    if status in (0, 1, 2):  # the node has decided for itself
        return "ended"
    return "restarted" if restarts_used < restarts else "exhausted"


def shell_status(return_code: int) -> int:
    """Turn Python's −N for a process that signal N killed into the shell's 128 + N."""
    return 128 - return_code if return_code < 0 else return_code


def within(seconds: float, is_done: Callable[[], bool], pause: float = 0.05) -> bool:
    """Wait at most `seconds` for `is_done`, and return whether it came true.

    However long this process is suspended meanwhile, that counts as a moment.
    """
    while not is_done():
        if seconds <= 0:
            return False
        began = time.monotonic()
        time.sleep(pause)
        seconds -= min(time.monotonic() - began, 2 * pause)
    return True


def revisit(folder: Path) -> None:
    """Open and close a folder. Otherwise NFS remembers for up to a minute that a file in it was missing."""
    with contextlib.suppress(OSError):
        os.close(os.open(folder, os.O_RDONLY))


class Ledger:
    """The files in `keepers/`, through which the launcher and the keepers speak."""

    def __init__(self, work: Path) -> None:
        self.folder = work / "keepers"

    def ask_to_halt(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            (self.folder / "halt").touch()

    def asked_to_end(self) -> bool:
        """Whether the nodes were asked either to halt or to stop."""
        return self.asked_to_stop() or (self.folder / "halt").exists()

    def ask_to_stop(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            (self.folder / "stop").touch()

    def asked_to_stop(self) -> bool:
        revisit(self.folder)
        return (self.folder / "stop").exists() or not self.folder.exists()

    def note_exit(self, name: str, status: int, output: str, then: str) -> None:
        with (self.folder / f"{name}.exits").open("a") as file:
            file.write(json.dumps(ExitNote(status=status, output=output, then=then)) + "\n")

    def exits(self, name: str) -> list[ExitNote]:
        revisit(self.folder)
        notes = []
        with contextlib.suppress(OSError):
            for line in (self.folder / f"{name}.exits").read_bytes().splitlines():
                with contextlib.suppress(ValueError):
                    notes.append(json.loads(line))
        return notes

    def has_ended(self, name: str) -> bool:
        exits = self.exits(name)
        return bool(exits) and exits[-1]["then"] != "restarted"


def node_arguments(experiment_file: object, name: str, out: object, keys: object) -> list[str]:
    return ["node", str(experiment_file), f"--name={name}", f"--out={out}", f"--keys={keys}", "--resume"]


def keep(work: Path, experiment_file: Path, name: str, out: Path, restarts: int) -> None:
    """Run a node, in the working folder, until it has ended for good. `work` holds its keys."""
    ledger = Ledger(work)
    signals_received: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: signals_received.append(number))
    command = [sys.executable, "-c", _ZOMA, *node_arguments(experiment_file, name, out, work / "keys")]
    output = out / "nodes" / name / "output"
    output.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with output.open("ab") as file:
            output_start = file.tell()
            node = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, preexec_fn=_tie_to_keeper
            )
        # Until `wait` below has reaped the node, its id and its group's can belong to no other process.
        while not within(0.2, partial(_has_ended, node)) and not (signals_received or ledger.asked_to_end()):
            pass
        _end(node, ledger)
        with contextlib.suppress(OSError):
            os.killpg(node.pid, signal.SIGKILL)  # also the programs that it started
        status = shell_status(node.wait())
        (output.parent / "pid").unlink(missing_ok=True)
        then = after_exit(status, len(ledger.exits(name)), restarts)
        if status and (signals_received or ledger.asked_to_end()):
            then = "stopped"
        ledger.note_exit(name, status, tail(output, output_start) if status else "", then)
        if then != "restarted":
            return
        time.sleep(0.1)


def tail(path: Path, start: int = 0) -> str:
    """Return the end of a file, from no earlier than byte `start`."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(start, file.seek(0, os.SEEK_END) - OUTPUT_BYTES))
        return file.read().decode(errors="replace")
    return ""


def _end(node: "subprocess.Popen[bytes]", ledger: Ledger) -> None:
    """If the node still runs, ask it to halt, and failing that to stop at once."""
    if not _has_ended(node):
        os.kill(node.pid, signal.SIGTERM)
        within(HALT_SECONDS, lambda: _has_ended(node) or ledger.asked_to_stop())
    if not _has_ended(node):
        for number in STOP_AT_ONCE:
            os.kill(node.pid, number)
        within(STOP_SECONDS, partial(_has_ended, node))


def _has_ended(node: "subprocess.Popen[bytes]") -> bool:
    if sys.platform == "linux":
        return bool(os.waitid(os.P_PID, node.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))
    return node.poll() is not None  # this reaps, but Python on macOS may lack `waitid`


def _tie_to_keeper() -> None:
    """In the new node, start a process group, and have Linux kill the node if its keeper dies."""
    os.setpgid(0, 0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


if __name__ == "__main__":
    folder, working_folder, node_name, most_restarts = sys.argv[1:]
    os.chdir(working_folder)
    keep(Path(folder), Path(folder, "experiment.yaml"), node_name, Path(folder), int(most_restarts))
    os.ftruncate(0, 0)  # standard input is the agent's lock file, and an empty one means an orderly end
