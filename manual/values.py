"""What a key accepts and what its default is, in the words of someone who writes a YAML file."""

import inspect
import json
import re
from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from manual.markdown import alternatives
from zoma_node.files.schema import Section

Anchors = Mapping[type[Section], str]
"""For each model, the anchor of the part of the page that lists its keys."""

_TYPES: dict[object, str] = {
    bool: "`true` or `false`",
    int: "integer",
    float: "number",
    str: "text",
    Any: "see the meaning",
}

# A validator may take other forms than the type that it returns. These are those, by the validator's name.
_FORMS = {
    "_as_columns": "a column, or a list of them",
    "_data": "path or name",
    "_lines": "text, or a list of lines",
    "_or_file": "number, list of numbers, or path of an NPY file",
    "_seed": "integer or `random`",
    "_seeds": "count, list or range",
    "absolute_path": "path",
    "code_reference": "`FILE:NAME`",
    "device_name": "`auto`, `cpu`, `cuda`, `cuda:N` or `mps`",
    "parse_bandwidth": "rate with a unit",
    "parse_duration": "time with a unit",
    "parse_memory": "size with a unit",
    "split_words": "text, or a list of words",
}
_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def accepted(annotation: object, anchors: Anchors) -> str:
    """The values of that type. None is left out, since an empty value only means the default."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        return _annotated(arguments[0], arguments[1:], anchors)
    if origin is Literal:
        return alternatives([f"`{choice}`" for choice in arguments])
    if origin in (Union, UnionType):
        options = [accepted(option, anchors) for option in arguments if option is not NoneType]
        return (", or " if len(options) > 2 else " or ").join(options)
    if origin in (tuple, list):
        return f"list of {_plural(accepted(arguments[0], anchors))}"
    if origin is dict:
        return "mapping"
    if isinstance(annotation, type) and issubclass(annotation, Section):
        if annotation not in anchors:
            raise LookupError(f"{annotation.__name__} has no table in the reference. Add it to keys.PARTS.")
        return f"[mapping](#{anchors[annotation]})"
    return _TYPES[annotation]


def default(field: FieldInfo) -> str:
    """It is empty if the key is simply not set. The key's docstring then says what happens."""
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, (), {}) or isinstance(value, Section):
        return ""
    if isinstance(value, float):
        return f"`{value:g}`"
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _plural(values: str) -> str:
    """With its first word in the plural, as in `numbers > 0`."""
    return "items" if values == _TYPES[Any] else re.sub(r"\w+", r"\g<0>s", values, count=1)


def _annotated(base: object, notes: tuple[object, ...], anchors: Anchors) -> str:
    """The values of a type with pydantic's validators and bounds."""
    for note in notes:
        validator = getattr(note, "func", None)
        if validator is None:
            continue
        if validator.__name__ in _FORMS:
            return _FORMS[validator.__name__]
        if validator.__qualname__.startswith("_built_in_or_own."):
            built_in = inspect.getclosurevars(validator).nonlocals["choices"]
            return alternatives([f"`{choice}`" for choice in (*built_in, "FILE:NAME")])
    return " ".join([accepted(base, anchors), _bounds(notes)]).strip()


def _bounds(notes: tuple[object, ...]) -> str:
    """Such as `≥ 0, < 1`."""
    constraints = [each for note in notes if isinstance(note, FieldInfo) for each in note.metadata]
    bounds = []
    for name, sign in _SIGNS.items():
        limits = [getattr(constraint, name) for constraint in constraints if hasattr(constraint, name)]
        if limits:  # of several, the last is the narrowest
            bounds.append(f"{sign}&nbsp;{limits[-1]:,}")
    return ", ".join(bounds)
