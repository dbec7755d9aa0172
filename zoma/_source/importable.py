"""What another process can get by importing it, and which of those modules are the user's own."""

import ast
import functools
import importlib.util
import linecache
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType, ModuleType

from zoma._source.syntax import Unwritable, definition

_ZOMA_PACKAGES = ("zoma", "zoma_node", "launcher")
_PLAIN = (bool, int, float, complex, str, bytes)


def is_importable(name: object) -> bool:
    """Whether nodes can import this module. They cannot if it is a script, a notebook or an executed file."""
    if not isinstance(name, str) or name == "__main__":
        return False
    module = sys.modules.get(name)
    if module is None:
        return False
    return "." in name or getattr(module, "__spec__", None) is not None


def address(value: object) -> tuple[str, str] | None:
    """The module and the dotted name by which a function or a class can be imported."""
    module = getattr(value, "__module__", None)
    name = getattr(value, "__name__", None)
    if not callable(value) or not isinstance(name, str):
        return None
    if str(module).startswith("zoma_node.") and getattr(sys.modules["zoma"], name, None) is value:
        return "zoma", name  # stored runs outlive our internal modules
    dotted = getattr(value, "__qualname__", name)
    if is_importable(module):
        imported: object = sys.modules[str(module)]
        for attribute in dotted.split("."):
            imported = getattr(imported, attribute, None)
        if imported is value:
            return str(module), dotted
    if module == "__main__":
        return None
    # Compiled functions often name no module, or one that does not have them.
    loaded = list(sys.modules.items())
    holders = [key for key, holder in loaded if getattr(holder, "__dict__", {}).get(name) is value]
    libraries = [key for key in holders if is_importable(key) and not local_source(key)]
    return (min(libraries, key=len), name) if libraries else None


def submodules(module: ModuleType, attributes: set[str]) -> Iterator[str]:
    """The names of the loaded submodules that code with these attributes may use.

    `import scipy.linalg` binds only `scipy`, so the rest shows only in the attributes.
    """
    for attribute in sorted(attributes):
        name = f"{module.__name__}.{attribute}"
        inner = sys.modules.get(name)
        if inner:
            yield name
            if inner.__name__ == name:
                yield from submodules(inner, attributes)


def local_source(name: str) -> Path | None:
    """The file or package folder of a module that is not installed, and so must travel with the run."""
    top = name.partition(".")[0]
    if top in _ZOMA_PACKAGES:
        return None
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    if not spec or not (spec.has_location or spec.submodule_search_locations):
        return None
    path = Path(next(iter(spec.submodule_search_locations or ()), str(spec.origin))).resolve()
    return None if any(path.is_relative_to(folder) for folder in _installed()) else path


def check_current(value: object) -> None:
    """Refuse a function whose file was edited after it was imported, since nodes would get the edit."""
    if isinstance(value, FunctionType) and local_source(value.__globals__.get("__name__", "")):
        code = value.__code__
        rewritten = any(not name.isidentifier() for name in code.co_varnames)  # as pytest does to `assert`
        if Path(code.co_filename).is_file() and not rewritten:
            linecache.checkcache(code.co_filename)
            definition(value)  # raises if the source differs


def check_unchanged(module: ModuleType) -> None:
    """Refuse a module with a constant that was set from outside it, which nodes would not see."""
    try:
        tree = ast.parse("".join(linecache.getlines(getattr(module, "__file__", None) or "")))
    except (SyntaxError, ValueError):
        return
    assigned = [
        node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    ]
    imported = [node.asname or node.name for node in ast.walk(tree) if isinstance(node, ast.alias)]
    for statement in tree.body:
        match statement:
            case ast.Assign([ast.Name(name)], ast.Constant(written)) if isinstance(written, _PLAIN):
                current = getattr(module, name, written)
                differs = not (isinstance(current, _PLAIN) and current == written)
                if differs and assigned.count(name) == 1 and not {name, "*"} & set(imported):
                    raise Unwritable(
                        f"needs {module.__name__}.{name} to be {current!r}, "
                        f"but nodes import it as {written!r}"
                    )


@functools.cache
def _installed() -> list[Path]:
    standard = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    return [
        Path(folder).resolve() for folder in (*standard, *site.getsitepackages(), site.getusersitepackages())
    ]
