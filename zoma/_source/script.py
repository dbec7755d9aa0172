"""The Python file that is being written, with its arrays in an NPZ file beside it.

What can be imported is imported. An object is written as the calls with which `copy.deepcopy` would
rebuild it.
"""

import contextlib
import copyreg
import itertools
import math
import sys
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from zoma._source.importable import address, check_current, check_unchanged, is_importable, local_source
from zoma._source.syntax import Unwritable
from zoma_node.method.arrays import HostArray

_PREAMBLE = '''\
"""What ZOMA's Python API was given, written out for the nodes."""

from __future__ import annotations

from importlib import import_module as _zoma_import'''
_TORCH = "import torch as _zoma_torch  # a plain import, by which other hosts are known to need it"
_LOADING = """\
with _zoma_import("numpy").load(_zoma_import("pathlib").Path(__file__).with_name("{}")) as _zoma_file:
    _zoma_arrays = dict(_zoma_file)"""
_FILLING = """\
def _zoma_fill(target, state, items=(), pairs=()):
    if state is not None and hasattr(target, "__setstate__"):
        target.__setstate__(state)
    elif state is not None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        if attributes:
            vars(target).update(attributes)
        for name, value in slots.items():
            setattr(target, name, value)
    for item in items:
        target.append(item)
    for key, value in pairs:
        target[key] = value"""
_PICKLE_PROTOCOL = 4  # as `copy.deepcopy` asks for
_REDUCED_PARTS = 6  # the most that `__reduce_ex__` returns


class Script:
    """Collects the statements of the file. Each value is written once, before the first that needs it."""

    def __init__(self, define: Callable[["Script", Any, str], None], arrays_file: str) -> None:
        """`define` writes a function or a class under the name that it is given."""
        self.arrays: dict[str, HostArray] = {}
        self.include: set[Path] = set()
        """The user's own modules that the file imports."""
        self.trail: list[str] = []
        """The names that led to the value being written. After an error, those that led to it."""
        self._define = define
        self._numbers = itertools.count(1)  # for fresh names
        self._needs_filling = False  # whether a statement calls `_zoma_fill`
        self._loading = _LOADING.format(arrays_file)
        self._statements: list[str] = []
        self._bound: dict[str, object] = {}  # the file's globals
        # By id: the value, held so that its id lasts, and its name, which is None while it is being written.
        self._written: dict[int, tuple[object, str | None]] = {}
        self._later: deque[tuple[list[str], Callable[[], object]]] = deque()

    def export(self, value: object, name: str) -> None:
        """Write `value` as `name`, and all that it uses."""
        with self.reached(getattr(value, "__name__", type(value).__name__)):
            self.assign(name, self.expression(value))
        while self._later:
            self.trail, work = self._later.popleft()
            work()

    def text(self) -> str:
        helpers = [_PREAMBLE]
        if any("_zoma_import('torch" in statement for statement in self._statements):
            helpers.append(_TORCH)
        if self.arrays:
            helpers.append(self._loading)
        if self._needs_filling:
            helpers.append(_FILLING)
        parts = (f"\n{part}\n" if "\n" in part else part for part in [*helpers, *self._statements])
        return "\n".join(parts).strip() + "\n"

    def add(self, statement: str) -> None:
        self._statements.append(statement)

    def assign(self, name: str, expression: str) -> str:
        self.add(f"{name} = {expression}")
        return name

    def later(self, work: Callable[[], object]) -> None:
        """Put off writing what a function needs only when it is called, which may refer back to it."""
        self._later.append((list(self.trail), work))

    def fresh(self, word: str) -> str:
        """A new variable's name, with `word` in it if possible."""
        return f"_zoma_{word if word.isidentifier() else 'value'}_{next(self._numbers)}"

    @contextlib.contextmanager
    def reached(self, name: str) -> Iterator[None]:
        """Add `name` to the trail during the block. After an error it stays, for the message."""
        self.trail.append(name)
        yield
        self.trail.pop()

    def bind(self, name: str, value: object) -> None:
        """Write the global `name`, once."""
        with self.reached(name):
            if name not in self._bound:
                self._bound[name] = value
                self.assign(name, self.expression(value))
            elif self._bound[name] is not value:
                raise Unwritable("has another value in another function's globals")

    def imported(self, name: str) -> str:
        """Source that gives the module `name`. If it is the user's, it is noted in `include`."""
        path = local_source(name)
        if path:
            self.include.add(path)
            module = sys.modules.get(name)
            if module:
                check_unchanged(module)
        return f"_zoma_import({name!r})"

    def expression(self, value: Any) -> str:
        """Source that gives `value`. What is not a literal is built once, into a variable."""
        literal = self._literal(value)
        if literal is not None:
            return literal
        if id(value) in self._written:
            _, known_name = self._written[id(value)]
            if known_name is None:
                raise Unwritable("contains itself")
            return known_name
        self._written[id(value)] = value, None
        if isinstance(value, FunctionType | type) or "__wrapped__" in getattr(value, "__dict__", ()):
            name = self.fresh(getattr(value, "__name__", ""))
            self._define(self, value, name)
            return name
        name = self.fresh(type(value).__name__)
        collection = self._collection(value)
        if collection is not None:
            return self.remember(value, self.assign(name, collection))
        return self._rebuilt(value, name)

    def remember(self, value: object, name: str) -> str:
        """Note that `name` gives `value` from here on."""
        self._written[id(value)] = value, name
        return name

    def _literal(self, value: Any) -> str | None:
        """Source for a value that needs no variable, being immutable or importable. None for any other."""
        kind = type(value)
        if value is ...:
            return "..."
        if value is None or kind in (bool, int, str, bytes):
            return repr(value)
        if kind is float:
            return repr(value) if math.isfinite(value) else f"{self.imported('builtins')}.float('{value}')"
        if kind is tuple:
            items = " ".join(f"{self.expression(item)}," for item in value)
            return f"({items})"
        if isinstance(value, np.generic) and value.dtype.kind in "biuf" and value.itemsize <= 8:
            return f"{self.imported('numpy')}.dtype('{value.dtype}').type({self.expression(value.item())})"
        if isinstance(value, ModuleType):
            if not is_importable(value.__name__):
                raise Unwritable(f"is the module {value.__name__}, which nodes cannot import")
            return self.imported(value.__name__)
        place = address(value)
        if place:
            check_current(value)
            module, dotted_name = place
            return f"{self.imported(module)}.{dotted_name}"
        return None

    def _collection(self, value: Any) -> str | None:
        """Source for a list, a dict, an array or a tensor. None for any other value."""
        kind = type(value)
        write = self.expression
        if kind is list:
            return f"[{', '.join(map(write, value))}]"
        if kind is dict:
            entries = ", ".join(f"{write(key)}: {write(item)}" for key, item in value.items())
            return "{" + entries + "}"
        if kind is np.ndarray and not value.dtype.hasobject:
            array_name = f"a{len(self.arrays)}"
            self.arrays[array_name] = value.copy(order="A")
            return f"_zoma_arrays[{array_name!r}]"
        torch = sys.modules.get("torch")
        if torch and kind is torch.Tensor:
            try:
                numbers = value.numpy(force=True)
            except (TypeError, RuntimeError):
                raise Unwritable(f"is a tensor of a kind that NumPy lacks ({value.dtype})") from None
            moved = "" if value.is_cpu else f".to('{value.device}')"
            tracked = ".requires_grad_()" if value.requires_grad else ""
            return f"{self.imported('torch')}.from_numpy({self._collection(numbers)}){moved}{tracked}"
        return None

    def _rebuilt(self, value: Any, name: str) -> str:
        """Write any other object by pickle's protocol: a call that makes it, and then its state and items."""
        kind = type(value)
        try:
            reduce: Any = copyreg.dispatch_table.get(kind)
            parts = reduce(value) if reduce else value.__reduce_ex__(_PICKLE_PROTOCOL)
        except Exception:  # each class refuses in its own way
            raise Unwritable(f"is or holds a {kind.__name__}, which cannot be copied") from None
        if isinstance(parts, str):  # a constant of its module, such as torch.float32
            module = getattr(value, "__module__", kind.__module__)
            if not is_importable(module) or getattr(sys.modules[module], parts, None) is not value:
                raise Unwritable(f"is or holds a {kind.__name__}, which nodes cannot import")
            return self.remember(value, f"{self.imported(module)}.{parts}")
        make, arguments, state, items, pairs, setter = (*parts, None, None, None, None)[:_REDUCED_PARTS]
        self.assign(name, f"{self.expression(make)}({', '.join(map(self.expression, arguments or ()))})")
        self.remember(value, name)
        if setter:
            self.add(f"{self.expression(setter)}({name}, {self.expression(state)})")
            state = None
        items = tuple(items or ())
        pairs = tuple(pairs or ())
        if state is not None or items or pairs:
            self._needs_filling = True
            self.add(f"_zoma_fill({name}, {', '.join(map(self.expression, (state, items, pairs)))})")
        return name
