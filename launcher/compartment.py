"""Running the user's code in this process as if it had a process of its own."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from types import ModuleType
from typing import Any

from zoma_node import signals
from zoma_node.config.experiment import Experiment
from zoma_node.problems.own_modules import is_own, own_modules
from zoma_node.problems.settings import UserSettings
from zoma_node.problems.user_files import code_folders, named_modules

_REGISTER = atexit.register
_UNREGISTER = atexit.unregister
_SWAPPING = threading.RLock()  # another thread may read a run that this process has launched
_BUFFERED = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)


class Compartment(contextlib.ContextDecorator):
    """This one is for ZOMA's own problems, which need no keeping apart."""

    def __enter__(self) -> None: ...

    def __exit__(self, *_: object) -> None: ...

    def end(self) -> bool:
        """Returns whether any code of the user's was loaded."""
        return False


class _ForUserCode(Compartment):
    """Inside `with`, code has its own copy of the user's modules, module path, working folder and `atexit`.

    Like a node, it sees neither the caller's script nor the caller's copy of those modules.
    """

    def __init__(self, find_own: Callable[[], Iterable[str]], hidden: list[str]) -> None:
        self._find_own = find_own
        self._hidden = hidden
        self._modules = {"__main__": ModuleType("__main__")}
        self._path = list(sys.path)
        self._folder = _working_folder()
        self._at_exit: list[partial[Any]] = []

    def __enter__(self) -> None:
        _SWAPPING.acquire()
        modules = sys.modules
        self._callers_modules = {name: modules.pop(name) for name in self._hidden if name in modules}
        modules.update(self._modules)
        self._module_count = len(modules)
        self._swap()
        # `atexit` has no other way to learn which functions the user's code registers.
        atexit.register, atexit.unregister = self._register, self._unregister  # type: ignore[assignment]

    def __exit__(self, *_: object) -> None:
        atexit.register, atexit.unregister = _REGISTER, _UNREGISTER
        modules = sys.modules
        names = self._modules if len(modules) == self._module_count else {*self._modules, *self._find_own()}
        self._modules = {name: modules.pop(name) for name in names if name in modules}
        self._swap()
        modules.update(self._callers_modules)
        _SWAPPING.release()

    def _swap(self) -> None:
        sys.path, self._path = self._path, sys.path
        with contextlib.suppress(OSError):  # the code may have removed the folder that it was in
            wanted = self._folder
            self._folder = _working_folder()
            if wanted != self._folder:
                os.chdir(wanted)

    def _register(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> object:
        if not is_own(sys._getframe(1).f_code.co_filename):  # noqa: SLF001 (Python documents it)
            return _REGISTER(function, *arguments, **keywords)
        self._at_exit.append(partial(function, *arguments, **keywords))
        return function

    def _unregister(self, function: Callable[..., Any], /) -> None:
        _UNREGISTER(function)
        self._at_exit = [call for call in self._at_exit if call.func != function]

    def end(self) -> bool:
        with self:
            while self._at_exit:
                try:
                    self._at_exit.pop()()
                except (Exception, SystemExit):
                    traceback.print_exc()  # as Python does
        return len(self._modules) > 1


@contextlib.contextmanager
def compartments(experiment: Experiment, count: int) -> Iterator[list[Compartment]]:
    """They end as processes would: their `atexit` functions are called, and open files written out."""
    importlib.invalidate_caches()  # the files may be newer than this process
    problem = experiment.problem
    parts = experiment.settings.own_parts
    find_own = partial(own_modules, code_folders(problem, parts), named_modules(problem, parts))
    hidden = ["__main__", *find_own()]
    has_user_code = isinstance(problem, UserSettings) or parts.references
    made = [_ForUserCode(find_own, hidden) if has_user_code else Compartment() for _ in range(count)]
    try:
        with signals.exit_caught(lambda: print(f"error: {signals.EXITED}", file=sys.stderr, flush=True)):
            yield made
    finally:
        if sum(compartment.end() for compartment in made):
            for file in [thing for thing in gc.get_objects() if type(thing) in _BUFFERED]:
                with contextlib.suppress(OSError, ValueError):
                    if file.writable():
                        file.flush()


def _working_folder() -> str:
    try:
        return os.getcwd()  # noqa: PTH109 (this is asked every round, and a Path is slow to make)
    except OSError:
        return ""
