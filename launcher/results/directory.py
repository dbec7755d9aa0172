"""A run directory. docs/reference/results.md describes its files."""

import contextlib
import fcntl
import itertools
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from launcher.results.models import Latest, Launch, Row, Rows, Summary
from zoma_node.config.experiment import is_saved_by_zoma
from zoma_node.errors import InputError, RunError
from zoma_node.files.arrays import read_arrays
from zoma_node.files.storage import locked, replacing, writing
from zoma_node.files.stored import damaged
from zoma_node.method.arrays import HostArray
from zoma_node.net.presence import Stage
from zoma_node.net.recovery import Mark
from zoma_node.store.folder import NodeFolder
from zoma_node.store.models import Setup

_DEFAULT_PARENT = Path("runs")
_MODEL_KEYS = {"x", "y", "node_x", "node_y"}  # every model has these arrays
Model = dict[str, HostArray]  # the arrays of model.npz


class Results(NamedTuple):
    summary: Summary
    rows: list[Row]
    model: Model | None


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.given = path  # as the user wrote it, for messages
        self.path = path.absolute()  # the user's code may change the working folder
        self.experiment_file = self.path / "experiment.yaml"
        self.summary_file = self.path / "summary.json"
        self.history_file = self.path / "history.json"
        self.model_file = self.path / "model.npz"
        self.launch_file = self.path / "launch.json"
        self.interim_file = self.path / "interim.npz"
        self.latest_file = self.path / "latest.json"
        self.tensorboard_folder = self.path / "tensorboard"

    @classmethod
    def unused(cls, out: Path | None, name: str) -> "RunDirectory":
        """Returns `out`, which must hold no run, or else the first free of runs/NAME, runs/NAME-2, ..."""
        directory = cls(out or next(path for path in _numbered(name) if not path.exists()))
        directory.refuse_results()
        return directory

    @classmethod
    def existing(cls, path: Path) -> "RunDirectory":
        directory = cls(path)
        if not directory.experiment_file.is_file():
            raise InputError(f"{path}: there is no run here. Name the directory that `zoma run` wrote.")
        return directory

    @staticmethod
    def latest(name: str) -> Path:
        """Returns the last of runs/NAME, runs/NAME-2, ... that exists, or the first if none does."""
        existing = list(itertools.takewhile(Path.exists, _numbered(name)))
        return existing[-1] if existing else _DEFAULT_PARENT / name

    def holds_a_run(self) -> bool:
        return any(path.exists() for path in (self.path / "nodes", self.summary_file, self.model_file))

    def has_begun(self) -> bool:
        """Whether a run was started here.

        Until it has results, only the heading that ZOMA gives experiment.yaml tells it from a user's folder.
        """
        file = self.experiment_file
        return file.is_file() and (self.holds_a_run() or is_saved_by_zoma(file))

    def refuse_results(self) -> None:
        """Raises InputError if a new run would overwrite anything here."""
        if self.holds_a_run():
            raise InputError(
                f"{self.path} holds a run already. Continue it with --resume, or choose another --out."
            )
        if self.experiment_file.exists():
            raise InputError(f"{self.experiment_file} would be overwritten. Choose another --out.")

    def claimed(self) -> contextlib.AbstractContextManager[None]:
        """Creates the directory, and locks it against other launchers while the block lasts."""
        busy = f"{self.path}: another zoma is at work here. Wait for it, or stop it."
        return locked(self.path, [self.path], busy)

    def is_claimed(self) -> bool:
        """Whether a launcher or a simulation is at work here."""
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            descriptor = os.open(self.path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def node(self, name: str) -> NodeFolder:
        return NodeFolder(self.path, name)

    def stages(self, names: Sequence[str]) -> tuple[Stage, ...]:
        """Returns which nodes took part from which round on."""
        return self._newest_setup(names).stages

    def shared_marks(self, names: Sequence[str]) -> list[Mark]:
        """Returns the marks of the checkpoints that all these nodes hold, oldest first.

        Under `min_nodes`, only those nodes count that are present and have any checkpoint.
        """
        setup = self._newest_setup(names)
        held = [set(self.node(name).checkpoints.listed()) for name in names]
        if setup.epoch:  # only nodes under `min_nodes` note one
            held = [held[node] for node in setup.stages[-1].members(len(names)) if held[node]]
            if not held:
                return []
        return sorted(set.intersection(*held))

    def prune(self, names: Sequence[str], spares: int = 1) -> None:
        """Drops old checkpoints. Of those that all these nodes hold, the newest and `spares` more stay."""
        kept = self.shared_marks(names)[-1 - spares :]
        if not kept:
            return
        for name in names:
            checkpoints = self.node(name).checkpoints
            checkpoints.drop(mark for mark in checkpoints.listed() if mark.round < kept[0].round)

    def summary(self) -> Summary | None:
        return Summary.read(self.summary_file)

    def history(self) -> list[Row]:
        stored = Rows.read(self.history_file)
        return stored.rows if stored else []

    def results(self) -> tuple[Summary, list[Row]] | None:
        """Returns the summary and the history, or None if the run has written no summary."""
        summary = self.summary()
        rows = self.history()
        if summary and summary.rounds and not rows:
            raise InputError(f"{self.history_file}: is missing or damaged. Restore it from a copy.")
        return (summary, rows) if summary else None

    def model(self) -> Model | None:
        return _read_arrays(self.model_file, _MODEL_KEYS)

    def interim(self) -> Results | None:
        """Returns the results so far of a simulation that has not ended."""
        arrays = _read_arrays(self.interim_file, {"summary", "history", *_MODEL_KEYS})
        if not arrays:
            return None
        rows = Rows.parse(arrays.pop("history").tobytes(), self.interim_file).rows
        summary = Summary.parse(arrays.pop("summary").tobytes(), self.interim_file)
        return Results(summary, rows, model=arrays)

    def write_interim(self, results: Results) -> None:
        """Writes a simulation's results so far. They are one file, so that a reader never sees a mixture."""
        documents = {"summary": results.summary, "history": Rows(rows=results.rows)}
        arrays = {
            name: np.frombuffer(json.dumps(document.content()).encode(), np.uint8)
            for name, document in documents.items()
        }
        with replacing(self.interim_file) as file:
            np.savez(file, **arrays, **results.model or {})  # type: ignore[arg-type]

    def latest_metrics(self) -> Latest | None:
        """The file is not synced to disk, so one that is damaged counts as none."""
        with contextlib.suppress(InputError):
            return Latest.read(self.latest_file)
        return None

    def note_latest(self, latest: Latest) -> None:
        with contextlib.suppress(RunError):  # a full disk is left for the nodes' checkpoints to report
            latest.write(self.latest_file, durable=False)

    def launch(self) -> Launch:
        return Launch.read(self.launch_file) or Launch()

    def note_launch(self, **changes: object) -> None:
        """Changes these fields of launch.json."""
        self.launch().model_copy(update=changes).write(self.launch_file)

    def set_model_aside(self, round_: int) -> Path:
        """Renames model.npz after its round, and returns the new path."""
        kept = self.model_file.with_name(f"model-round-{round_}.npz")
        with writing(kept):
            self.model_file.replace(kept)
        return kept

    def write_results(self, summary: Summary, rows: list[Row], model: Model | None) -> None:
        """The summary is written last, so a reader that finds it can rely on the other files."""
        if model is not None:
            with replacing(self.model_file, durable=True) as file:
                np.savez(file, **model)  # type: ignore[arg-type]
        Rows(rows=rows).write(self.history_file, indent=None)
        summary.write(self.summary_file)
        self.interim_file.unlink(missing_ok=True)
        self.latest_file.unlink(missing_ok=True)

    def _newest_setup(self, names: Sequence[str]) -> Setup:
        """Returns that of the node which began its rounds last, since it knows of the latest changes."""
        return max((self.node(name).status().run for name in names), key=lambda setup: setup.epoch)


def model_of(models: HostArray, dim_x: int, present: Sequence[int] = (), nodes: int = 0) -> Model:
    """Returns the arrays of model.npz.

    `models` has a row for each node, or only for those `present` of so many `nodes`. The others get NaN.
    """
    mean = mean_model(models)
    some_are_absent = len(models) < nodes
    by_node = models
    if some_are_absent:
        by_node = np.full((nodes, len(mean)), np.nan, models.dtype)
        by_node[list(present)] = models
    arrays = {
        "x": mean[:dim_x],
        "y": mean[dim_x:],
        "node_x": by_node[:, :dim_x],
        "node_y": by_node[:, dim_x:],
    }
    if some_are_absent:
        arrays["present"] = np.isin(range(nodes), present)
    return arrays


def mean_model(models: HostArray) -> HostArray:
    """Returns the mean of the rows in their own type, though it is summed in float64."""
    if not models.strides[0]:  # one model is broadcast to all rows
        return np.array(models[0])
    return np.asarray(models.mean(axis=0, dtype=np.float64), models.dtype)


def _read_arrays(path: Path, needed: set[str]) -> Model | None:
    """Returns None if there is no such file. One that lacks a `needed` array is damaged."""
    try:
        arrays = read_arrays(path, damaged(path))
    except InputError:
        if not path.exists():  # it may have gone just now
            return None
        raise
    if not needed <= arrays.keys():
        raise damaged(path)
    return arrays


def _numbered(name: str) -> Iterator[Path]:
    yield _DEFAULT_PARENT / name
    for number in itertools.count(2):
        yield _DEFAULT_PARENT / f"{name}-{number}"
