"""Calling the user's factory: the options that it is given, and a check of the problem that it returns."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from zoma_node.errors import InputError
from zoma_node.files.arrays import read_arrays
from zoma_node.problems.base import Context, Problem
from zoma_node.problems.settings import PythonSettings
from zoma_node.problems.user_code import blamed
from zoma_node.seeding import seeded

# An option from `option_arrays` reaches the factory as a list, just as if it were written in the experiment.
# From this many entries on it stays an array, since a list of Python numbers takes several times the memory.
_LONG_OPTION_ENTRIES = 500_000


def factory_options(settings: PythonSettings) -> dict[str, Any]:
    """A copy of `problem.options`, with the arrays of the file `problem.option_arrays` put in."""
    options = copy.deepcopy(settings.options)
    path = settings.option_arrays
    if not path:
        return options
    unfit = InputError(f"{path}: is damaged, or does not fit problem.options. Write it with numpy.savez.")
    for name, array in read_arrays(Path(path), unfit).items():
        try:
            _set_option(options, name, array if array.size >= _LONG_OPTION_ENTRIES else array.tolist())
        except (AttributeError, IndexError, TypeError, ValueError):
            raise unfit from None
    return options


def _set_option(options: dict[str, Any], name: str, value: object) -> None:
    """Set `options["a"]["b"]` for the name `a/b`. Inside a list, a part of the name is an index."""
    *outer_keys, last_key = name.split("/")
    container: Any = options
    for key in outer_keys:
        container = container[int(key)] if isinstance(container, list) else container.setdefault(key, {})
    if isinstance(container, list):
        container[int(last_key)] = value
    else:
        container[last_key] = value


def call_factory(factory: Callable[[Context], object], reference: str, context: Context) -> Problem:
    """The problem that the factory makes. Messages name the factory by `reference`, as in `game.py:make`."""
    # The global random generators are seeded, so that a model's random weights are the same on every node.
    with blamed(f"the factory {reference}"), seeded(context.seed):
        problem = factory(context)
    if not isinstance(problem, Problem):
        raise InputError(
            f"{reference} returned {type(problem).__name__}. Return an instance of a zoma.Problem subclass."
        )
    problem_class = type(problem)
    if problem_class.values is Problem.values:
        raise InputError(
            f"{reference}: {problem_class.__name__} has no values(self, x, y, samples). Define it."
        )
    if problem.library not in ("numpy", "torch", "any"):
        raise InputError(f"{reference}: the library is {problem.library!r}. Use 'numpy', 'torch' or 'any'.")
    return problem
