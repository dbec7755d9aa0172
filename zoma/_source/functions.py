"""A function keeps its body. Its defaults, its closure and its globals get the values that they have now.

The closure becomes the arguments of a function around it, and the globals those of the written file:

    def _zoma_make_2(scale):
        def loss(x, y, sample, node):
            return scale * x @ weights
        return loss
    _zoma_loss_1 = _zoma_make_2(0.5)
    weights = _zoma_arrays['a0']
"""

import ast
import builtins
import functools
import inspect
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from zoma._source.importable import is_importable, local_source, submodules
from zoma._source.script import Script
from zoma._source.syntax import Definition, Unwritable, codes, definition, names_in, parsed


def write_function(script: Script, value: Any, name: str) -> None:
    """Add the statements that rebuild the function `value` as `name`."""
    function, wrappers = _unwrapped(value)
    node = definition(function, decorators=wrappers)
    _decorate(script, node, function, wrappers)
    _fill_defaults(script, node, function)
    _mangle_private_names(node, function)
    enclosed = _closure(script, node, function, value) | _globals(script, function)

    maker: Any = ast.parse(f"def {script.fresh('make')}({', '.join(enclosed)}): pass").body[0]
    if isinstance(node, ast.Lambda):
        maker.body = [ast.Return(node)]
    else:
        if node.name in {*enclosed, *names_in(function.__code__, "LOAD_GLOBAL")}:
            node.name = script.fresh(node.name)  # or it would hide what its body means by that name
        maker.body = [node, ast.Return(ast.Name(node.name))]
    origin = function.__code__
    script.add(
        f"# From {Path(origin.co_filename).name!r}, line {origin.co_firstlineno}\n{ast.unparse(maker)}"
    )
    script.assign(name, f"{maker.name}({', '.join(enclosed.values())})")
    script.remember(value, name)
    if not wrappers:
        for key, attribute in {"__qualname__": value.__qualname__, **vars(value)}.items():
            script.assign(f"{name}.{key}", script.expression(attribute))


def _unwrapped(value: Any) -> tuple[FunctionType, int]:
    """The function inside a library's wrapper, such as `functools.cache` or `torch.no_grad`, and its depth.

    A wrapper that the user wrote is a function like any other.
    """
    module = getattr(value, "__globals__", {}).get("__name__")
    depth = 0
    if not isinstance(value, FunctionType) or (is_importable(module) and not local_source(str(module))):
        while hasattr(value, "__wrapped__"):
            value = value.__wrapped__
            depth += 1
    if not isinstance(value, FunctionType) or inspect.iscoroutinefunction(value):
        raise Unwritable("is not an ordinary Python function")
    return value, depth


def _decorate(script: Script, node: Definition, function: FunctionType, wrappers: int) -> None:
    """Keeps the decorators that made the wrappers, so that nodes apply them again."""
    decorators = getattr(node, "decorator_list", [])
    if wrappers > len(decorators):
        raise Unwritable("is wrapped by a library other than through its own decorators")
    del decorators[: len(decorators) - wrappers]
    parts = (part for decorator in decorators for part in ast.walk(decorator))
    for used in (part.id for part in parts if isinstance(part, ast.Name)):
        if used in function.__globals__:
            script.bind(used, function.__globals__[used])
        elif not hasattr(builtins, used):
            raise Unwritable(f"has a decorator that uses `{used}`, which exists no longer")


def _fill_defaults(script: Script, node: Definition, function: FunctionType) -> None:
    """Replace the expressions of the defaults by the values that they gave."""
    write = script.expression
    by_keyword = function.__kwdefaults__ or {}
    node.args.defaults = [parsed(write(default)) for default in function.__defaults__ or ()]
    node.args.kw_defaults = [
        parsed(write(by_keyword[argument.arg])) if argument.arg in by_keyword else None
        for argument in node.args.kwonlyargs
    ]


def _mangle_private_names(node: Definition, function: FunctionType) -> None:
    """In a class, Python compiles `self.__rows` as `self._Game__rows`. A method is written outside it."""
    compiled = [name for code in codes(function.__code__) for name in code.co_names]
    for part in ast.walk(node):
        if isinstance(part, ast.Attribute) and part.attr not in compiled and part.attr.startswith("__"):
            part.attr = next((name for name in compiled if name.endswith(part.attr)), part.attr)


def _closure(script: Script, node: Definition, function: FunctionType, value: object) -> dict[str, str]:
    """The variables of enclosing functions, each with the source of its value."""
    assigned = {name for part in ast.walk(node) if isinstance(part, ast.Nonlocal) for name in part.names}
    enclosed = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with script.reached(name):
            try:
                content = cell.cell_contents
            except ValueError:
                raise Unwritable("has no value yet") from None
            if name in assigned:
                raise Unwritable("is assigned with `nonlocal`, and other code may share it")
            if content is not value or name != getattr(node, "name", None):  # else it just calls itself
                enclosed[name] = script.expression(content)
    return enclosed


def _globals(script: Script, function: FunctionType) -> dict[str, str]:
    """Binds the globals of a script. Those of a module that nodes can import are returned, to be enclosed."""
    code = function.__code__
    namespace = function.__globals__
    for name in names_in(code, "IMPORT_NAME"):
        script.imported(name)
    used = []
    may_be_missing = {*vars(builtins), *names_in(code, "STORE_GLOBAL", "LOAD_NAME")}
    for name in names_in(code, "LOAD_GLOBAL", "LOAD_NAME"):
        if name in namespace:
            if name != "__name__":  # the written file has its own
                used.append(name)
        elif name in ("globals", "eval", "exec"):
            raise Unwritable(f"calls {name}(), so the names that it needs cannot be known")
        elif name not in may_be_missing:
            raise Unwritable(f"uses `{name}`, which is not defined yet")

    module = namespace.get("__name__")
    if is_importable(module):
        if names_in(code, "STORE_GLOBAL"):
            raise Unwritable(f"assigns to globals of the module {module}")
        return {name: f"{script.imported(str(module))}.{name}" for name in used}
    attributes = {name for part in codes(code) for name in part.co_names}
    for name in used:
        value = namespace[name]
        if isinstance(value, ModuleType):  # at once: a `__setstate__` may be about to need it
            script.bind(name, value)
            for inner in submodules(value, attributes):
                script.add(script.imported(inner))
        else:
            script.later(functools.partial(script.bind, name, value))
    return {}
