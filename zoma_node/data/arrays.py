"""NumPy's NPY and NPZ files. Nothing is unpickled, and no header is believed before its content is seen."""

import contextlib
import io
import math
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from zoma_node import limits
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import check_size, damaged, read_up_to
from zoma_node.data.table import Array, Table
from zoma_node.errors import InputError
from zoma_node.files.arrays import NUMPY_COMPRESSIONS, Header, read_header

NPZ_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")

_FEATURES = ("x", "features")
_LABELS = ("y", "labels")
_REMEDY = "Save it with numpy.savez(path, x=features, y=labels)."
_PIECE_VALUES = 1 << 16


def read_npy(path: Path, stream: IO[bytes]) -> Iterator[Sheet]:
    return map(Sheet, _matrices(str(path), _pieces(path, stream, _header(path, stream))))


def read_npz(path: Path, stream: IO[bytes]) -> Iterator[Sheet | Table]:
    if not stream.seekable():
        stream = io.BytesIO(read_up_to(stream, limits.DATA_BYTES))
    try:
        with zipfile.ZipFile(stream) as archive, contextlib.ExitStack() as stack:
            members = _members(path, archive)
            check_size(path, sum(member.file_size for member in members), path.stat().st_size)
            places = [f"{path}, array {_name(member)!r}" for member in members]
            streams = [stack.enter_context(_open(path, archive, member)) for member in members]
            headers = [_header(path, each) for each in streams]
            rows, step = headers[0].shape[0], _rows_at_once(headers[0])
            features = _matrices(places[0], _pieces(path, streams[0], headers[0]))
            if len(members) == 1:
                yield from map(Sheet, features)
                return
            if (size := math.prod(headers[1].shape)) != rows or headers[1].shape[0] not in (1, rows):
                raise InputError(
                    f"{places[1]}: has {size:,} labels for {rows:,} rows. Give one for each row."
                )
            vector = headers[1]._replace(shape=(rows,))
            labels = _labels(places[1], _pieces(path, streams[1], vector, step), vector.dtype)
            yield from (Table(*pair, path) for pair in zip(features, labels, strict=True))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile and its decompressors raise a dozen classes
        raise damaged(path, error) from None


def _name(member: zipfile.ZipInfo) -> str:
    return member.filename.removesuffix(".npy")


def _members(path: Path, archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The only array, or else the features and the labels."""
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(f"{path}: a ZIP file or workbook with no arrays. Unpack it, or save it as CSV.")
    if len(members) == 1:
        return members
    features, labels = ([m for m in members if _name(m).lower() in names] for names in (_FEATURES, _LABELS))
    if len(features) != 1 or len(labels) != 1:
        found = ", ".join(repr(_name(member)[:40]) for member in members[:10])
        raise InputError(
            f"{path}: needs one array named x or features and one named y or labels, "
            f"but has {found}. {_REMEDY}"
        )
    return features + labels


def _open(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.compress_type not in NUMPY_COMPRESSIONS:
        raise InputError(f"{path}: compressed in a way that NumPy does not use. {_REMEDY}")
    return archive.open(member)


def _rows_at_once(header: Header) -> int:
    return max(1, _PIECE_VALUES // math.prod(header.shape[1:]))


def _pieces(path: Path, stream: IO[bytes], header: Header, step: int = 0) -> Iterator[Array]:
    """The array as matrices of `step` rows: a vector is one column, and further axes are flattened."""
    shape, by_column, dtype = header
    rows, step, size = shape[0], step or _rows_at_once(header), math.prod(shape) * dtype.itemsize

    def read(count: int, last: bool) -> Array:
        content = read_up_to(stream, (wanted := size // rows * count) + last)
        if len(content) != wanted:
            raise damaged(path, f"its header claims {size:,} bytes, which is not what follows")
        return np.frombuffer(content, dtype)

    # In column-major order no row is complete before the last column.
    whole = read(rows, True).reshape(shape, order="F") if by_column else None
    for start in range(0, rows, step):
        count = min(step, rows - start)
        piece = read(count, start + count == rows) if whole is None else whole[start : start + count]
        yield piece.reshape(count, -1)


def _header(path: Path, stream: IO[bytes]) -> Header:
    try:
        shape, fortran, dtype = read_header(stream)
    except ValueError:
        raise damaged(path, "an array's header cannot be read") from None
    if dtype.kind not in "biufSU":
        found = "pickled Python objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"{path}: holds {found}. Convert the array with astype(float) and save it again.")
    size = math.prod(shape) * dtype.itemsize
    if size == 0:
        raise InputError(f"{path}: holds an empty array. Is it the right file?")
    if size > limits.DATA_BYTES or min(shape, default=1) < 0:
        raise damaged(path, f"its header claims the shape {shape}; the limit is {limits.DATA_BYTES:,} bytes")
    return Header(shape or (1,), fortran, dtype)


def _matrices(place: str, pieces: Iterable[Array]) -> Iterator[Array]:
    before = 0
    for piece in pieces:
        if piece.dtype.kind in "SU":
            raise InputError(f"{place}: holds text. Convert the array with astype(float) and save it again.")
        with np.errstate(all="ignore"):
            matrix = np.ascontiguousarray(piece, np.float64)
        finite = np.isfinite(matrix)
        if not finite.all():
            row, column = divmod(int(finite.argmin()), matrix.shape[1])
            raise InputError(
                f"{place}, row {before + row + 1}, column {column + 1}: {matrix[row, column]} is not a "
                "finite number. Correct it, or remove the row."
            )
        before += len(matrix)
        yield matrix


def _labels(place: str, pieces: Iterable[Array], dtype: np.dtype[np.generic]) -> Iterator[Array]:
    if dtype.kind not in "SU":
        yield from map(np.ravel, _matrices(place, pieces))
        return
    codec = "utf-8" if dtype.kind == "S" else f"utf-32-{'be' if dtype.str[0] == '>' else 'le'}"
    try:
        for piece in pieces:
            words = piece.ravel().view(f"V{dtype.itemsize}").tolist()
            yield np.array([word.decode(codec).rstrip("\0") for word in words])
    except UnicodeError:
        raise InputError(f"{place}: the labels are not UTF-8 text. Save them as numbers or str.") from None
