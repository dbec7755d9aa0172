"""A node's folder, `nodes/NAME/` in a run directory. docs/results.md describes its files."""

import contextlib
import functools
import io
import os
import threading
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from zoma_node.errors import InputError
from zoma_node.files.arrays import read_arrays
from zoma_node.files.storage import locked, put, replacing, write_text
from zoma_node.files.stored import damaged
from zoma_node.method.arrays import HostArray
from zoma_node.store.checkpoints import Checkpoints
from zoma_node.store.models import Identity, Record, Status


class NodeFolder:
    def __init__(self, run: Path, name: str) -> None:
        self.path = run / "nodes" / name
        self.log = self.path / "log"
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self.identity_file, self.status_file = self.path / "identity.json", self.path / "status.json"
        self._writing = threading.Lock()
        self._metrics = self.path / "metrics.jsonl"
        self._snapshots, self._extras = self.path / "snapshots", self.path / "scaling.npz"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        busy = f"{self.path}: this node is already running. Stop it first."
        with locked(self.log, (self._snapshots, self.path / "checkpoints"), busy):
            for leftover in self.path.rglob(".*.partial"):
                leftover.unlink()
            write_text(self.path / "pid", _pid_line(os.getpid()))
            try:
                yield
            finally:
                self.drop_pid(os.getpid())

    def drop_pid(self, pid: int) -> None:
        with contextlib.suppress(OSError):
            if (path := self.path / "pid").read_text() == _pid_line(pid):
                path.unlink()

    def identity(self) -> Identity | None:
        return Identity.read(self.identity_file)

    def write_identity(self, identity: Identity, **changes: Any) -> None:
        with self._writing:  # the stand-in thread stores new epochs
            for key, value in changes.items():
                setattr(identity, key, value)
            identity.write(self.identity_file)

    def status(self) -> Status:
        """It is rewritten too often to be synced to disk, so one that is damaged counts as none."""
        try:
            return Status.read(self.status_file) or Status()
        except InputError:
            return Status()

    def write_status(self, status: Status) -> None:
        status.write(self.status_file, durable=status.ended, indent=None)

    def record(
        self, record: Record, z: HostArray, reading: HostArray | None = None, *, durable: bool = False
    ) -> None:
        """Add a line of metrics, and a snapshot: the model or its sketch, and then the reading."""
        # Written in place, which is quicker. Readers skip a torn snapshot or line.
        vectors = (z,) if reading is None else (z, reading)
        put(self._snapshot(record.round), _npy_parts(vectors), os.O_TRUNC, durable)
        self.note(record, durable)

    def note(self, record: Record, durable: bool = False) -> None:
        """A line of metrics with no snapshot."""
        put(str(self._metrics), [record.__pydantic_serializer__.to_json(record), b"\n"], os.O_APPEND, durable)

    def add_reading(self, round_: int, reading: HostArray) -> None:
        put(self._snapshot(round_), _npy_parts([reading]), os.O_APPEND)

    def records(self) -> list[Record]:
        """Without any that a crash tore."""
        records = []
        with contextlib.suppress(OSError):
            for line in self._metrics.read_bytes().splitlines():
                with contextlib.suppress(InputError):
                    records.append(Record.parse(line, self._metrics))
        return records

    def snapshot_rounds(self) -> list[int]:
        return sorted(int(path.stem) for path in self._snapshots.glob("*.npy") if path.stem.isdecimal())

    def snapshot(self, round_: int) -> HostArray | None:
        return self._vector(self._snapshot(round_), 0)

    def reading(self, round_: int) -> HostArray | None:
        """Older releases wrote none, and round 0 has none until that round has been run."""
        return self._vector(self._snapshot(round_), 1)

    def write_extras(self, arrays: dict[str, HostArray]) -> None:
        """What it takes, beside x and y, to use the model."""
        with replacing(self._extras, durable=True) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def extras(self) -> dict[str, HostArray]:
        return read_arrays(self._extras, damaged(self._extras)) if self._extras.exists() else {}

    def keep_model(self, round_: int, z: HostArray, most: int) -> None:
        """Beside a large model's snapshot, which is only a sketch. The oldest beyond `most` make way."""
        self.drop_models(kept=self.model_rounds()[::-1][: most - 1])
        with replacing(self._model(round_)) as file:
            file.writelines([_npy_header(z.dtype.str, len(z)), np.ascontiguousarray(z).data])

    def model_rounds(self) -> list[int]:
        return sorted(int(path.stem[6:]) for path in self._snapshots.glob("model-[0-9]*[0-9].npy"))

    def kept_model(self, round_: int) -> HostArray | None:
        return self._vector(self._model(round_), 0)

    def drop_models(self, kept: Collection[int]) -> None:
        for round_ in set(self.model_rounds()).difference(kept):
            with contextlib.suppress(OSError):
                self._model(round_).unlink()

    def forget_after(self, round_: int) -> None:
        """Drop the records of rounds that will be run again."""
        if self._metrics.exists():
            kept = (record for record in self.records() if record.round <= round_)
            write_text(self._metrics, "".join(f"{record.model_dump_json()}\n" for record in kept))
        for later in self.snapshot_rounds():
            if later > round_:
                Path(self._snapshot(later)).unlink()
        self.drop_models(kept=[own for own in self.model_rounds() if own <= round_])

    def write_model(self, x: HostArray, y: HostArray) -> None:
        with replacing(self.path / "model.npz", durable=True) as file:
            np.savez(file, x=x, y=y, **self.extras())  # type: ignore[arg-type]

    def _vector(self, path: Path | str, index: int) -> HostArray | None:
        try:
            with Path(path).open("rb") as file:
                for at in range(index + 1):
                    start = file.read(10)  # the mark, the version and the length of the rest
                    size, dtype = _parsed_header(start + file.read(int.from_bytes(start[8:], "little")))
                    file.seek(size * dtype.itemsize * (at < index), os.SEEK_CUR)
                if size * dtype.itemsize > os.fstat(file.fileno()).st_size:
                    return None
                return np.frombuffer(file.read(size * dtype.itemsize), dtype, size)
        except Exception:  # as for checkpoints, damaged bytes raise many kinds of error
            return None

    def _snapshot(self, round_: int) -> str:
        return f"{self._snapshots}/{round_:09d}.npy"  # a Path takes as long to make as the file

    def _model(self, round_: int) -> Path:
        return self._snapshots / f"model-{round_:09d}.npy"


def _pid_line(pid: int) -> str:
    return "" if pid == 1 else f"{pid}\n"  # outside the node's container, 1 would name init


@functools.lru_cache(maxsize=16)
def _parsed_header(header: bytes) -> tuple[int, np.dtype[Any]]:
    """A run's snapshots all have the same, and parsing one takes longer than reading the rest."""
    np.lib.format.read_magic(file := io.BytesIO(header))
    (size,), _, dtype = np.lib.format.read_array_header_1_0(file)
    return size, dtype


def _npy_parts(vectors: Iterable[HostArray]) -> list[bytes]:
    return [part for own in vectors for part in (_npy_header(own.dtype.str, len(own)), own.tobytes())]


@functools.cache
def _npy_header(dtype: str, size: int) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": (size,)})
    return header.getvalue()
