"""Finding run directories and reading them, whatever state they are in. Nothing here writes."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from launcher.results.directory import RunDirectory
from launcher.results.models import Row, Summary
from launcher.running.standing import as_it_stands
from zoma_node.config.experiment import Experiment, load_experiment
from zoma_node.errors import InputError

_DEPTH = 2


@dataclass(frozen=True, eq=False)
class Run:
    name: str
    directory: RunDirectory
    experiment: Experiment
    label: str | None
    summary: Summary
    rows: list[Row]

    @property
    def simulated(self) -> bool:
        return self.summary.backend == "simulation"

    @property
    def completed(self) -> bool:
        return self.summary.status == "completed"


def load_runs(paths: Iterable[Path | str], skipped: Callable[[str], None] | None = None) -> list[Run]:
    """The runs at `paths`, or up to two levels below them.

    With `skipped`, a damaged run inside a folder is reported to it and left out. Otherwise it raises.
    """
    named = [Path(path) for path in paths]
    found = {run.resolve(): run for path in named for run in _found_at(path)}
    parent = Path(os.path.commonpath([path.parent for path in found]))
    runs, errors = [], []
    for resolved, path in found.items():
        try:
            runs.append(_load(RunDirectory(path), str(resolved.relative_to(parent))))
        except InputError as error:
            if skipped is None or path in named:
                raise
            skipped(f"A run was left out. {error}")
            errors.append(error)
    if not runs:
        raise errors[0]
    return runs


def _found_at(path: Path) -> list[Path]:
    if not os.path.isdir(path):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
        fault = "is a file" if os.path.lexists(path) else "does not exist"
        raise InputError(f"{path}: {fault}. Name a run directory, or a folder of them.")
    if not (found := _search(path, _DEPTH)):
        raise InputError(
            f"{path}: there is no run here, nor up to two levels below. "
            "Name a directory that `zoma run`, `simulate`, `sweep` or `node` wrote."
        )
    return found


def _search(path: Path, depth: int) -> list[Path]:
    directory = RunDirectory(path)
    try:
        described = directory.experiment_file.is_file()
        if directory.history_file.exists() or (described and directory.holds_a_run()):
            return [path]
        folders = sorted(p for p in path.iterdir() if p.is_dir() and p.name[0] != ".") if depth else []
        if below := [run for folder in folders for run in _search(folder, depth - 1)]:
            return below
        return [path] if directory.has_begun() else []
    except OSError:
        return []


def _load(directory: RunDirectory, name: str) -> Run:
    experiment, (summary, rows, _) = load_experiment(directory.experiment_file), as_it_stands(directory)
    return Run(name, directory, experiment, (directory.launch().label or "").strip() or None, summary, rows)
