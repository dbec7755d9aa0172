"""The public Python interface of ZOMA. Everything that is not named here is internal."""

import importlib.util
from typing import TYPE_CHECKING, Any

from zoma._names import import_launcher as _import_launcher
from zoma_node import __version__
from zoma_node.errors import InputError, RunError, ZomaError
from zoma_node.method.compressor import Compressor
from zoma_node.method.constraints import Ball, Box, Simplex
from zoma_node.method.strategy import Strategy
from zoma_node.problems.base import Context, Problem

if TYPE_CHECKING:
    from zoma._experiment import Experiment, resume
    from zoma._result import Result
    from zoma_node.problems.module import ModuleProblem as ModuleProblem

# ModuleProblem is public too. Listed here, it would make `from zoma import *` need torch.
__all__ = [
    "Ball",
    "Box",
    "Compressor",
    "Context",
    "Experiment",
    "InputError",
    "Problem",
    "Result",
    "RunError",
    "Simplex",
    "Strategy",
    "ZomaError",
    "__version__",
    "resume",
]

# So that a traceback shows the name to catch.
ZomaError.__module__ = InputError.__module__ = RunError.__module__ = __name__

# Nodes import this package through users' code, and need none of these.
_ON_FIRST_USE = {
    "Experiment": "zoma._experiment",
    "resume": "zoma._experiment",
    "Result": "zoma._result",
    "ModuleProblem": "zoma_node.problems.module",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'zoma' has no attribute {name!r}")
    if name == "ModuleProblem":
        from zoma_node.problems.placement import require_torch

        require_torch("zoma.ModuleProblem")
    else:
        _import_launcher()
    return getattr(importlib.import_module(_ON_FIRST_USE[name]), name)


def __dir__() -> list[str]:
    return [*__all__, *["ModuleProblem"] * bool(importlib.util.find_spec("torch"))]
