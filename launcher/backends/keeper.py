"""A node's parent on its host. It restarts the node, and needs neither a launcher nor any library.

Keepers speak through files in `keepers/`: each appends its node's exits to `NAME.exits`, and all end
their nodes once there is a file `halt`, which lets them save a common round first, or a file `stop`.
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
from typing import Any

HALT_SECONDS = 23.0  # a node gives up on a halt after 20, and then needs a moment to end
STOP_SECONDS = 5.0  # between asking a node to stop at once and killing it
STOP_AT_ONCE = (signal.SIGTERM, signal.SIGINT)  # to a node, these two are as a second Ctrl-C
OUTPUT_BYTES = 4000
_PR_SET_PDEATHSIG = 1
# Without the working folder on its path, a user's file cannot shadow a module of ZOMA's.
_ZOMA = "import sys; sys.path[:] = filter(None, sys.path); from launcher.cli import main; main()"


def after_exit(status: int, restarts_used: int, restarts: int) -> str:
    """The restart policy of every backend. A node that ends with 0, 1 or 2 has decided for itself."""
    return "ended" if status in (0, 1, 2) else "restarted" if restarts_used < restarts else "exhausted"


def within(seconds: float, is_done: Callable[[], bool], pause: float = 0.05) -> bool:
    """Waits until `is_done`. However long this process is suspended meanwhile, that counts as a moment."""
    while not (done := is_done()) and seconds > 0:
        began = time.monotonic()
        time.sleep(pause)
        seconds -= min(time.monotonic() - began, 2 * pause)
    return done


def revisit(folder: Path) -> None:
    """NFS remembers for up to a minute that a file was missing, unless its folder is opened meanwhile."""
    with contextlib.suppress(OSError):
        os.close(os.open(folder, os.O_RDONLY))


class Ledger:
    def __init__(self, work: Path) -> None:
        self.folder = work / "keepers"

    def ask_to_halt(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            (self.folder / "halt").touch()

    def asked_to_end(self) -> bool:
        """In either way."""
        return self.asked_to_stop() or (self.folder / "halt").exists()

    def ask_to_stop(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            (self.folder / "stop").touch()

    def asked_to_stop(self) -> bool:
        revisit(self.folder)
        return (self.folder / "stop").exists() or not self.folder.exists()

    def note_exit(self, name: str, status: int, output: str, then: str) -> None:
        """`then` is as `after_exit` says, or `stopped` from outside, or `lost` together with its keeper."""
        with (self.folder / f"{name}.exits").open("a") as file:
            file.write(json.dumps({"status": status, "output": output, "then": then}) + "\n")

    def exits(self, name: str) -> list[dict[str, Any]]:
        revisit(self.folder)
        found = []
        with contextlib.suppress(OSError):
            for line in (self.folder / f"{name}.exits").read_bytes().splitlines():
                with contextlib.suppress(ValueError):
                    found.append(json.loads(line))
        return found

    def has_ended(self, name: str) -> bool:
        exits = self.exits(name)
        return bool(exits) and exits[-1]["then"] != "restarted"


def node_arguments(experiment_file: object, name: str, out: object, keys: object) -> list[str]:
    return ["node", str(experiment_file), f"--name={name}", f"--out={out}", f"--keys={keys}", "--resume"]


def keep(work: Path, experiment_file: Path, name: str, out: Path, restarts: int) -> None:
    """Run a node, in the working folder, until it has ended for good. `work` holds its keys."""
    ledger, signals = Ledger(work), []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: signals.append(number))
    command = [sys.executable, "-c", _ZOMA, *node_arguments(experiment_file, name, out, work / "keys")]
    output = out / "nodes" / name / "output"
    output.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with output.open("ab") as file:
            begins = file.tell()
            node = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, preexec_fn=_tie_to_keeper
            )
        # Until `wait` below has reaped the node, its id and its group's can belong to no other process.
        while not within(0.2, partial(_has_ended, node)) and not (signals or ledger.asked_to_end()):
            pass
        _end(node, ledger)
        with contextlib.suppress(OSError):
            os.killpg(node.pid, signal.SIGKILL)  # also the programs that it started
        code = node.wait()
        (output.parent / "pid").unlink(missing_ok=True)
        status = 128 - code if code < 0 else code
        then = after_exit(status, len(ledger.exits(name)), restarts)
        if status and (signals or ledger.asked_to_end()):
            then = "stopped"
        ledger.note_exit(name, status, tail(output, begins) if status else "", then)
        if then != "restarted":
            return
        time.sleep(0.1)


def tail(path: Path, begins: int = 0) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(begins, file.seek(0, os.SEEK_END) - OUTPUT_BYTES))
        return file.read().decode(errors="replace")
    return ""


def _end(node: "subprocess.Popen[bytes]", ledger: Ledger) -> None:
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
    os.setpgid(0, 0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


if __name__ == "__main__":
    folder, working_folder, node_name, most = sys.argv[1:]
    os.chdir(working_folder)
    keep(Path(folder), Path(folder, "experiment.yaml"), node_name, Path(folder), int(most))
    os.ftruncate(0, 0)  # standard input is the agent's lock file, and an empty one means an orderly end
