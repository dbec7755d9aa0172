"""A node's folder, `nodes/NAME/` in a run directory. docs/results.md describes its files."""

import contextlib
import fcntl
import functools
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from zoma_node.checkpoint import Checkpoints
from zoma_node.errors import InputError
from zoma_node.files.storage import read_json, replacing, unwritable, write_text
from zoma_node.method.arrays import HostArray

FORMAT = 1


class NodeFolder:
    def __init__(self, run: Path, name: str) -> None:
        self.path = run / "nodes" / name
        self.log = self.path / "log"
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self._metrics = self.path / "metrics.jsonl"
        self._snapshots = self.path / "snapshots"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder, and keep other processes out of it. The kernel frees the lock of a dead one."""
        try:
            for folder in (self._snapshots, self.path / "checkpoints"):
                folder.mkdir(parents=True, exist_ok=True)
            lock = self.log.open("a")
        except OSError as error:
            raise InputError(str(unwritable(self.path, error))) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self.path}: this node is already running. Stop it first.") from None
            except OSError:
                pass  # some network file systems have no locks
            os.register_at_fork(after_in_child=lock.close)  # or a worker that outlives us would hold it
            for leftover in self.path.rglob(".*.partial"):
                leftover.unlink()
            write_text(self.path / "pid", _pid_line(os.getpid()))
            try:
                yield
            finally:
                self.drop_pid(os.getpid())

    def holds_results(self) -> bool:
        return bool(self.checkpoints.listed() or any(self.snapshot_rounds()))

    def drop_pid(self, pid: int) -> None:
        with contextlib.suppress(OSError):
            if (path := self.path / "pid").read_text() == _pid_line(pid):
                path.unlink()

    def status(self) -> dict[str, Any]:
        """The node's last word on itself, or nothing. It is rewritten too often to be synced to disk."""
        try:
            return read_json(self.path / "status.json", FORMAT)
        except InputError:
            return {}

    def write_status(self, status: dict[str, Any], *, durable: bool = False) -> None:
        write_text(self.path / "status.json", json.dumps({"format": FORMAT} | status), durable=durable)

    def record(self, row: dict[str, Any], z: HostArray, *, durable: bool = False) -> None:
        """Add a row of metrics, and a snapshot of the model at that row's round."""
        try:
            # Written in place, which is quicker. Readers skip a torn snapshot or row.
            with self._snapshot(row["round"]).open("wb") as snapshot, self._metrics.open("ab") as lines:
                snapshot.write(_npy_header(z.dtype.str, len(z)))
                snapshot.write(np.ascontiguousarray(z).data)
                lines.write(json.dumps({"format": FORMAT} | row).encode() + b"\n")
                for file in (snapshot, lines) if durable else ():
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:
            raise unwritable(self._snapshot(row["round"]), error) from None

    def rows(self) -> list[dict[str, Any]]:
        """The rows of metrics, without any that a crash tore."""
        rows = []
        with contextlib.suppress(OSError):
            for line in self._metrics.read_bytes().splitlines():
                with contextlib.suppress(ValueError, RecursionError):
                    if isinstance(row := json.loads(line), dict) and isinstance(row.get("round"), int):
                        rows.append(row)
        return rows

    def snapshot_rounds(self) -> list[int]:
        return sorted(int(path.stem) for path in self._snapshots.glob("*.npy") if path.stem.isdecimal())

    def snapshot(self, round_: int) -> HostArray | None:
        try:
            return np.asarray(np.load(self._snapshot(round_), allow_pickle=False))
        except Exception:  # as for checkpoints, damaged bytes raise many kinds of error
            return None

    def forget_after(self, round_: int) -> None:
        """Drop the records of rounds that will be run again."""
        rows = self.rows()
        if rows or self._metrics.exists():
            write_text(
                self._metrics, "".join(json.dumps(row) + "\n" for row in rows if row["round"] <= round_)
            )
        for later in self.snapshot_rounds():
            if later > round_:
                self._snapshot(later).unlink()

    def write_model(self, x: HostArray, y: HostArray) -> None:
        with replacing(self.path / "model.npz", durable=True) as file:
            np.savez(file, x=x, y=y)

    def _snapshot(self, round_: int) -> Path:
        return self._snapshots / f"{round_:09d}.npy"


def _pid_line(pid: int) -> str:
    return "" if pid == 1 else f"{pid}\n"  # outside the node's container, 1 would name init


@functools.cache
def _npy_header(dtype: str, size: int) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": (size,)})
    return header.getvalue()
