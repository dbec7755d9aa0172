"""A tuner's state as the named arrays of a checkpoint, and back.

Such a state is a tree of dataclasses. It changes its form as a run goes on, so it is read back by the types
of its fields. Each leaf is stored under its path, such as `tuning.minimizer.best.point`. A field that is None
is left out, and a word from a `Literal` is stored as its index.
"""

import dataclasses
import functools
import typing
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple, TypeVar, cast

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray

Record = TypeVar("Record")


class _Field(NamedTuple):
    name: str
    kind: object  # its type, without None
    is_optional: bool


def leaves(record: object, path: str) -> Iterator[tuple[str, object]]:
    """Numbers, host arrays and arrays on the node's device."""
    for name, kind, _ in _fields(cast(type, type(record))):
        value = getattr(record, name)
        if value is None:
            continue
        if dataclasses.is_dataclass(value):
            yield from leaves(value, f"{path}.{name}")
        elif typing.get_origin(kind) is Literal:
            yield f"{path}.{name}", typing.get_args(kind).index(value)
        else:
            yield f"{path}.{name}", value


def is_stored(path: str, checkpoint: Mapping[str, HostArray]) -> bool:
    return any(name == path or name.startswith(f"{path}.") for name in checkpoint)


def restored(kind: type[Record], path: str, checkpoint: Mapping[str, HostArray], arrays: Arrays) -> Record:
    """A field that the checkpoint lacks gets its default, as one that a later release has added must."""
    values: dict[str, object] = {}
    for field in _fields(cast(type, kind)):
        field_path = f"{path}.{field.name}"
        if is_stored(field_path, checkpoint):
            values[field.name] = _value(field.kind, field_path, checkpoint, arrays)
        elif field.is_optional:
            values[field.name] = None
    return kind(**values)


def _value(kind: object, path: str, checkpoint: Mapping[str, HostArray], arrays: Arrays) -> object:
    if dataclasses.is_dataclass(kind):
        return restored(cast(type, kind), path, checkpoint, arrays)
    array = checkpoint[path]
    if typing.get_origin(kind) is Literal:
        return typing.get_args(kind)[int(array)]
    if kind is Array:
        return arrays.put(array)
    return cast(type, kind)(array.item()) if kind in (bool, int, float) else np.array(array, order="C")


@functools.cache
def _fields(record_class: type) -> list[_Field]:
    fields = []
    for name, hint in typing.get_type_hints(record_class).items():
        options = typing.get_args(hint)
        is_optional = type(None) in options
        fields.append(_Field(name, options[0] if is_optional else hint, is_optional))
    return fields
