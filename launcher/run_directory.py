"""A run directory. docs/results.md describes its files."""

import contextlib
import fcntl
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from zoma_node.errors import InputError
from zoma_node.files.storage import read_json, replacing, unwritable, write_json, write_text
from zoma_node.method.arrays import HostArray
from zoma_node.records import NodeFolder

FORMAT = 1
_DEFAULT_PARENT = Path("runs")


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.given = path
        self.path = path = path.absolute()  # the user's code may change the working folder
        self.experiment_file = path / "experiment.yaml"
        self.summary_file = path / "summary.json"
        self.history_file = path / "history.json"
        self.model_file = path / "model.npz"
        self.launch_file = path / "launch.json"

    @classmethod
    def unused(cls, out: Path | None, name: str) -> "RunDirectory":
        """`out` if it holds no run, or by default the first free of runs/NAME, runs/NAME-2, ..."""
        directory = cls(out or next(path for path in _numbered(name) if not path.exists()))
        directory.refuse_results()
        return directory

    @classmethod
    def existing(cls, path: Path) -> "RunDirectory":
        if not (directory := cls(path)).experiment_file.is_file():
            raise InputError(f"{path}: there is no run here. Name the directory that `zoma run` wrote.")
        return directory

    @staticmethod
    def latest(name: str) -> Path:
        return [_DEFAULT_PARENT / name, *itertools.takewhile(Path.exists, _numbered(name))][-1]

    def holds_a_run(self) -> bool:
        return any(path.exists() for path in (self.path / "nodes", self.summary_file, self.model_file))

    def refuse_results(self) -> None:
        if self.holds_a_run():
            raise InputError(
                f"{self.path} holds a run already. Continue it with --resume, or choose another --out."
            )
        if self.experiment_file.exists():
            raise InputError(f"{self.experiment_file} would be overwritten. Choose another --out.")

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the directory, and keep other launchers out of it."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise InputError(str(unwritable(self.path, error))) from None
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{self.path}: another zoma is at work here. Wait for it, or stop it."
                ) from None
            except OSError:
                pass  # some network file systems have no locks
            yield
        finally:
            os.close(descriptor)

    def node(self, name: str) -> NodeFolder:
        return NodeFolder(self.path, name)

    def prune(self, names: Iterable[str]) -> None:
        """For mirrored folders: drop the checkpoints before the two newest that all of them hold."""
        stores = [self.node(name).checkpoints for name in names]
        held = [set(store.listed()) for store in stores]
        if spare := sorted(set.intersection(*held))[-2:]:
            for store, marks in zip(stores, held, strict=True):
                store.drop(mark for mark in marks if mark.round < spare[0].round)

    def summary(self) -> dict[str, Any]:
        return read_json(self.summary_file, FORMAT)

    def history(self) -> list[dict[str, Any]]:
        return list(read_json(self.history_file, FORMAT).get("rows", []))

    def launch(self) -> dict[str, Any]:
        """How the run was started: its name, its backend, and what that backend needs to find it again."""
        return read_json(self.launch_file, FORMAT) if self.launch_file.exists() else {}

    def note_launch(self, **facts: Any) -> None:
        write_json(self.launch_file, {"format": FORMAT} | self.launch() | facts, durable=True)

    def deployment(self) -> dict[str, Any]:
        """Where the backend has put nodes and not yet cleared them away. Usually nothing."""
        return dict(self.launch().get("deployment") or {})

    def write_results(
        self, summary: dict[str, Any], history: list[dict[str, Any]], models: HostArray | None, dim_x: int
    ) -> None:
        """`models` has a row for each node. The summary comes last, so it vouches for the rest."""
        if models is not None:
            mean = mean_model(models)
            with replacing(self.model_file, durable=True) as file:
                np.savez(
                    file, x=mean[:dim_x], y=mean[dim_x:], node_x=models[:, :dim_x], node_y=models[:, dim_x:]
                )
        rows = ",\n".join(json.dumps(row) for row in history)
        write_text(self.history_file, f'{{"format": {FORMAT}, "rows": [\n{rows}\n]}}\n')
        write_json(self.summary_file, {"format": FORMAT} | summary, durable=True)


def mean_model(models: HostArray) -> HostArray:
    return np.asarray(models.mean(axis=0, dtype=np.float64), models.dtype)


def _numbered(name: str) -> Iterator[Path]:
    return (_DEFAULT_PARENT / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
