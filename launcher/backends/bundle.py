"""All that some nodes need in order to run elsewhere, and nothing that belongs to the others.

experiment.yaml   with paths relative to itself
code/             the user's files, laid out as they were
data/             the shared data, or a folder for each of these nodes
arrays/           the files of numbers that the problem's keys name
start.npz         x and y of the model to start from, if there is one
keys/             these nodes' secret keys, and their neighbours' public ones
"""

import os
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from launcher.backends import wheel
from zoma_node.config.experiment import Experiment
from zoma_node.data.images import image_files
from zoma_node.data.reading import needs_tables_extra
from zoma_node.errors import InputError
from zoma_node.files.storage import writing
from zoma_node.files.text import unreadable
from zoma_node.net.keys import key_file
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.settings import CommandSettings, ProblemSettings, PythonSettings
from zoma_node.problems.user_code import code_file
from zoma_node.problems.user_files import UserFiles
from zoma_node.store.start import start_bytes
from zoma_node.topology import Topology


class Item(NamedTuple):
    source: Path | bytes
    mode: int = 0o644


Bundle = dict[str, Item]
_START = "start.npz"


class Bundler:
    def __init__(self, experiment: Experiment, keys: Path, uses_torch: bool) -> None:
        """`uses_torch` is what building the problem here has shown, if it was built."""
        self._experiment = experiment
        self._keys = keys
        self._parts = experiment.settings.own_parts
        self._builder = builder_for(experiment.problem, experiment.topology.names)
        user = UserFiles(experiment.problem, self._parts)
        for path in user.included:
            if not path.exists():
                key = "parts_include" if str(path) in self._parts.include else "problem.include"
                raise InputError(f"{key}: {path} does not exist. Correct it, or remove it.")
        self._root = user.root
        in_our_process = isinstance(experiment.problem, PythonSettings) or bool(self._parts.references)
        self._uses_torch = uses_torch or (user.use_torch and in_our_process)
        private = {self._builder.data_path(k) for k in range(len(experiment.topology))}
        self._code = {
            self._in_code(path): Item(path, _mode(path))
            for path in sorted(user.files)
            if path.suffix != ".secret" and not (self._builder.file_per_node and path in private)
        }
        self.working_folder = self._in_code(user.home) if user.home else "code" if self._code else "."
        start = experiment.settings.start_from
        self._start = {_START: Item(start_bytes(start))} if start else {}
        self._arrays = {key: Path(path) for key, path in experiment.problem.array_files().items()}

    def device_of(self, name: str) -> str:
        return self._experiment.device_of(self._experiment.topology.index(name))

    def needs_torch(self, name: str) -> bool:
        is_asked = self._experiment.settings.backend == "torch" or self.device_of(name) not in ("auto", "cpu")
        return self._uses_torch or is_asked

    def requirements(self, names: Sequence[str]) -> tuple[str, ...]:
        """What pip must install for these nodes, beside ZOMA and torch."""
        paths = {self._builder.data_path(self._experiment.topology.index(name)) for name in names}
        reads_tables = any(map(needs_tables_extra, filter(None, paths)))
        return (
            *self._experiment.settings.deploy.requirements,
            *(wheel.extra("tables") if reads_tables else ()),
        )

    def bundle(self, names: Sequence[str], placed: Topology) -> Bundle:
        """`placed` is the topology with the addresses at which the nodes will be."""
        arrays = {key: f"arrays/{key}{path.suffix}" for key, path in self._arrays.items()}
        portable = replace(
            self._experiment, problem=self._portable_problem().with_array_files(arrays), topology=placed
        )
        portable = portable.changed(**self._portable_parts())
        if self._start:
            portable = portable.changed(start_from=_START)
        items = {"experiment.yaml": Item(portable.text().encode())} | self._code | self._start
        items |= {arrays[key]: Item(path) for key, path in self._arrays.items()}
        for name in names:
            items |= self._data(name) | self.keys(name)
        return items

    def keys(self, name: str) -> Bundle:
        topology = self._experiment.topology
        if self._experiment.settings.security == "none":
            return {}
        peers = [topology.names[peer] for peer, _ in topology.neighbours(topology.index(name))]
        files = [(key_file(self._keys, name, "secret"), 0o600)]
        files += [(key_file(self._keys, peer, "public"), 0o644) for peer in peers]
        return {f"keys/{path.name}": Item(path, mode) for path, mode in files}

    def _data(self, name: str) -> Bundle:
        path = self._builder.data_path(self._experiment.topology.index(name))
        if path is None:
            return {}
        place = self._data_place().replace("{node}", name)
        if path.is_dir():
            return {f"{place}/{file.name}": Item(file) for file in image_files(path)}
        return {place: Item(path)}

    def _data_place(self) -> str:
        """The file keeps its name, whose suffix may tell its format."""
        if self._builder.file_per_node:
            return f"data/{{node}}/{Path(self._experiment.problem.data or '').name}"
        return f"data/{(self._builder.data_path(0) or Path()).name}"

    def _in_code(self, path: Path) -> str:
        assert self._root
        return Path("code", path.relative_to(self._root)).as_posix()

    def _portable_problem(self) -> ProblemSettings:
        problem = self._experiment.problem
        # Only the launcher judges the model, so the test set and the metrics stay with it.
        changes: dict[str, object] = {"test_data": None, "metrics": None}
        changes["include"] = tuple(self._in_code(Path(path)) for path in getattr(problem, "include", ()))
        if problem.data:
            changes["data"] = self._data_place()
        if isinstance(problem, CommandSettings):
            changes["directory"] = self.working_folder
        for key in ("objective", "factory"):
            if getattr(problem, key, None):
                changes[key] = self._portable_reference(getattr(problem, key))
        return problem.model_copy(
            update={key: value for key, value in changes.items() if hasattr(problem, key)}
        )

    def _portable_parts(self) -> dict[str, object]:
        references = {key: self._portable_reference(text) for key, text in self._parts.references.items()}
        include = tuple(self._in_code(Path(path)) for path in self._parts.include)
        return {**references, "parts_include": include or None}

    def _portable_reference(self, reference: str) -> str:
        path = code_file(reference)
        return f"{self._in_code(path)}:{reference.rpartition(':')[2]}" if path else reference


def _mode(path: Path) -> int:
    if not os.access(path, os.R_OK):
        raise unreadable(path, PermissionError(13, "Permission denied"))
    return 0o755 if path.stat().st_mode & 0o100 else 0o644


def write_bundles(bundles: Iterable[tuple[Path, Bundle]]) -> None:
    """Each into its folder. A file that several share is stored once."""
    copies: dict[Path, Path] = {}
    for folder, bundle in bundles:
        for name, (source, mode) in bundle.items():
            path = folder / name
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                if not (isinstance(source, Path) and source in copies and _linked(copies[source], path)):
                    path.touch(mode & 0o700)
                    if isinstance(source, Path):
                        copies[source] = shutil.copyfile(source, path)
                    else:
                        path.write_bytes(source)
                    path.chmod(mode)


def _linked(existing: Path, path: Path) -> bool:
    try:
        path.hardlink_to(existing)
    except OSError:
        return False
    return True
