"""Acting on torch as soon as the user's code has it. Importing it in advance would burden NumPy nodes."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


@contextlib.contextmanager
def once_imported(act: Callable[[ModuleType], None]) -> Iterator[None]:
    """Now if torch is there, and otherwise when the block imports it. Outer blocks act first."""
    if torch := sys.modules.get("torch"):
        act(torch)
        yield
        return
    sys.meta_path.insert(0, watcher := _Watcher(act))
    try:
        yield
    finally:
        sys.meta_path.remove(watcher)


class _Watcher:
    def __init__(self, act: Callable[[ModuleType], None]) -> None:
        self._act = act

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        later = sys.meta_path[sys.meta_path.index(self) + 1 :] if name == "torch" else []
        spec = next(filter(None, (finder.find_spec(name, path) for finder in later)), None)
        if not spec or not spec.loader:
            return None
        execute = spec.loader.exec_module

        def execute_and_act(module: ModuleType) -> None:
            execute(module)
            self._act(module)

        spec.loader.exec_module = execute_and_act  # type: ignore[method-assign]
        return spec
