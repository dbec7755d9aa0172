"""Parquet, through pyarrow. Its columns have types, so numbers are taken as they are stored."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from zoma_node.data.gaps import check_finite
from zoma_node.data.options import TableOptions
from zoma_node.data.parser import BATCH_CELLS
from zoma_node.data.selection import Selection, select
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import check_size, damaged
from zoma_node.data.table import Array, check_dense
from zoma_node.data.words import WordReader
from zoma_node.errors import InputError, missing_extra

PARQUET_MAGIC = b"PAR1"
_PANDAS_INDEX = re.compile(r"__index_level_[0-9]+__")


def read_parquet(path: Path, stream: IO[bytes], options: TableOptions) -> Iterator[Sheet]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise missing_extra(f"{path}: reading Parquet", "tables") from None
    try:
        metadata = parquet.read_metadata(stream)
        _check_expansion(path, metadata)
        # As dictionaries, long strings that recur are never copied for each row.
        leaves = [metadata.schema.column(leaf) for leaf in range(metadata.num_columns)]
        strings = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
        yield from _sheets(path, parquet.ParquetFile(stream, read_dictionary=strings), options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pyarrow has classes of its own, beside OSError and ValueError
        raise damaged(path, str(error).partition("\n")[0]) from None


def _check_expansion(path: Path, metadata: Any) -> None:
    """A run of equal values takes a few bytes however long it is, so cells count as well as bytes."""
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    rows = sum(group.num_rows for group in groups)
    size = sum(group.total_byte_size for group in groups)
    check_size(path, max(size, rows * metadata.num_columns), path.stat().st_size)
    check_dense(path, (rows, metadata.num_columns))


def _sheets(path: Path, file: Any, options: TableOptions) -> Iterator[Sheet]:
    names = file.schema_arrow.names
    index = [column for column, name in enumerate(names) if _PANDAS_INDEX.fullmatch(name)]
    selection = select(Selection(path, "row", [name.strip() for name in names], len(names)), options, index)
    word_reader = WordReader(selection, options)
    # pyarrow chooses columns by name, so where names repeat it must read them all.
    are_distinct = len(set(names)) == len(names)
    wanted = [names[column] for column in selection.read] if are_distinct else None
    first_row = 1
    for batch in file.iter_batches(max(1, BATCH_CELLS // len(names)), columns=wanted, use_threads=False):
        rows = range(first_row, first_row + batch.num_rows)
        numbers = np.zeros((len(rows), len(names)))
        words = {}
        for column in selection.read:
            values = batch.column(names[column] if are_distinct else column)
            if _holds_numbers(values.type) and column not in selection.categories:
                numbers[:, column] = _as_numbers(values)
            else:
                cells = _as_text(values, selection, column)
                words[column], numbers[:, column] = word_reader.read(column, cells, rows)
        check_finite(numbers, selection, first_row, options)
        first_row = rows.stop
        yield Sheet(numbers, selection, words, word_reader.text)


def _holds_numbers(kind: Any) -> bool:
    from pyarrow import types

    return any(test(kind) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_null))


def _as_numbers(values: Any) -> Array:
    """The column as float64, with NaN for null. pyarrow's own `to_numpy` would import pandas."""
    from pyarrow import types

    if values.null_count or types.is_decimal(values.type):
        return np.array(values.to_pylist(), np.float64)
    floats = values.cast("float64", safe=False)
    return np.frombuffer(floats.buffers()[1], np.float64)[floats.offset : floats.offset + len(floats)]


def _as_text(values: Any, selection: Selection, column: int) -> list[str]:
    from pyarrow import types

    if types.is_nested(values.type):
        raise InputError(
            f"{selection.path}, {selection.title(column)}: holds lists or records, and a cell must be one "
            "value. List the column in `problem.drop_columns`."
        )
    if types.is_dictionary(values.type):
        indices = values.indices.to_pylist()
        dictionary = values.dictionary
        words = {index: _cell(dictionary[index].as_py()) for index in set(indices) - {None}}
        return [words.get(index, "") for index in indices]
    if types.is_temporal(values.type):
        values = values.cast("string")
    return list(map(_cell, values.to_pylist()))


def _cell(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)
