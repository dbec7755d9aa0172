"""Files that hold vectors one after another, each in NumPy's NPY format 1.0.

A run may write one in every round, so this caches the headers, which `numpy.save` and `numpy.load` do not.
"""

import functools
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from zoma_node.method.arrays import HostArray

# A header opens with a magic string that ends in the version, and then gives the length of its rest.
_MAGIC_BYTES = 8
_LENGTH_BYTES = 2


def npy_parts(vectors: Iterable[HostArray]) -> list[bytes]:
    """Returns the content of a file of these vectors: for each its header, and then its entries."""
    parts = []
    for vector in vectors:
        parts += [npy_header(vector.dtype.str, len(vector)), vector.tobytes()]
    return parts


@functools.cache
def npy_header(dtype: str, size: int) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": (size,)})
    return header.getvalue()


def read_vector(path: Path | str, index: int) -> HostArray | None:
    """Returns the file's vector with that index, or None if it is missing, cut short or damaged."""
    try:
        with Path(path).open("rb") as file:
            for _ in range(index):
                size, dtype = _read_header(file)
                file.seek(size * dtype.itemsize, os.SEEK_CUR)
            size, dtype = _read_header(file)
            if (
                size * dtype.itemsize > os.fstat(file.fileno()).st_size
            ):  # a damaged size may exceed the memory
                return None
            return np.frombuffer(file.read(size * dtype.itemsize), dtype, size)
    except Exception:  # damaged bytes raise many kinds of error
        return None


def later_vector(end_of_file: bytes) -> HostArray | None:
    """Returns the first vector that begins after the first byte, unless it is cut short or damaged."""
    start = end_of_file.find(np.lib.format.MAGIC_PREFIX, 1)
    if start < 0:
        return None
    try:
        stream = io.BytesIO(end_of_file[start:])
        size, dtype = _read_header(stream)
        return np.frombuffer(stream.read(), dtype, size)
    except Exception:  # damaged bytes raise many kinds of error
        return None


def _read_header(file: BinaryIO) -> tuple[int, np.dtype[np.generic]]:
    """Returns the size and the type of the vector that follows."""
    opening = file.read(_MAGIC_BYTES + _LENGTH_BYTES)
    rest = file.read(int.from_bytes(opening[_MAGIC_BYTES:], "little"))
    return _parse_header(opening + rest)


@functools.lru_cache(maxsize=16)
def _parse_header(header: bytes) -> tuple[int, np.dtype[np.generic]]:
    """A run's snapshots all have the same header, and parsing it takes longer than reading the rest."""
    stream = io.BytesIO(header)
    np.lib.format.read_magic(stream)
    (size,), _, dtype = np.lib.format.read_array_header_1_0(stream)
    return size, dtype
