"""Writing a function out as a Python file, so that nodes can run it and nothing is pickled.

Nodes cannot import what a script or a notebook defines, and must not run its top level again. So the
function is written with all that it uses, at the values that these have now.

    script.py       values: literals, arrays, objects
    functions.py    a function, from its source
    classes.py      a class, from its members
    syntax.py       finding a function's source
    magics.py       the source that IPython's magics have run
    importable.py   what nodes can simply import
"""

from zoma._source.classes import write_class
from zoma._source.functions import write_function
from zoma._source.script import Script
from zoma._source.syntax import Unwritable

_SHOWN_STEPS = 8  # of the trail to a value that cannot be written


def write_out(function: object, name: str, arrays_file: str) -> Script:
    """A script that defines `function` as `name`. `Unwritable` says which value stood in the way."""
    script = Script(_define, arrays_file)
    try:
        script.export(function, name)
    except (Unwritable, RecursionError) as error:
        cause = error if isinstance(error, Unwritable) else "is nested too deeply"
        *users, culprit = (f"`{step}`" for step in script.trail[:_SHOWN_STEPS])
        through = f", used by {' → '.join(users)}," if users else ""
        raise Unwritable(f"{culprit}{through} {cause}") from None
    return script


def _define(script: Script, value: object, name: str) -> None:
    if isinstance(value, type):
        write_class(script, value, name)
    else:
        write_function(script, value, name)
