"""The user's files that a node needs: its code, the modules beside it that it imports, and `include`."""

import ast
import contextlib
import functools
import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from zoma_node.errors import InputError, name_clash
from zoma_node.files.text import encoding_of, read_bytes
from zoma_node.problems.own_modules import OUR_FOLDERS, is_own, own_modules
from zoma_node.problems.settings import CommandSettings, ProblemSettings, PythonSettings, UserSettings
from zoma_node.problems.user_code import LARGEST_SOURCE, code_file

_CLUTTER = {"__pycache__", ".git", ".hg", ".ipynb_checkpoints"}
_MARKS_OF_OTHER_FOLDERS = {"pyvenv.cfg", "launch.json"}  # a virtual environment, or a run directory


class UserFiles:
    def __init__(self, problem: ProblemSettings) -> None:
        self.code: set[Path] = set()
        self.imported: set[str] = set()
        """The names in the code's import statements."""
        self.home: Path | None = None
        """The folder of the code, or the one in which the program runs."""
        self.use_torch = False
        if isinstance(problem, PythonSettings) and (path := code_file(problem.entry)):
            self.home = path.parent
            self._add([path], path.parent)
        if isinstance(problem, CommandSettings):
            self.home = Path(problem.directory)
            # The words that name a file by a relative path. An absolute path is the host's own.
            words = (
                os.path.normpath(self.home / word) for word in problem.command if not Path(word).is_absolute()
            )
            for path in map(Path, filter(os.path.isfile, words)):
                self._add([path], path.parent)
        self.included = [Path(text) for text in problem.include] if isinstance(problem, UserSettings) else []
        for path in self.included:
            self._add(_sources_in(path) if is_own(str(path)) else [], path.parent)

    @functools.cached_property
    def files(self) -> set[Path]:
        return self.code.union(*map(_files_in, self.included))

    @property
    def root(self) -> Path | None:
        """The folder that holds them all."""
        folders = [path.parent for path in (*self.files, *self.included)] + ([self.home] if self.home else [])
        return Path(os.path.commonpath(folders)) if folders else None

    def _add(self, paths: list[Path], beside: Path) -> None:
        """These files, and the modules in the folder `beside` that they import."""
        sought: set[str] = set()
        while paths:
            if (path := paths.pop()) not in self.code and path.suffix.lower() == ".py":
                content = read_bytes(path, LARGEST_SOURCE)
                source = content.decode(encoding_of(content), "replace")
                for name in (names := set(_imports(source))) - sought:
                    paths += _sources_in(beside / f"{name}.py") + _sources_in(beside / name)
                sought |= names
                self.use_torch |= "torch" in names or "ModuleProblem" in source
            self.code.add(path)
        self.imported |= sought


def code_folders(problem: ProblemSettings) -> list[Path]:
    """Where the problem's files look for their modules."""
    files = [*map(code_file, _references(problem)), *map(Path, getattr(problem, "include", ()))]
    return [path.parent for path in files if path]


def named_modules(problem: ProblemSettings) -> list[str]:
    """The modules of the references that are written `package.module:loss`."""
    return [text.rpartition(":")[0] for text in _references(problem) if not code_file(text)]


def code_digests(problem: ProblemSettings, *, loaded_too: bool = False) -> dict[str, str]:
    """A digest of the objective's file under the key `code`, and of each further file under `code NAME`.

    A node adds the modules that it has loaded, which no reading of the code can foresee.
    """
    user = UserFiles(problem)
    keys = {path: f"code {os.path.relpath(path, user.home or user.root)}" for path in user.code}
    if isinstance(problem, PythonSettings):
        loaded = own_modules(code_folders(problem), named_modules(problem)) if loaded_too else {}
        keys = {Path(place).resolve(): f"code {name}" for name, place in loaded.items()} | keys
        keys |= {path: "code"} if (path := code_file(problem.entry)) else {}
    digests = {}
    for path, key in keys.items():
        with contextlib.suppress(InputError):  # a package without a file of its own, or a large program
            digests[key] = hashlib.sha256(read_bytes(path, LARGEST_SOURCE)).hexdigest()[:16]
    return digests


def changed_code(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    """Such as `the problem's code (helper.py)`, if digests that both have differ."""
    changed = [key for key in now if key.startswith("code") and before.get(key, now[key]) != now[key]]
    helpers = ", ".join(key.removeprefix("code ") for key in changed[:5] if key != "code")
    return f"the problem's code{f' ({helpers})' if helpers else ''}" if changed else None


def check_names(problem: ProblemSettings) -> None:
    """In place of a module of the user's that is named like one of ZOMA's, a node would import ZOMA's."""
    for ours, folder in itertools.product(OUR_FOLDERS, code_folders(problem)):
        for theirs in (folder / f"{ours.name}.py", folder / ours.name / "__init__.py"):
            if theirs.parent != ours and theirs.exists() and ours.name in UserFiles(problem).imported:
                raise name_clash(theirs)


def _references(problem: ProblemSettings) -> list[str]:
    return [text for key in ("objective", "factory", "metrics") if (text := getattr(problem, key, None))]


def _imports(source: str) -> Iterator[str]:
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
    if path.is_file():
        yield path
    for parent, folders, names in os.walk(path):
        folders[:] = [
            name
            for name in folders
            if name not in _CLUTTER
            and not any(Path(parent, name, mark).exists() for mark in _MARKS_OF_OTHER_FOLDERS)
        ]
        yield from (file for name in names if (file := Path(parent, name)).is_file())
