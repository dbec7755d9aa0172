"""The launcher's agent on a host, which lives as long as one SSH connection. Each public method is a request.

Files that precede a request are stored in the agent's folder. Files that precede an answer are for the
launcher's copy of the nodes' folders. Each node runs under a keeper, a parent process that restarts it and
outlives the connection.
"""

import contextlib
import fcntl
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

from launcher.backends import keeper
from launcher.backends.ssh.remote import installing, mirror, ports, wire

_PULSE_SECONDS = 5.0
_RECORDS_END = 128 << 10  # bytes: about a hundred records, so that those of all nodes overlap
_SNAPSHOT_END = 4 << 10  # bytes: more than a reading takes


class Agent:
    def __init__(self, folder: str) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self._ledger = keeper.Ledger(self.folder)
        self._listening: list[socket.socket] = []
        self._original = mirror.Original(self.folder, [], {})

    def listen(self, places: dict[str, tuple[str | None, int]]) -> dict[str, str]:
        """Hold these nodes' ports in place of any held before, and say why some cannot be had."""
        while self._listening:
            self._listening.pop().close()
        tried = {name: ports.listen(*place) for name, place in places.items()}
        self._listening = [held for held in tried.values() if not isinstance(held, str)]
        return {name: fault for name, fault in tried.items() if isinstance(fault, str)}

    def dial(self, addresses: list[tuple[str, int]]) -> list[str | None]:
        """Return for each address why it cannot be reached, or None if it can."""
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(lambda address: ports.dial(*address), addresses))

    def has_folder(self) -> bool:
        return self._ledger.folder.is_dir()

    def make_folder(self, again: bool) -> None:
        if again:
            shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(mode=0o700, parents=True)
        self._ledger.folder.mkdir()

    def describe(self) -> dict[str, Any]:
        return {
            "python": sys.executable,
            "version": installing.installed_version(),
            "kind": installing.platform_tag(),
            "gpu": installing.has_nvidia_gpu(),
        }

    def python_in(self, venv: str) -> str | None:
        """Return the virtual environment's Python, or None unless its installation was finished."""
        place = Path(venv).expanduser().absolute()
        return installing.python_in(place) if installing.is_complete(place) else None

    def install(self, venv: str, wheel: str, extras: str, index: str, insists: bool) -> bool:
        place = Path(venv).expanduser().absolute()
        requirements = self.folder / "requirements.txt"
        return installing.install(place, self.folder / wheel, extras, requirements, index, insists)

    def readiness(self, python: str, cwd: str, names: list[str], torch: list[str]) -> str | None:
        """Return what would keep these nodes from starting, if anything. Those in `torch` need torch."""
        (self.folder / cwd).mkdir(parents=True, exist_ok=True)
        nodes = [f"{'torch' if name in torch else 'plain'}:{name}" for name in names]
        command = [python, "-m", "launcher.backends.ssh.readiness", cwd, *nodes]
        passed, said = installing.run(command, installing.CHECK_SECONDS, self.folder)
        if passed:
            return None
        fault_file = self.folder / "fault"
        return fault_file.read_text("utf-8") if fault_file.exists() else said[-keeper.OUTPUT_BYTES :]

    def start(self, python: str, cwd: str, names: list[str], restarts: int) -> None:
        """Give a keeper to each node that has none. It holds the node's lock for as long as it lives."""
        for name in names:
            with (self._ledger.folder / f"{name}.lock").open("ab") as lock:
                if _try_lock(lock):
                    os.write(lock.fileno(), b"kept\n")
                    subprocess.Popen(
                        [python, "-m", keeper.__name__, self.folder, cwd, name, str(restarts)],
                        stdin=lock,
                        stdout=subprocess.DEVNULL,
                        stderr=subprocess.DEVNULL,
                        cwd=self.folder,
                        start_new_session=True,
                    )

    def identities(self) -> dict[str, str]:
        """Return the text of each node's `identity.json`."""
        paths = sorted(self.folder.glob("nodes/*/identity.json"))
        return {path.parent.name: path.read_text("utf-8", "replace") for path in paths}

    def experiment(self) -> str:
        return (self.folder / "experiment.yaml").read_text("utf-8", "replace")

    def glance(self, names: list[str]) -> dict[str, dict[str, Any]]:
        """Return what each node's folder says now. A node that has written no status is left out."""
        glances = {}
        for name in names:
            folder = self.folder / "nodes" / name
            with contextlib.suppress(OSError), (folder / "status.json").open("rb") as status:
                glances[name] = {
                    "status": status.read().decode("utf-8", "replace"),
                    "age": time.time() - os.fstat(status.fileno()).st_mtime,
                    "is_locked": is_running(folder),
                    "records": _end_of(folder / "metrics.jsonl", _RECORDS_END).decode("utf-8", "replace"),
                }
        return glances

    def snapshot_ends(self, names: list[str], round_: int) -> list[str]:
        """Return the last bytes of each node's snapshot of that round, in hexadecimal."""
        files = (self.folder / "nodes" / name / "snapshots" / f"{round_:09d}.npy" for name in names)
        return [_end_of(file, _SNAPSHOT_END).hex() for file in files]

    def follow(self, names: list[str], copied: dict[str, list[int]]) -> None:
        """Begin to mirror these nodes' folders. `copied` has the checksums of what the launcher holds."""
        self._original = mirror.Original(self.folder, [f"nodes/{name}" for name in names], copied)

    def poll(self, names: list[str]) -> dict[str, Any]:
        """Return the nodes' states, after sending the files that have changed, which are no older."""
        running = [
            name for name in names if self._has_keeper(name) or is_running(self.folder / "nodes" / name)
        ]
        exits = {name: self._ledger.exits(name) for name in names}
        for message in self._original.changes():
            wire.send(sys.stdout.buffer, *message)
        return {"running": running, "exits": exits}

    def halt(self, names: list[str], seconds: float) -> bool:
        """Ask the nodes to save a common round and end, and return whether they have within `seconds`."""
        self._ledger.ask_to_halt()
        return keeper.within(seconds, lambda: not any(map(self._has_keeper, names)))

    def stop(self, names: list[str]) -> None:
        self._ledger.ask_to_stop()
        keeper.within(3 * keeper.STOP_SECONDS, lambda: not any(map(self._has_keeper, names)))

    def remove(self) -> None:
        if self.has_folder():  # which only a folder of our own making has
            # All at once: what a crash left of the folder would be mirrored over the whole copy.
            shutil.rmtree(self.folder.rename(self.folder.with_name(f".{self.folder.name}.removed")))

    def _has_keeper(self, name: str) -> bool:
        """Whether the node's keeper lives. If it has died without emptying its lock file, note the loss."""
        with (
            contextlib.suppress(FileNotFoundError),
            (self._ledger.folder / f"{name}.lock").open("r+b") as lock,
        ):
            if not _try_lock(lock):
                return True
            if lock.read():
                lock.truncate(0)
                self._ledger.note_exit(name, keeper.KILLED_STATUS, "", "lost")
        return False


def is_running(node_folder: Path) -> bool:
    """Whether a node runs in this folder. One that does has locked its log, and then written `pid`."""
    with contextlib.suppress(OSError), (node_folder / "log").open("rb") as log:
        return (node_folder / "pid").exists() and not _try_lock(log, fcntl.LOCK_SH)
    return False


def _end_of(path: Path, most: int) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - most))
        return file.read(most)
    return b""


def _try_lock(file: IO[bytes], kind: int = fcntl.LOCK_EX) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _pulse_until_broken() -> None:
    with contextlib.suppress(OSError, ValueError):
        while True:
            time.sleep(_PULSE_SECONDS)
            wire.pulse(sys.stdout.buffer)


def serve(folder: str) -> None:
    """Answer requests until the connection ends. A file that cannot be stored fails the next request."""
    agent = Agent(folder)
    fault = None
    threading.Thread(target=_pulse_until_broken, daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            header, content = wire.receive(sys.stdin.buffer)
            result = None
            try:
                if "file" in header:
                    mirror.apply(agent.folder, header, content)
                elif fault is None:
                    result = getattr(agent, header["request"])(**header["arguments"])
            except (wire.Refusal, OSError) as error:
                fault = fault or str(error)
            if "request" in header:
                wire.send(sys.stdout.buffer, {"result": result, "fault": fault})
                fault = None
