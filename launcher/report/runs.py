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
    """Load the runs at `paths`, or up to two levels below them.

    With `skipped`, a damaged run inside a folder is reported to it and left out. Otherwise it raises.
    """
    named = [Path(path) for path in paths]
    by_real_path = {run.resolve(): run for path in named for run in _runs_at(path)}
    parent = Path(os.path.commonpath([path.parent for path in by_real_path]))
    runs = []
    errors = []
    for resolved, path in by_real_path.items():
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


def _runs_at(path: Path) -> list[Path]:
    if not os.path.isdir(path):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
        fault = "is a file" if os.path.lexists(path) else "does not exist"
        raise InputError(f"{path}: {fault}. Name a run directory, or a folder of them.")
    runs = _search(path, _DEPTH)
    if not runs:
        raise InputError(
            f"{path}: there is no run here, nor up to two levels below. "
            "Name a directory that `zoma run`, `simulate`, `sweep` or `node` wrote."
        )
    return runs


def _search(path: Path, depth: int) -> list[Path]:
    directory = RunDirectory(path)
    try:
        described = directory.experiment_file.is_file()
        if directory.history_file.exists() or (described and directory.holds_a_run()):
            return [path]
        if depth:
            folders = sorted(entry for entry in path.iterdir() if entry.is_dir() and entry.name[0] != ".")
            below = [run for folder in folders for run in _search(folder, depth - 1)]
            if below:
                return below
        return [path] if directory.has_begun() else []
    except OSError:
        return []


def _load(directory: RunDirectory, name: str) -> Run:
    experiment = load_experiment(directory.experiment_file)
    summary, rows, _ = as_it_stands(directory)
    label = (directory.launch().label or "").strip()
    return Run(name, directory, experiment, label or None, summary, rows)
