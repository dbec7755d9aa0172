"""NPY and NPZ files of plain arrays. Nothing in them is unpickled, and no header is believed unchecked."""

import contextlib
import io
import math
import os
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from zoma_node import limits
from zoma_node.errors import InputError, shortage
from zoma_node.files.text import unreadable

NPY_MAGIC = b"\x93NUMPY"
# zipfile expands any other method in one piece, whatever size the member declares.
NUMPY_COMPRESSIONS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_HEADER_BYTES = 10_000  # NumPy's own limit, which it checks only after it has read that much
_MOST_AXES = 32  # as in NumPy 1
_PIECE_BYTES = 1 << 20


class Header(NamedTuple):
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype[np.generic]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


def read_header(stream: IO[bytes]) -> Header:
    """The header of the array that begins here. Raises ValueError if none does."""
    magic = stream.read(len(NPY_MAGIC) + 2)  # two bytes give the format's version
    if magic.endswith(b"\x01\x00"):
        length = stream.read(2)
        parse = npy.read_array_header_1_0
    else:
        length = stream.read(4)
        parse = npy.read_array_header_2_0
    text = io.BytesIO(length + stream.read(min(int.from_bytes(length, "little"), _HEADER_BYTES)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shape, by_column, dtype = parse(text)
    except Exception as error:  # NumPy lets through whatever Python's own parser raises
        raise ValueError(error) from None
    if not magic.startswith(NPY_MAGIC) or len(shape) > _MOST_AXES:
        raise ValueError("not an array")
    return Header(tuple(map(int, shape)), by_column, dtype)


class ArrayFile:
    """An open file, of which no array has been read yet. An NPY file's array is named x."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.stored_bytes = file.seek(0, os.SEEK_END)
        file.seek(0)
        self._archive = None if file.read(len(NPY_MAGIC)) == NPY_MAGIC else zipfile.ZipFile(file)
        listed = self._archive.infolist() if self._archive else []
        self._members = {member.filename.removesuffix(".npy"): member for member in listed}
        if any(member.compress_type not in NUMPY_COMPRESSIONS for member in listed):
            raise ValueError("not written by NumPy")
        self.names = list(self._members) if self._archive else ["x"]

    def header(self, name: str) -> Header:
        with self._opened(name) as (header, _):
            return header

    def expands_beyond_limit(self, names: Collection[str]) -> bool:
        """Whether these arrays take far more memory than the file takes of the disk."""
        return limits.is_overexpanded(sum(self.header(name).nbytes for name in names), self.stored_bytes)

    def has_right_checksums(self) -> bool:
        return self._archive is not None and self._archive.testzip() is None

    def array(self, name: str) -> NDArray[Any]:
        header = self.header(name)
        entries = np.empty(header.size, header.dtype)
        done = 0
        for piece in self.pieces(name):
            entries[done : done + len(piece)] = piece
            done += len(piece)
        return entries.reshape(header.shape, order="F" if header.by_column else "C")

    def pieces(self, name: str) -> Iterator[NDArray[Any]]:
        """The entries as they are stored, a few at a time."""
        with self._opened(name) as (header, stream):
            if not header.nbytes:
                return
            at_once = max(1, _PIECE_BYTES // header.dtype.itemsize)
            for done in range(0, header.size, at_once):
                count = min(at_once, header.size - done)
                yield np.frombuffer(stream.read(count * header.dtype.itemsize), header.dtype, count)

    @contextlib.contextmanager
    def _opened(self, name: str) -> Iterator[tuple[Header, IO[bytes]]]:
        with contextlib.ExitStack() as stack:
            if self._archive:
                stream = stack.enter_context(self._archive.open(self._members[name]))
                length = self._members[name].file_size
            else:
                stream = self._file
                length = self.stored_bytes
                stream.seek(0)
            header = read_header(stream)
            if header.dtype.hasobject or min(header.shape, default=0) < 0 or header.nbytes > length:
                raise ValueError("the header does not fit the content")
            yield header, stream


@contextlib.contextmanager
def open_arrays(path: Path, damaged: InputError) -> Iterator[ArrayFile]:
    """Any fault in the block that is not explained already becomes `damaged`."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        with file:
            yield ArrayFile(file)
    except InputError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds of error on damaged bytes
        raise shortage(error) or damaged from None


def read_arrays(path: Path, damaged: InputError) -> dict[str, NDArray[Any]]:
    with open_arrays(path, damaged) as file:
        if file.expands_beyond_limit(file.names):
            raise InputError(
                f"{path}: expands to over {limits.EXPANSION} times its size, which is beyond the limit. "
                "If its arrays really are that large, store them without compression."
            )
        return {name: file.array(name) for name in file.names}


def write_arrays(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """As `numpy.savez`, but without its copies. A list of arrays, or of such lists, becomes one array."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in arrays.items():
            parts, outer_shape = _unnested(value)
            first = np.asarray(parts[0])
            header = {"descr": first.dtype.str, "fortran_order": False, "shape": (*outer_shape, *first.shape)}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for part in parts:
                    member.write(np.ravel(np.asarray(part, first.dtype)).view(np.uint8).data)


def _unnested(value: Any) -> tuple[list[Any], list[int]]:
    """The innermost items of nested lists, in order, and the lists' length at each depth."""
    parts = [value]
    lengths = []
    while isinstance(parts[0], list) and parts[0]:
        lengths.append(len(parts[0]))
        parts = [inner for part in parts for inner in part]
    return parts, lengths


def read_vector(path: str) -> NDArray[Any]:
    wrong = InputError(f"{path}: is damaged, or holds no array of real numbers. Write it with numpy.save.")
    arrays = read_arrays(Path(path), wrong)
    if list(arrays) != ["x"] or arrays["x"].dtype.kind not in "fiub":
        raise wrong
    return arrays["x"]
