"""Definitions and their docstrings, read from the source files with `ast`.

Python discards the docstring under an attribute, so only the source has it. Reading also needs no import,
which lets the manual be built without torch.
"""

import ast
import functools
import inspect
from dataclasses import dataclass, replace
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_PACKAGES = ("zoma", "zoma_node", "launcher")


class Undocumented(Exception):
    """Something that the reference must describe has no docstring."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} has no docstring. Write one, since the reference is made from it.")


@dataclass(frozen=True)
class Definition:
    """A class, a function or an attribute."""

    module: str
    name: str
    statement: ast.stmt
    written_docstring: str | None

    @property
    def docstring(self) -> str:
        if not self.written_docstring:
            raise Undocumented(f"`{self.name}`, on line {self.statement.lineno} of {self.module},")
        return self.written_docstring


def find(module: str, name: str) -> Definition:
    """What `name` means in that module, where it may be defined or imported."""
    defined = _definitions(module, _syntax_of(module).body)
    if name in defined:
        return defined[name]
    origin = _imports_of(module)[name]
    return find(origin, name)


def members(class_: Definition) -> dict[str, Definition]:
    """The attributes and methods of a class, after those that it inherits from our own classes."""
    assert isinstance(class_.statement, ast.ClassDef)
    found: dict[str, Definition] = {}
    for base in map(ast.unparse, class_.statement.bases):
        if base in _imports_of(class_.module) or base in _names_in(class_.module):
            found |= members(find(class_.module, base))
    for name, member in own_members(class_).items():
        if name in found and not member.written_docstring:
            member = replace(member, written_docstring=found[name].written_docstring)
        found[name] = member
    return found


def own_members(class_: Definition) -> dict[str, Definition]:
    """The attributes and methods that the class itself has, with those that its `__init__` describes."""
    assert isinstance(class_.statement, ast.ClassDef)
    found = _definitions(class_.module, class_.statement.body)
    constructor = found.get("__init__")
    if constructor and isinstance(constructor.statement, ast.FunctionDef):
        assigned = _definitions(class_.module, constructor.statement.body)
        found |= {name: attribute for name, attribute in assigned.items() if attribute.written_docstring}
    return found


def _names_in(module: str) -> set[str]:
    """The names that the module itself defines."""
    return set(_definitions(module, _syntax_of(module).body))


@functools.cache
def _syntax_of(module: str) -> ast.Module:
    path = ROOT.joinpath(*module.split("."))
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    return ast.parse(file.read_text(encoding="utf-8"))


def _imports_of(module: str) -> dict[str, str]:
    """Each name that it imports from our own packages, with the module that it comes from."""
    origins: dict[str, str] = {}
    for node in ast.walk(_syntax_of(module)):
        if isinstance(node, ast.ImportFrom) and node.module and node.module.split(".")[0] in _PACKAGES:
            origins |= {alias.name: node.module for alias in node.names}
    return origins


def _definitions(module: str, body: list[ast.stmt]) -> dict[str, Definition]:
    found = {}
    for statement, following in zip(body, [*body[1:], None], strict=True):
        match statement:
            case ast.ClassDef(name=name) | ast.FunctionDef(name=name):
                found[name] = Definition(module, name, statement, ast.get_docstring(statement))
            case ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]):
                found[name] = Definition(module, name, statement, _text_of(following))
            case ast.Assign(targets=[ast.Attribute(value=ast.Name(id="self"), attr=name)]):
                found[name] = Definition(module, name, statement, _text_of(following))
    return found


def _text_of(statement: ast.stmt | None) -> str | None:
    """The text of a statement that is only a string."""
    match statement:
        case ast.Expr(value=ast.Constant(value=str(text))):
            return inspect.cleandoc(text)
    return None
