"""Acting on torch as soon as the user's code has it. Importing it in advance would burden NumPy nodes."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from importlib.abc import Loader

Action = Callable[[ModuleType], None]


@contextlib.contextmanager
def once_imported(action: Action) -> Iterator[None]:
    """Call `action(torch)` at once if torch is imported, and otherwise if and when the block imports it.

    Where such blocks are nested, the outer ones act first.
    """
    torch = sys.modules.get("torch")
    if torch is not None:
        action(torch)
        yield
        return
    finder = _TorchFinder(action)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


class _TorchFinder:
    """An entry of `sys.meta_path` that has the later entries find torch, and wraps the loader they give."""

    def __init__(self, action: Action) -> None:
        self._action = action

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "torch":
            return None
        later_finders = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path) for finder in later_finders)
        spec = next(filter(None, specs), None)
        if spec is None or spec.loader is None:
            return None
        spec.loader = cast("Loader", _ActingLoader(spec.loader, self._action))
        return spec


class _ActingLoader:
    """Loads a module with the loader that it wraps, and then calls the action on the module."""

    def __init__(self, loader: "Loader", action: Action) -> None:
        self._loader = loader
        self._action = action

    def __getattr__(self, name: str) -> object:
        # Code that only looks for torch gets this loader too, and may ask it for files or source.
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        # The module gets its real loader back before it runs, so that no trace of this one stays.
        if module.__spec__ is not None:
            module.__spec__.loader = self._loader
        module.__loader__ = self._loader
        self._loader.exec_module(module)
        self._action(module)
