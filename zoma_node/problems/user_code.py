"""Loading a user's Python, and showing its failures with only the user's own frames.

A reference names something in that code, as `game.py:loss` or as `package.module:loss`.
"""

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
from typing import cast

from zoma_node.errors import InputError, ObjectiveError, OutOfMemory, ZomaError, shortage, suggestion
from zoma_node.files.text import read_text
from zoma_node.method.arrays import Native
from zoma_node.problems.own_modules import OUR_FOLDERS
from zoma_node.seeding import seeded

LARGEST_SOURCE = 64 << 20  # bytes
_PROBLEMS_MANUAL = "docs/guides/problems.md"

importing: contextvars.ContextVar[str | None] = contextvars.ContextVar("importing", default=None)
"""The user's file or module whose top level is being run."""


def code_file(reference: str) -> Path | None:
    """The file in `game.py:loss`. There is none in `package.module:loss`."""
    place = reference.rpartition(":")[0]
    return Path(place) if place.lower().endswith(".py") else None


def load_function(reference: str, include: Iterable[str] = ()) -> Callable[..., Native]:
    """Python files and packages in `include` can be imported by the function's own file."""
    module = _load_module(reference, include)
    function = getattr(module, reference.rpartition(":")[2], None)
    if not callable(function):
        raise _missing(reference, module, "function")
    return cast(Callable[..., Native], function)


def load_object(reference: str, include: Iterable[str], kind: str) -> object:
    """Whatever has that name. `kind` says in an error what it should have been."""
    module = _load_module(reference, include)
    found: object = getattr(module, reference.rpartition(":")[2], None)
    if found is None:
        raise _missing(reference, module, kind)
    return found


def _load_module(reference: str, include: Iterable[str]) -> ModuleType:
    place = reference.rpartition(":")[0]
    path = code_file(reference)
    for included in map(Path, include):
        if included.suffix == ".py" or any(included.glob("*.py")):
            _search_in(included.parent)
    outer_import = importing.set(place)
    try:
        # Not the run's seed: a file is run once in a process, and must define the same problem in each.
        with blamed(f"{place}: importing it", InputError), seeded(0):
            return _run_file(path) if path else importlib.import_module(place)
    finally:
        importing.reset(outer_import)


def _missing(reference: str, module: ModuleType, kind: str) -> InputError:
    place, _, name = reference.rpartition(":")
    defined = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
    remedy = suggestion(name, defined) if defined else "Define it at the top level."
    return InputError(f"{place}: has no {kind} named '{name}'. {remedy}")


def failure(
    what: str, error: BaseException, kind: type[ZomaError] = ObjectiveError, manual: str = _PROBLEMS_MANUAL
) -> ZomaError:
    """An error of that kind, which says that `what` raised `error`, and shows where in the user's code."""
    report = traceback.TracebackException.from_exception(error)
    frames = users_frames(report.stack)
    lack = shortage(error)  # of memory, disk or open files
    if lack and (isinstance(lack, OutOfMemory) or not frames):
        return type(lack)(f"{what}: {lack}")
    if frames or isinstance(error, SyntaxError | ImportError):
        report.stack = frames
    elif isinstance(error, TypeError | NotImplementedError):  # raised by the call itself
        return kind(f"{what} failed: {error}. {manual} gives the arguments of each function.")
    return kind(f"{what} raised {type(error).__name__}:\n{''.join(report.format()).rstrip()}")


def users_frames(stack: traceback.StackSummary) -> traceback.StackSummary:
    return traceback.StackSummary.from_list([frame for frame in stack if not _is_ours(frame.filename)])


@contextlib.contextmanager
def blamed(what: str, kind: type[ZomaError] = ObjectiveError) -> Iterator[None]:
    """Turns any exception in this context into the `failure` of `what`."""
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
        module = importlib.util.module_from_spec(spec)
        sys.modules[spec.name] = module
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[spec.name]
            raise
    return sys.modules[spec.name]
