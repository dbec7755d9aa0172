"""Loading a user's Python, and showing its failures with only the user's own frames."""

import contextlib
import contextvars
import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from zoma_node.errors import InputError, ObjectiveError, OutOfMemory, ZomaError, shortage, suggestion
from zoma_node.files.text import read_text
from zoma_node.problems.own_modules import OUR_FOLDERS
from zoma_node.seeding import seeded

LARGEST_SOURCE = 64 << 20

importing: contextvars.ContextVar[str | None] = contextvars.ContextVar("importing", default=None)
"""The user's file or module whose top level is being run."""


def code_file(reference: str) -> Path | None:
    """The file in `game.py:loss`. There is none in `package.module:loss`."""
    place = reference.rpartition(":")[0]
    return Path(place) if place.lower().endswith(".py") else None


def load_function(reference: str, include: Iterable[str] = ()) -> Callable[..., Any]:
    """Python files and packages in `include` can be imported by the function's own file."""
    place, _, name = reference.rpartition(":")
    path = code_file(reference)
    for extra in map(Path, include):
        if extra.suffix == ".py" or any(extra.glob("*.py")):
            _search_in(extra.parent)
    outer = importing.set(place)
    try:
        # Not the run's seed: a file is run once in a process, and must define the same problem in each.
        with blamed(f"{place}: importing it", InputError), seeded(0):
            module = _run_file(path) if path else importlib.import_module(place)
    finally:
        importing.reset(outer)
    if not callable(function := getattr(module, name, None)):
        functions = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        remedy = suggestion(name, functions) if functions else "Define it at the top level."
        raise InputError(f"{place}: has no function named '{name}'. {remedy}")
    return function  # type: ignore[no-any-return]


def failure(what: str, error: BaseException, kind: type[ZomaError] = ObjectiveError) -> ZomaError:
    report = traceback.TracebackException.from_exception(error)
    theirs = users_frames(report.stack)
    if (short := shortage(error)) and (isinstance(short, OutOfMemory) or not theirs):
        return type(short)(f"{what}: {short}")
    if theirs or isinstance(error, SyntaxError | ImportError):
        report.stack = theirs
    elif isinstance(error, TypeError | NotImplementedError):  # raised by the call itself
        return kind(f"{what} failed: {error}. docs/problems.md gives the arguments of each function.")
    return kind(f"{what} raised {type(error).__name__}:\n{''.join(report.format()).rstrip()}")


def users_frames(stack: traceback.StackSummary) -> traceback.StackSummary:
    return traceback.StackSummary.from_list([frame for frame in stack if not _is_ours(frame.filename)])


@contextlib.contextmanager
def blamed(what: str, kind: type[ZomaError] = ObjectiveError) -> Iterator[None]:
    try:
        yield
    except ZomaError:
        raise
    except (Exception, SystemExit) as error:
        raise failure(what, error, kind) from None


def _is_ours(filename: str) -> bool:
    machinery = filename.startswith(("<frozen", contextlib.__file__, importlib.__file__))
    return machinery or any(map(Path(filename).resolve().is_relative_to, OUR_FOLDERS))


def _search_in(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))


def _run_file(path: Path) -> ModuleType:
    """The file as a module. Unless that is taken it has its own name, by which workers import it."""
    source = read_text(path, LARGEST_SOURCE)
    _search_in(path.parent)  # for the modules beside it
    spec = None
    with contextlib.suppress(ValueError):
        spec = importlib.util.find_spec(path.stem) if "." not in path.stem else None
    if spec is None or spec.origin != str(path):
        name = f"zoma_user_{hashlib.sha256(f'{path}{source}'.encode()).hexdigest()[:16]}"
        spec = ModuleSpec(name, None, origin=str(path))
    if spec.name not in sys.modules:
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[spec.name]
            raise
    return sys.modules[spec.name]
