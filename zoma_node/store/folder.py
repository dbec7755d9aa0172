"""A node's folder, `nodes/NAME/` in a run directory. docs/reference/results.md describes its files.

At each recorded round, a node adds a record to metrics.jsonl and writes a file in snapshots/. That file has
two vectors. The snapshot is the model, or for a large model a sketch: a short random projection. The reading
is the value of the node's objective, followed by its gradient estimate or a sketch of that.
"""

import contextlib
import os
import threading
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from zoma_node.errors import InputError
from zoma_node.files.arrays import read_arrays
from zoma_node.files.storage import locked, put, replacing, write_text
from zoma_node.files.stored import damaged
from zoma_node.method.arrays import HostArray
from zoma_node.store.checkpoints import Checkpoints
from zoma_node.store.models import Identity, Record, Status
from zoma_node.store.vectors import npy_header, npy_parts, read_vector


class NodeFolder:
    def __init__(self, run: Path, name: str) -> None:
        self.path = run / "nodes" / name
        self.log = self.path / "log"
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self.identity_file = self.path / "identity.json"
        self.status_file = self.path / "status.json"
        self._identity_lock = threading.Lock()
        self._records_file = self.path / "metrics.jsonl"
        self._snapshots_folder = self.path / "snapshots"
        self._extras_file = self.path / "scaling.npz"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Locks the folder for this process while the block lasts, and clears away half-written files."""
        busy = f"{self.path}: this node is already running. Stop it first."
        with locked(self.log, (self._snapshots_folder, self.path / "checkpoints"), busy):
            for leftover in self.path.rglob(".*.partial"):
                leftover.unlink()
            write_text(self.path / "pid", _pid_line(os.getpid()))
            try:
                yield
            finally:
                self.drop_pid(os.getpid())

    def drop_pid(self, pid: int) -> None:
        """Removes the file `pid`, unless it names another process."""
        pid_file = self.path / "pid"
        with contextlib.suppress(OSError):
            if pid_file.read_text() == _pid_line(pid):
                pid_file.unlink()

    def identity(self) -> Identity | None:
        return Identity.read(self.identity_file)

    def write_identity(self, identity: Identity, **changes: object) -> None:
        """Makes these changes to the identity, and stores it."""
        with self._identity_lock:  # the thread that answers neighbours while the node computes calls this too
            for key, value in changes.items():
                setattr(identity, key, value)
            identity.write(self.identity_file)

    def status(self) -> Status:
        """Returns the status, or an empty one if there is none.

        It is rewritten too often to be synced to disk, so one that is damaged counts as none.
        """
        try:
            return Status.read(self.status_file) or Status()
        except InputError:
            return Status()

    def write_status(self, status: Status) -> None:
        status.write(self.status_file, durable=status.ended, indent=None)

    def record(
        self, record: Record, z: HostArray, readings: Sequence[HostArray] = (), *, durable: bool = False
    ) -> None:
        """Stores a record with its snapshot `z` and its readings. A `durable` one is synced to disk."""
        # Writing in place is quicker than renaming. Readers skip a snapshot or a line that is cut short.
        put(self._snapshot_file(record.round), npy_parts([z, *readings]), os.O_TRUNC, durable)
        self.note(record, durable)

    def note(self, record: Record, durable: bool = False) -> None:
        """Stores a record with no snapshot."""
        line = record.__pydantic_serializer__.to_json(record)
        put(str(self._records_file), [line, b"\n"], os.O_APPEND, durable)

    def add_readings(self, round_: int, readings: Sequence[HostArray]) -> None:
        """Appends the readings to a snapshot that was stored without them."""
        put(self._snapshot_file(round_), npy_parts(readings), os.O_APPEND)

    def records(self) -> list[Record]:
        """Returns the records, without any that a crash has cut short."""
        records = []
        with contextlib.suppress(OSError):
            for line in self._records_file.read_bytes().splitlines():
                with contextlib.suppress(InputError):
                    records.append(Record.parse(line, self._records_file))
        return records

    def snapshot_rounds(self) -> list[int]:
        return sorted(
            int(path.stem) for path in self._snapshots_folder.glob("*.npy") if path.stem.isdecimal()
        )

    def snapshot(self, round_: int) -> HostArray | None:
        return read_vector(self._snapshot_file(round_), index=0)

    def reading(self, round_: int) -> HostArray | None:
        """Older releases wrote no readings, and round 0 has none until that round has been run."""
        return read_vector(self._snapshot_file(round_), index=1)

    def own_reading(self, round_: int) -> HostArray | None:
        """It follows the reading, unless an older release wrote that."""
        return read_vector(self._snapshot_file(round_), index=2)

    def write_extras(self, arrays: dict[str, HostArray]) -> None:
        """Stores what it takes to use the model besides x and y, such as the scaling of the features."""
        with replacing(self._extras_file, durable=True) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def extras(self) -> dict[str, HostArray]:
        if not self._extras_file.exists():
            return {}
        return read_arrays(self._extras_file, damaged(self._extras_file))

    def keep_model(self, round_: int, z: HostArray, most: int) -> None:
        """Stores a large model whole beside its sketch, and drops the oldest so that `most` are left."""
        newest_first = self.model_rounds()[::-1]
        self.drop_models(kept=newest_first[: most - 1])
        with replacing(self._model_file(round_)) as file:
            file.writelines([npy_header(z.dtype.str, len(z)), np.ascontiguousarray(z).data])

    def model_rounds(self) -> list[int]:
        """Returns the rounds whose models `keep_model` has stored, in order."""
        return self._rounds_of("model")

    def kept_model(self, round_: int) -> HostArray | None:
        """Returns the model that `keep_model` or `keep_best` has stored for that round."""
        model = read_vector(self._model_file(round_), index=0)
        return read_vector(self._best_file(round_), index=0) if model is None else model

    def keep_best(self, round_: int, z: HostArray, value: float, metric: str) -> None:
        """Stores a large model with the value of its metric, in place of the one stored before.

        That one goes first, to save room. After a crash in between, this round is run again.
        """
        self._drop_best(after=-1)
        name = np.frombuffer(metric.encode(), np.uint8)
        with replacing(self._best_file(round_), durable=True) as file:
            file.writelines([npy_header(z.dtype.str, len(z)), np.ascontiguousarray(z).data])
            file.writelines(npy_parts([np.array([value]), name]))

    def best_rounds(self) -> list[int]:
        """Returns the round whose model `keep_best` has stored, if there is one."""
        return self._rounds_of("best")

    def best_value(self, metric: str) -> float | None:
        """Returns the value that `keep_best` has stored, unless it is that of another metric."""
        for round_ in self.best_rounds():
            value, name = (read_vector(self._best_file(round_), index) for index in (1, 2))
            if value is not None and name is not None and name.tobytes() == metric.encode():
                return float(value[0])
        return None

    def drop_models(self, kept: Collection[int]) -> None:
        """Removes the models that `keep_model` has stored, except those of the rounds in `kept`."""
        for round_ in set(self.model_rounds()).difference(kept):
            with contextlib.suppress(OSError):
                self._model_file(round_).unlink()

    def forget_after(self, round_: int) -> None:
        """Drops the records, snapshots and models of later rounds, which will be run again."""
        if self._records_file.exists():
            kept = (record for record in self.records() if record.round <= round_)
            write_text(self._records_file, "".join(f"{record.model_dump_json()}\n" for record in kept))
        for snapshot_round in self.snapshot_rounds():
            if snapshot_round > round_:
                Path(self._snapshot_file(snapshot_round)).unlink()
        self.drop_models(kept=[model_round for model_round in self.model_rounds() if model_round <= round_])
        self._drop_best(after=round_)

    def write_model(self, x: HostArray, y: HostArray) -> None:
        """Stores this node's final model."""
        with replacing(self.path / "model.npz", durable=True) as file:
            np.savez(file, x=x, y=y, **self.extras())  # type: ignore[arg-type]

    def _rounds_of(self, kind: str) -> list[int]:
        files = self._snapshots_folder.glob(f"{kind}-[0-9]*[0-9].npy")
        return sorted(int(path.stem.removeprefix(f"{kind}-")) for path in files)

    def _drop_best(self, after: int) -> None:
        for round_ in self.best_rounds():
            if round_ > after:
                self._best_file(round_).unlink(missing_ok=True)

    def _best_file(self, round_: int) -> Path:
        return self._snapshots_folder / f"best-{round_:09d}.npy"

    def _snapshot_file(self, round_: int) -> str:
        return f"{self._snapshots_folder}/{round_:09d}.npy"  # a Path takes as long to make as the file

    def _model_file(self, round_: int) -> Path:
        return self._snapshots_folder / f"model-{round_:09d}.npy"


def _pid_line(pid: int) -> str:
    return "" if pid == 1 else f"{pid}\n"  # outside the node's container, 1 would name init
