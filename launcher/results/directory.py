"""A run directory. docs/results.md describes its files."""

import contextlib
import fcntl
import itertools
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from launcher.results.models import Launch, Row, Rows, Summary
from zoma_node.config.experiment import is_saved_by_zoma
from zoma_node.errors import InputError
from zoma_node.files.arrays import read_arrays
from zoma_node.files.storage import locked, replacing, writing
from zoma_node.files.stored import damaged
from zoma_node.method.arrays import HostArray
from zoma_node.net.presence import Stage
from zoma_node.net.recovery import Mark
from zoma_node.store.folder import NodeFolder

_DEFAULT_PARENT = Path("runs")
_BLOCKS = {"x", "y", "node_x", "node_y"}
Model = dict[str, HostArray]  # as in model.npz


class Results(NamedTuple):
    summary: Summary
    rows: list[Row]
    model: Model | None


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.given = path
        self.path = path = path.absolute()  # the user's code may change the working folder
        self.experiment_file = path / "experiment.yaml"
        self.summary_file = path / "summary.json"
        self.history_file = path / "history.json"
        self.model_file = path / "model.npz"
        self.launch_file = path / "launch.json"
        self.interim_file = path / "interim.npz"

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

    def has_begun(self) -> bool:
        """A run that has no results yet differs from a user's own folder by a heading alone."""
        file = self.experiment_file
        return file.is_file() and (self.holds_a_run() or is_saved_by_zoma(file))

    def refuse_results(self) -> None:
        if self.holds_a_run():
            raise InputError(
                f"{self.path} holds a run already. Continue it with --resume, or choose another --out."
            )
        if self.experiment_file.exists():
            raise InputError(f"{self.experiment_file} would be overwritten. Choose another --out.")

    def claimed(self) -> contextlib.AbstractContextManager[None]:
        busy = f"{self.path}: another zoma is at work here. Wait for it, or stop it."
        return locked(self.path, [self.path], busy)

    def is_claimed(self) -> bool:
        """Whether a launcher or a simulation is at work here."""
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            stack.callback(os.close, descriptor := os.open(self.path, os.O_RDONLY))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def node(self, name: str) -> NodeFolder:
        return NodeFolder(self.path, name)

    def stages(self, names: Sequence[str]) -> tuple[Stage, ...]:
        """As the node knows them that began rounds last."""
        return max((self.node(name).status().run for name in names), key=lambda own: own.epoch).stages

    def shared_marks(self, names: Sequence[str]) -> list[Mark]:
        """Those that all nodes hold. Under `min_nodes`, all that are present and have any."""
        setups, folders = [self.node(name).status().run for name in names], [*map(self.node, names)]
        held = [set(own.checkpoints.listed()) for own in folders]
        if (latest := max(setups, key=lambda own: own.epoch)).epoch:
            held = [held[node] for node in latest.stages[-1].members(len(names)) if held[node]] or [set()]
        return sorted(set.intersection(*held))

    def prune(self, names: Sequence[str], spares: int = 1) -> None:
        """Drop the checkpoints before the newest that all these folders hold, and its `spares`."""
        if spare := self.shared_marks(names)[-1 - spares :]:
            for store in (self.node(name).checkpoints for name in names):
                store.drop(mark for mark in store.listed() if mark.round < spare[0].round)

    def summary(self) -> Summary | None:
        return Summary.read(self.summary_file)

    def history(self) -> list[Row]:
        return stored.rows if (stored := Rows.read(self.history_file)) else []

    def results(self) -> tuple[Summary, list[Row]] | None:
        summary, rows = self.summary(), self.history()
        if summary and summary.rounds and not rows:
            raise InputError(f"{self.history_file}: is missing or damaged. Restore it from a copy.")
        return (summary, rows) if summary else None

    def model(self) -> Model | None:
        return _read_arrays(self.model_file, _BLOCKS)

    def interim(self) -> Results | None:
        if not (arrays := _read_arrays(self.interim_file, {"summary", "history", *_BLOCKS})):
            return None
        summary, history = (arrays.pop(name).tobytes() for name in ("summary", "history"))
        rows = Rows.parse(history, self.interim_file).rows
        return Results(Summary.parse(summary, self.interim_file), rows, arrays)

    def write_interim(self, results: Results) -> None:
        """A simulation's results so far. They are one file, so that a reader never sees a mixture."""
        texts = {"summary": results.summary, "history": Rows(rows=results.rows)}
        arrays = {
            name: np.frombuffer(json.dumps(own.content()).encode(), "u1") for name, own in texts.items()
        }
        with replacing(self.interim_file) as file:
            np.savez(file, **arrays, **results.model or {})  # type: ignore[arg-type]

    def launch(self) -> Launch:
        return Launch.read(self.launch_file) or Launch()

    def note_launch(self, **changes: Any) -> None:
        self.launch().model_copy(update=changes).write(self.launch_file)

    def set_model_aside(self, round_: int) -> Path:
        kept = self.model_file.with_name(f"model-round-{round_}.npz")
        with writing(kept):
            self.model_file.replace(kept)
        return kept

    def write_results(self, summary: Summary, rows: list[Row], model: Model | None) -> None:
        """The summary comes last, so it vouches for the rest."""
        if model is not None:
            with replacing(self.model_file, durable=True) as file:
                np.savez(file, **model)  # type: ignore[arg-type]
        Rows(rows=rows).write(self.history_file)
        summary.write(self.summary_file)
        self.interim_file.unlink(missing_ok=True)


def model_of(models: HostArray, dim_x: int, present: Sequence[int] = (), nodes: int = 0) -> Model:
    """`models` has a row for each node, or only for those `present` of so many `nodes`."""
    mean, more = mean_model(models), {}
    if len(models) < nodes:
        theirs, models = models, np.full((nodes, len(mean)), np.nan, models.dtype)
        models[list(present)], more["present"] = theirs, np.isin(range(nodes), present)
    blocks = {"x": mean[:dim_x], "y": mean[dim_x:], "node_x": models[:, :dim_x], "node_y": models[:, dim_x:]}
    return blocks | more


def mean_model(models: HostArray) -> HostArray:
    if not models.strides[0]:  # one model stands for all
        return np.array(models[0])
    return np.asarray(models.mean(axis=0, dtype=np.float64), models.dtype)


def _read_arrays(path: Path, needed: set[str]) -> Model | None:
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
    return (_DEFAULT_PARENT / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
