"""The source of a function object, checked against the code that Python is running."""

import __future__

import ast
import dis
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType

Definition = ast.FunctionDef | ast.Lambda
_LAZY_ANNOTATIONS = __future__.annotations.compiler_flag
_MARKED_LINE = 1 << 24  # a line number beyond the end of any file


class Unwritable(Exception):
    """Why a value cannot be written as source. The text follows the value's name."""


def definition(function: FunctionType) -> Definition:
    """The function's syntax tree. Raises `Unwritable` unless its source compiles to the code that runs."""
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    if not text:
        raise Unwritable(f"was defined in {code.co_filename}, of which Python keeps no source")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user saw them when the code was first compiled
        try:
            tree = ast.parse(text)
        except (SyntaxError, ValueError):
            tree = ast.Module([], [])
        for statement in tree.body:
            for node in _candidates(statement, code):
                # A script is compiled whole and a cell by statements, which can change the bytecode.
                if any(_compiles_to(code, node, body) for body in (tree.body, [statement])):
                    return node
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


def _candidates(statement: ast.stmt, code: CodeType) -> Iterator[Definition]:
    """The definitions in `statement` that have the name and the first line of `code`."""
    for node in ast.walk(statement):
        if isinstance(node, Definition) and getattr(node, "name", "<lambda>") == code.co_name:
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            if first == code.co_firstlineno:
                yield node


def _compiles_to(code: CodeType, node: Definition, body: list[ast.stmt]) -> bool:
    """Whether `node`, compiled as a part of `body`, gives `code`."""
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
        return False
    finally:
        vars(node).update(original_fields)
    return any(other.co_firstlineno == line and _essence(other) == _essence(code) for other in codes(module))


def _essence(code: CodeType) -> tuple[object, ...]:
    """What the code does, without its places in the file, in a form that can be compared."""
    constants = [_comparable(constant) for constant in code.co_consts]
    return code.co_name, code.co_code, code.co_names, code.co_varnames, code.co_freevars, constants


def _comparable(constant: object) -> object:
    """Constants are compared as text, since 1 equals 1.0 and NaN equals nothing."""
    if isinstance(constant, CodeType):
        return _essence(constant)
    if type(constant) is frozenset:
        return sorted(map(repr, constant))
    return repr(constant)
