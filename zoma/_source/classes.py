"""A class is made empty, and then given the members that it has now.

Its source would not do: a notebook does not record where a class was defined.
"""

import abc
import dataclasses
import functools
import inspect
from collections import namedtuple
from types import FunctionType
from typing import Any

from zoma._source.script import Script
from zoma._source.syntax import Unwritable, definition

_MADE_BY_PYTHON = {
    *("__module__", "__dict__", "__weakref__", "__doc__", "__slots__", "__slotnames__", "_abc_impl"),
    *("__firstlineno__", "__static_attributes__", "__orig_bases__", "__parameters__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__"),
    *("__dataclass_fields__", "__dataclass_params__"),
}
_MADE_BY_DATACLASS = {
    *("__init__", "__repr__", "__hash__", "__setattr__", "__delattr__"),
    *("__eq__", "__lt__", "__le__", "__gt__", "__ge__"),
}
_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "hash", "compare", "kw_only")
_DATACLASS_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")


def write_class(script: Script, kind: Any, name: str) -> None:
    """Add the statements that rebuild the class `kind` as `name`."""
    if type(kind) not in (type, abc.ABCMeta):
        raise Unwritable(f"needs {kind.__name__}, a class made by {type(kind).__name__}")
    write = script.expression
    members = dict(vars(kind))
    is_dataclass = "__dataclass_fields__" in members
    if issubclass(kind, tuple) and "_field_defaults" in members:
        maker = write(namedtuple)
        defaults = write(tuple(members["_field_defaults"].values()))
        script.assign(name, f"{maker}({kind.__name__!r}, {members['_fields']}, defaults={defaults})")
        # `namedtuple` makes these members again.
        for key in (*members["_fields"], *vars(namedtuple("Empty", ()))):
            members.pop(key, None)
    else:
        slots = {"__slots__": members["__slots__"]} if "__slots__" in members and not is_dataclass else {}
        metaclass = write(type(kind))
        script.assign(name, f"{metaclass}({kind.__name__!r}, {write(kind.__bases__)}, {write(slots)})")
    script.remember(kind, name)  # its methods may refer to it
    for key, member in members.items():
        if _is_written_by_user(key, member, is_dataclass):
            with script.reached(key):
                script.add(f"{name}.{key} = {_member(script, member)}")
            if isinstance(member, functools.cached_property):
                script.add(f"{name}.{key}.__set_name__({name}, {key!r})")
    if is_dataclass:
        _declare_fields(script, kind, name)


def _is_written_by_user(key: str, member: Any, is_dataclass: bool) -> bool:
    """Only such members are written out. Python and `dataclass` make the others again."""
    if key in _MADE_BY_PYTHON or inspect.ismemberdescriptor(member):
        return False
    function = inspect.unwrap(member)
    file = getattr(getattr(function, "__code__", None), "co_filename", "")
    if is_dataclass and key in _MADE_BY_DATACLASS and file == "<string>":
        return _has_source(function)  # what the user defines under `%%prun` is from "<string>" too
    return file != dataclasses.__file__


def _has_source(function: FunctionType) -> bool:
    try:
        definition(function)
    except Unwritable:
        return False
    return True


def _member(script: Script, member: object) -> str:
    """Source that gives the member. A descriptor is made again from the functions that it wraps."""
    match member:
        case property():
            parts = [member.fget, member.fset, member.fdel]
        case staticmethod() | classmethod():
            parts = [member.__func__]
        case functools.cached_property():
            parts = [member.func]
        case _:
            return script.expression(member)
    return f"{script.expression(type(member))}({', '.join(map(script.expression, parts))})"


def _declare_fields(script: Script, kind: Any, name: str) -> None:
    """Add the statements that make the class `name` a dataclass with the fields of `kind`."""
    if any("InitVar" in str(field.type) for field in kind.__dataclass_fields__.values()):
        raise Unwritable(f"needs {kind.__name__}, a dataclass with an InitVar")
    write = script.expression
    fields = dataclasses.fields(kind)
    script.add(f"{name}.__annotations__ = {dict.fromkeys((field.name for field in fields), 'object')}")
    for field in fields:
        given = {key: getattr(field, key) for key in _FIELD_OPTIONS}
        options = (
            f"{key}={write(value)}" for key, value in given.items() if value is not dataclasses.MISSING
        )
        script.add(f"{name}.{field.name} = {write(dataclasses.field)}({', '.join(options)})")
    options = (f"{key}={getattr(kind.__dataclass_params__, key)}" for key in _DATACLASS_OPTIONS)
    slots = "__slots__" in vars(kind)
    script.assign(name, f"{write(dataclasses.dataclass)}({name}, {', '.join(options)}, slots={slots})")
