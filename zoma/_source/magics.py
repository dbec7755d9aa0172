"""The code that IPython's magics have run, such as the body of a `%%time` cell.

Such a magic compiles its code under a name like `<timed exec>`, which all its uses share, and keeps no source
for it. But IPython keeps the cell around it, as a call that has the code for an argument:

    get_ipython().run_cell_magic('time', '', 'def loss(x, y, sample, node): ...')

Nothing says which cell made a function. So this file only offers candidates, and `syntax.py` takes one that
compiles to the function's own code.
"""

import ast
import contextlib
import linecache
import re
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

_MAGIC_CALL = "get_ipython().run_"  # begins the Python into which IPython turns a magic

ToPython = Callable[[str], str]
"""Turns IPython's own syntax into Python, as is done to a cell before it runs."""


class _Magic(NamedTuple):
    name: str
    line: str  # what follows the name: options, a statement, or both
    body: str = ""  # of a cell magic


def code_of_magics(word: str) -> Iterator[ast.Module]:
    """The code of each magic in this session whose text has `word`. Outside IPython there is none."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    if shell is None:
        return
    # The history lacks the cells that `%run` took from another notebook, and the cache may have been cleared.
    history = getattr(shell.history_manager, "input_hist_parsed", [])
    for cell in dict.fromkeys([*history, *_cached_cells()]):
        if word in cell:
            yield from _code_within(cell, shell.input_transformer_manager.transform_cell)


def _cached_cells() -> Iterator[str]:
    for entry in list(linecache.cache.values()):
        match entry:
            case (_, None, list(lines), _):  # unlike a file, a cell has no time of modification
                yield "".join(lines)


def _code_within(cell: str, to_python: ToPython) -> Iterator[ast.Module]:
    """The code of the cell's magics, and of the magics inside those."""
    for magic in _magics_in(cell):
        for statement in _possible_statements(magic.line):
            # The text may be no Python at all, as in `%%bash`. IPython raises RuntimeError if it is too deep.
            with contextlib.suppress(SyntaxError, ValueError, RuntimeError):
                if magic.name == "timeit":
                    yield _as_timeit_runs(to_python(statement), to_python(magic.body))
                else:
                    code = to_python(f"{statement}\n{magic.body}")
                    yield ast.parse(code)
                    yield from _code_within(code, to_python)


def _magics_in(cell: str) -> Iterator[_Magic]:
    if _MAGIC_CALL not in cell:
        return
    try:
        tree = ast.parse(cell)
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Attribute(attr="run_line_magic" | "run_cell_magic"), arguments):
                texts = [part.value for part in arguments if isinstance(part, ast.Constant)]
                match texts:
                    case [str(name), str(line)]:
                        yield _Magic(name, line)
                    case [str(name), str(line), str(body)]:
                        yield _Magic(name, line, body)


def _possible_statements(line: str) -> list[str]:
    """What the line may hold after its options. Only the magic knows where those end, so any word may."""
    if not line.startswith("-"):
        return [line, ""] if line else [""]
    return [*(line[space.end() :] for space in re.finditer(r"\s+", line)), ""]


def _as_timeit_runs(setup: str, body: str) -> ast.Module:
    """`%%timeit` puts both in a function, so that their variables become those of a closure."""
    module = ast.parse("def inner(): pass")
    inner = module.body[0]
    assert isinstance(inner, ast.FunctionDef)
    inner.body += [*ast.parse(setup).body, *ast.parse(body).body]
    return module
