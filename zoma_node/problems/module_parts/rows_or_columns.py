"""Telling what a user means by a list: the data's rows or its columns, and a row's fields or one vector."""

from collections.abc import Mapping
from numbers import Number

import numpy as np

from zoma_node import log
from zoma_node.errors import InputError
from zoma_node.method.arrays import Native
from zoma_node.problems.module_parts.collation import as_column
from zoma_node.problems.module_parts.loss_arguments import Loss, accepts

_MOST_COLUMNS = 8  # in a list that could as well be rows. Few losses take more arguments


def has_fields(row: Native, loss: Loss) -> bool:
    """Whether a row is several arguments of the loss, as (input, label) is, and not one."""
    if not isinstance(row, list | tuple):
        return False
    if not _is_array_of_numbers(row):
        return True
    # Plain numbers may also be one vector. If the loss allows both or neither, a tuple means fields.
    accepts_fields = accepts(loss, len(row))
    if accepts_fields != accepts(loss, 1):
        return accepts_fields
    return isinstance(row, tuple)


def holds_rows(data: list[Native], loss: Loss) -> bool:
    """Whether the list's entries are rows, and not columns.

    What the entries are decides first, then the number of arguments that the loss takes, and then shapes.
    """
    if not data:
        return False
    first = data[0]
    if isinstance(first, Mapping | str) or not hasattr(first, "__len__"):
        return True
    if all(hasattr(entry, "ndim") for entry in data):
        if first.ndim == 0:  # a single number is no column
            return True
        if len({entry.ndim for entry in data}) > 1:  # rows would be alike
            return False
    fits_as_rows = accepts(loss, len(first) if has_fields(first, loss) else 1)
    fits_as_columns = accepts(loss, len(data))
    if fits_as_rows != fits_as_columns:
        return fits_as_rows
    return _has_shapes_of_rows(data)


def _has_shapes_of_rows(data: list[Native]) -> bool:
    """Whether the entries' shapes speak for rows. If they allow both, this guesses, and warns of it."""
    try:
        shapes = {as_column(entry, "the data").shape for entry in data}
    except InputError:  # as for (input, label), which is no column since its entries are not alike
        return True
    too_many_for_columns = len(data) > _MOST_COLUMNS
    if len(shapes) > 1 or len(data) == 1:
        lengths_differ = len({shape[:1] for shape in shapes}) > 1
        return lengths_differ and too_many_for_columns
    entry_length = len(data[0])
    log.warning(
        "ModuleProblem's data is a list of %d entries of length %d, which could be rows or columns. It is "
        "read as %d samples. To be sure, give columns as a tuple, and rows as one tensor or a Dataset.",
        len(data),
        entry_length,
        len(data) if too_many_for_columns else entry_length,
    )
    return too_many_for_columns


def _is_array_of_numbers(row: Native) -> bool:
    """Whether it is nested lists or tuples of numbers, in the shape of an array."""
    if not _holds_only_numbers(row):
        return False
    try:
        np.asarray(row)
    except ValueError:  # the lists differ in length
        return False
    return True


def _holds_only_numbers(item: object) -> bool:
    if isinstance(item, list | tuple):
        return all(map(_holds_only_numbers, item))
    return isinstance(item, Number | np.bool_)
