"""The user's files that a node needs: its code, the modules beside it that it imports, and `include`."""

import ast
import contextlib
import functools
import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from zoma_node.errors import InputError, name_clash
from zoma_node.files.text import encoding_of, read_bytes, read_text
from zoma_node.problems.own_modules import OUR_FOLDERS, is_own, own_modules
from zoma_node.problems.settings import CommandSettings, ProblemSettings, PythonSettings, UserSettings
from zoma_node.problems.user_code import LARGEST_SOURCE, code_file

_CLUTTER = {"__pycache__", ".git", ".hg", ".ipynb_checkpoints"}
_MARKS_OF_OTHER_FOLDERS = {"pyvenv.cfg", "launch.json"}  # a virtual environment, or a run directory
_DIGEST_DIGITS = 16
_MOST_NAMED = 5  # files in a message
_OF_PART = "code of "  # begins the key of a part's digest


class OwnParts(NamedTuple):
    """The user's own strategy and compressor, as far as the experiment has them."""

    references: Mapping[str, str] = {}  # such as `mine.py:TopK`, by the experiment's key
    include: Sequence[str] = ()

    @property
    def files(self) -> dict[str, Path]:
        """The file of each, by the same key. A part in an installed module has none."""
        found = {key: code_file(reference) for key, reference in self.references.items()}
        return {key: path for key, path in found.items() if path}


NO_PARTS = OwnParts()


class UserFiles:
    def __init__(self, problem: ProblemSettings, parts: OwnParts = NO_PARTS) -> None:
        self.code: set[Path] = set()
        self.imported: set[str] = set()
        """The names in the code's import statements."""
        self.home: Path | None = None
        """The folder of the problem's code, or the one in which its program runs."""
        self.use_torch = False
        self.included = [*_included(problem), *map(Path, parts.include)]
        entry_file = code_file(problem.entry) if isinstance(problem, PythonSettings) else None
        if entry_file:
            self.home = entry_file.parent
            self._add([entry_file], entry_file.parent)
        if isinstance(problem, CommandSettings):
            self.home = Path(problem.directory)
            for path in _files_named_in(problem.command, self.home):
                self._add([path], path.parent)
        for path in parts.files.values():
            self._add([path], path.parent)
        for path in self.included:
            if is_own(str(path)):
                self._add(_sources_in(path), path.parent)

    @functools.cached_property
    def files(self) -> set[Path]:
        return self.code.union(*map(_files_in, self.included))

    @property
    def root(self) -> Path | None:
        """The folder that holds them all."""
        folders = [path.parent for path in (*self.files, *self.included)]
        if self.home:
            folders.append(self.home)
        return Path(os.path.commonpath(folders)) if folders else None

    def _add(self, paths: list[Path], beside: Path) -> None:
        """These files, and the modules in the folder `beside` that they import, directly or not."""
        sought: set[str] = set()
        while paths:
            path = paths.pop()
            if path not in self.code and path.suffix.lower() == ".py":
                content = read_bytes(path, LARGEST_SOURCE)
                source = content.decode(encoding_of(content), "replace")
                names = set(_imports(source))
                for name in names - sought:
                    paths += _sources_in(beside / f"{name}.py") + _sources_in(beside / name)
                sought |= names
                self.use_torch |= "torch" in names or "ModuleProblem" in source
            self.code.add(path)
        self.imported |= sought


def code_folders(problem: ProblemSettings, parts: OwnParts = NO_PARTS) -> list[Path]:
    """Where the user's files look for their modules."""
    files = [*map(code_file, _references(problem, parts)), *_included(problem), *map(Path, parts.include)]
    return [path.parent for path in files if path]


def named_modules(problem: ProblemSettings, parts: OwnParts = NO_PARTS) -> list[str]:
    """The modules of the references that are written `package.module:loss`."""
    return [text.rpartition(":")[0] for text in _references(problem, parts) if not code_file(text)]


def code_digests(
    problem: ProblemSettings, parts: OwnParts = NO_PARTS, *, loaded_too: bool = False
) -> dict[str, str]:
    """A digest of the objective's file under the key `code`, and of each further file under `code NAME`.

    With `loaded_too` it adds the modules that are loaded, which no reading of the code can foresee.
    """
    user_files = UserFiles(problem)
    keys: dict[Path, str] = {}
    if isinstance(problem, PythonSettings) and loaded_too:
        loaded = own_modules(code_folders(problem), named_modules(problem))
        keys |= {Path(location).resolve(): f"code {name}" for name, location in loaded.items()}
    keys |= {
        path: f"code {os.path.relpath(path, user_files.home or user_files.root)}" for path in user_files.code
    }
    entry_file = code_file(problem.entry) if isinstance(problem, PythonSettings) else None
    if entry_file:
        keys[entry_file] = "code"
    digests = {}
    for path, key in keys.items():
        with contextlib.suppress(InputError):  # a package without a file of its own, or a large program
            digests[key] = _digest(read_bytes(path, LARGEST_SOURCE))
    return digests | part_digests(parts)


def part_digests(parts: OwnParts) -> dict[str, str]:
    """A digest of each part's file, which is the same whatever encoding and line ends a host has given it."""
    lines = {key: read_text(path, LARGEST_SOURCE).splitlines() for key, path in parts.files.items()}
    return {_OF_PART + key: _digest("\n".join(lines[key]).encode()) for key in lines}


def changed_code(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    """Such as `the problem's code (helper.py)`, if digests that both have differ."""
    changed = [key for key in now if key.startswith("code") and before.get(key, now[key]) != now[key]]
    of_parts = [key.removeprefix(_OF_PART) for key in changed if key.startswith(_OF_PART)]
    if of_parts:
        return f"the code of `{'` and `'.join(of_parts)}`"
    if not changed:
        return None
    helpers = ", ".join(key.removeprefix("code ") for key in changed[:_MOST_NAMED] if key != "code")
    return f"the problem's code ({helpers})" if helpers else "the problem's code"


def check_names(problem: ProblemSettings, parts: OwnParts = NO_PARTS) -> None:
    """In place of a module of the user's that is named like one of ZOMA's, a node would import ZOMA's."""
    for ours, folder in itertools.product(OUR_FOLDERS, code_folders(problem, parts)):
        for theirs in (folder / f"{ours.name}.py", folder / ours.name / "__init__.py"):
            if theirs.parent != ours and theirs.exists() and ours.name in UserFiles(problem, parts).imported:
                raise name_clash(theirs)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_DIGITS]


def _references(problem: ProblemSettings, parts: OwnParts) -> list[str]:
    of_problem = [getattr(problem, key, None) for key in ("objective", "factory", "metrics")]
    return [*filter(None, of_problem), *parts.references.values()]


def _included(problem: ProblemSettings) -> list[Path]:
    return list(map(Path, problem.include)) if isinstance(problem, UserSettings) else []


def _files_named_in(command: Sequence[str], folder: Path) -> list[Path]:
    """The files that its words name by a path relative to `folder`. An absolute path is the host's own."""
    paths = [os.path.normpath(folder / word) for word in command if not Path(word).is_absolute()]
    return [Path(path) for path in filter(os.path.isfile, paths)]


def _imports(source: str) -> Iterator[str]:
    """The top-level packages that the source imports by an absolute name."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return  # the node explains it, and a host's newer Python may read it well
    for statement in ast.walk(tree):
        if isinstance(statement, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom) and statement.module and not statement.level:
            yield statement.module.partition(".")[0]


def _sources_in(path: Path) -> list[Path]:
    return [file for file in _files_in(path) if file.suffix == ".py"]


def _files_in(path: Path) -> Iterator[Path]:
    """The file itself, or those below the folder, apart from caches, environments and runs."""
    if path.is_file():
        yield path
    for parent, folders, names in os.walk(path):
        folders[:] = [
            name
            for name in folders
            if name not in _CLUTTER
            and not any(Path(parent, name, mark).exists() for mark in _MARKS_OF_OTHER_FOLDERS)
        ]
        yield from filter(Path.is_file, (Path(parent, name) for name in names))
