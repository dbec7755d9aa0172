"""Stacking a user's rows into tensors, and turning columns of any form into data in memory.

`where` is always what an error message calls the values: "the data", or a dictionary's key.
"""

import contextlib
from collections.abc import Mapping, Sequence
from numbers import Number

import numpy as np
import torch
from torch import Tensor

from zoma_node.errors import InputError
from zoma_node.method.arrays import HostArray, Native
from zoma_node.problems.module_parts.batches import Columns


class RaggedRows(InputError):
    def __init__(self, where: str) -> None:
        super().__init__(
            f"the rows of {where} differ in shape, so they cannot be stacked. Pad them, as a tokenizer does "
            "with padding=True, or give a DataLoader whose collate_fn pads each batch."
        )


def collate(rows: list[Native], where: str) -> Native:
    """The rows as one batch. Dictionaries and tuples are collated field by field, and text stays a list.

    Unlike torch's own collation, this takes a list of numbers for a vector, as tokenizers mean it.
    """
    first = rows[0]
    if isinstance(first, Mapping):
        if any(not isinstance(row, Mapping) or row.keys() != first.keys() for row in rows):
            raise InputError(f"the rows of {where} differ in their keys. Give each the keys {list(first)}.")
        return {key: collate([row[key] for row in rows], repr(key)) for key in first}
    if isinstance(first, tuple):
        if any(not isinstance(row, tuple | list) or len(row) != len(first) for row in rows):
            raise RaggedRows(where)
        return tuple(collate(list(field), where) for field in zip(*rows, strict=True))
    if _is_text_or_none(first):
        if any(isinstance(row, Number) or hasattr(row, "shape") for row in rows):
            raise InputError(f"{where} mixes text or None with numbers. Give all its rows one kind.")
        return rows
    return _stacked(rows, where)


def as_column(values: Native, where: str) -> Tensor | HostArray:
    """The values as a tensor, or as a NumPy array of objects if they are text."""
    with contextlib.suppress(KeyError, RuntimeError, TypeError, ValueError):
        return torch.as_tensor(values).detach()
    if not hasattr(values, "__len__") or isinstance(values, str):
        raise InputError(f"{where} holds one {type(values).__name__}. Give it a row for each sample.")
    rows = list(np.asarray(values) if hasattr(values, "__array__") else values)
    column = collate(rows, where)
    if isinstance(column, dict | tuple):
        raise InputError(f"{where} is a tuple or dict of rows. Give rows as a list, and columns as tensors.")
    return column if isinstance(column, Tensor) else np.fromiter(column, object, len(column))


def from_columns(arguments: Sequence[Native], batch_size: int | None) -> Columns:
    """Data in memory, from a column or a dictionary of columns for each of the loss's arguments."""
    lengths = set()

    def convert(values: Native, where: str) -> Native:
        if isinstance(values, Mapping):
            return {key: convert(entry, repr(key)) for key, entry in values.items()}
        column = as_column(values, where)
        lengths.add(len(column) if column.ndim else 0)
        return column

    columns = [convert(argument, "the data") for argument in arguments]
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"the data tensors have the lengths {sorted(lengths)}. Give each a row a sample.")
    return Columns(columns, lengths.pop(), batch_size)


def _is_text_or_none(row: object) -> bool:
    is_list_of_words = isinstance(row, list) and str in map(type, row)
    return isinstance(row, str | bytes | None) or is_list_of_words


def _stacked(rows: list[Native], where: str) -> Tensor:
    try:
        if isinstance(rows[0], Tensor):
            return torch.stack([torch.as_tensor(row) for row in rows])
        return torch.from_numpy(np.array(rows))
    except (RuntimeError, ValueError):
        raise RaggedRows(where) from None
    except TypeError:
        raise InputError(
            f"{where} holds {type(rows[0]).__name__}. Give tensors, arrays, numbers or text, "
            "or a DataLoader whose collate_fn converts it."
        ) from None
