"""The source of a function object, checked against the code that Python is running."""

import __future__

import ast
import dis
import inspect
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import NamedTuple

from zoma._source.magics import code_of_magics

Definition = ast.FunctionDef | ast.Lambda
_LAZY_ANNOTATIONS = __future__.annotations.compiler_flag
_STARRED = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
_MARKED_LINE = 1 << 24  # a line number beyond the end of any file


class Unwritable(Exception):
    """Why a value cannot be written as source. The text follows the value's name."""


class _Match(NamedTuple):
    """A definition that compiles to a function's code."""

    node: Definition
    has_same_lines: bool  # whether each instruction also comes from the same line


def definition(function: FunctionType, decorators: int = 0) -> Definition:
    """The function's syntax tree. Raises `Unwritable` unless its source compiles to the code that runs.

    The code does not show how a function was decorated. The caller says how many of the innermost
    `decorators` it relies on, and the source must leave no doubt about those.
    """
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user saw them when the code was first compiled
        match = next(_matches(_parsed_file(text), code), None)
        if match:
            return match.node
        node = _definition_in_magics(code, decorators) if code.co_filename.startswith("<") else None
    if node:
        return node
    if not text:
        raise Unwritable(f"was defined in {code.co_filename}, of which Python keeps no source")
    raise Unwritable(f"differs from its source in {code.co_filename}, which has been edited or rewritten")


def codes(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of all the functions and classes inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


def names_in(code: CodeType, *operations: str) -> list[str]:
    """The names on which these bytecode operations act, in `code` and in the functions inside it."""
    steps = (step for part in codes(code) for step in dis.get_instructions(part))
    return list(dict.fromkeys(step.argval for step in steps if step.opname in operations))


def parsed(expression: str) -> ast.expr:
    return ast.parse(expression, mode="eval").body


def _parsed_file(text: str) -> ast.Module:
    try:
        return ast.parse(text)
    except (SyntaxError, ValueError):
        return ast.Module([], [])


def _definition_in_magics(code: CodeType, decorators: int) -> Definition | None:
    """The definition among all that IPython's magics have run, which includes each version of a cell."""
    word = code.co_name.strip("<>")  # the name of a lambda is `<lambda>`
    matches = [match for tree in code_of_magics(word) for match in _matches(tree, code)]
    nodes = [match.node for match in matches if match.has_same_lines] or [match.node for match in matches]
    if decorators and len({_innermost_decorators(node, decorators) for node in nodes}) > 1:
        raise Unwritable(
            "was defined under a magic such as %%time more than once, with the same body but other "
            "decorators, and only a new name or a plain cell would show which are meant"
        )
    return nodes[0] if nodes else None


def _innermost_decorators(node: Definition, count: int) -> tuple[str, ...]:
    return tuple(map(ast.dump, getattr(node, "decorator_list", [])[-count:]))


def _matches(tree: ast.Module, code: CodeType) -> Iterator[_Match]:
    for statement in tree.body:
        for node in _candidates(statement, code):
            # A script is compiled whole and a cell by statements, which can change the bytecode.
            compiled = _compiled_like(code, node, tree.body) or _compiled_like(code, node, [statement])
            if compiled:
                yield _Match(node, list(compiled.co_lines()) == list(code.co_lines()))


def _candidates(statement: ast.stmt, code: CodeType) -> Iterator[Definition]:
    """The definitions in `statement` that have the name and the first line of `code`."""
    for node in ast.walk(statement):
        if isinstance(node, Definition) and getattr(node, "name", "<lambda>") == code.co_name:
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            if first == code.co_firstlineno:
                yield node


def _compiled_like(code: CodeType, node: Definition, body: list[ast.stmt]) -> CodeType | None:
    """What `node` gives when it is compiled as a part of `body`, if that does the same as `code`."""
    flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT | (code.co_flags & _LAZY_ANNOTATIONS)
    original_fields = vars(node).copy()
    line = code.co_firstlineno
    if isinstance(node, ast.Lambda):
        # One line may hold several lambdas, so this one is compiled on a line of its own.
        line = _MARKED_LINE
        node.lineno = line
        node.end_lineno = line
        node.col_offset = 0
    try:
        module = compile(ast.Module(body, []), code.co_filename, "exec", flags, dont_inherit=True)
    except SyntaxError:
        return None
    finally:
        vars(node).update(original_fields)
    on_that_line = (other for other in codes(module) if other.co_firstlineno == line)
    return next((other for other in on_that_line if _essence(other) == _essence(code)), None)


def _essence(code: CodeType) -> tuple[object, ...]:
    """What the code does, without its places in the file, in a form that can be compared."""
    constants = [_comparable(constant) for constant in code.co_consts]
    names = code.co_name, code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags & _STARRED
    handlers = getattr(code, "co_exceptiontable", b"")  # before Python 3.11 they are in the bytecode
    return code.co_code, constants, names, arguments, handlers


def _comparable(constant: object) -> object:
    """Constants are compared as text, since 1 equals 1.0 and NaN equals nothing."""
    if isinstance(constant, CodeType):
        return _essence(constant)
    if type(constant) is frozenset:
        return sorted(map(repr, constant))
    return repr(constant)
