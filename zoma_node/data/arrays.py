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
from zoma_node.data.gaps import check_finite
from zoma_node.data.options import TableOptions
from zoma_node.data.selection import Selection, select
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import check_size, damaged, read_up_to
from zoma_node.data.table import Array, Table
from zoma_node.errors import InputError
from zoma_node.files.arrays import NUMPY_COMPRESSIONS, Header, read_header

NPZ_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")

_FEATURES = ("x", "features")
_LABELS = ("y", "labels")
_REMEDY = "Save it with numpy.savez(path, x=features, y=labels)."
_PIECE_VALUES = 1 << 16  # read at once, so that a large array is never held whole
_LISTED_ARRAYS = 10  # in a message
_SHOWN_NAME_LENGTH = 40


def read_npy(path: Path, stream: IO[bytes], options: TableOptions) -> Iterator[Sheet]:
    return _sheets(path, "row", _pieces(path, stream, _header(path, stream)), options)


def read_npz(path: Path, stream: IO[bytes], options: TableOptions) -> Iterator[Sheet | Table]:
    """Yield sheets if the file has one array, and tables if it has features and labels."""
    if not stream.seekable():
        stream = io.BytesIO(read_up_to(stream, limits.DATA_BYTES))
    try:
        with zipfile.ZipFile(stream) as archive, contextlib.ExitStack() as stack:
            members = _members(path, archive)
            check_size(path, sum(member.file_size for member in members), path.stat().st_size)
            arrays = [f"array {_name(member)!r}" for member in members]
            streams = [stack.enter_context(_open(path, archive, member)) for member in members]
            headers = [_header(path, member_stream) for member_stream in streams]
            pieces = _pieces(path, streams[0], headers[0])
            if len(members) == 1:
                yield from _sheets(path, f"{arrays[0]}, row", pieces, options)
                return
            features = _matrices(path, arrays[0], pieces, options)
            feature_header, label_header = headers
            rows = feature_header.shape[0]
            if label_header.size != rows or label_header.shape[0] not in (1, rows):
                raise InputError(
                    f"{path}, {arrays[1]}: has {label_header.size:,} labels for {rows:,} rows. "
                    "Give one for each row."
                )
            as_vector = label_header._replace(shape=(rows,))
            label_pieces = _pieces(path, streams[1], as_vector, _rows_at_once(feature_header))
            if label_header.dtype.kind in "SU":
                labels = _text_labels(f"{path}, {arrays[1]}", label_pieces, label_header.dtype)
            else:
                labels = map(np.ravel, _matrices(path, arrays[1], label_pieces, options))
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
        raise InputError(f"{path}: a ZIP file with no arrays. Unpack it, or save it as CSV or XLSX.")
    if len(members) == 1:
        return members
    features = [member for member in members if _name(member).lower() in _FEATURES]
    labels = [member for member in members if _name(member).lower() in _LABELS]
    if len(features) != 1 or len(labels) != 1:
        names = ", ".join(repr(_name(member)[:_SHOWN_NAME_LENGTH]) for member in members[:_LISTED_ARRAYS])
        raise InputError(
            f"{path}: needs one array named x or features and one named y or labels, "
            f"but has {names}. {_REMEDY}"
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
    rows = header.shape[0]
    row_bytes = header.nbytes // rows
    step = step or _rows_at_once(header)

    def read(count: int, is_last: bool) -> Array:
        wanted = row_bytes * count
        # At the end, asking for one byte more shows whether anything follows the array.
        content = read_up_to(stream, wanted + 1 if is_last else wanted)
        if len(content) != wanted:
            raise damaged(path, f"its header claims {header.nbytes:,} bytes, which is not what follows")
        return np.frombuffer(content, header.dtype)

    # In column-major order no row is complete before the last column.
    whole = read(rows, is_last=True).reshape(header.shape, order="F") if header.by_column else None
    for start in range(0, rows, step):
        count = min(step, rows - start)
        piece = read(count, is_last=start + count == rows) if whole is None else whole[start : start + count]
        yield piece.reshape(count, -1)


def _header(path: Path, stream: IO[bytes]) -> Header:
    try:
        shape, by_column, dtype = read_header(stream)
    except ValueError:
        raise damaged(path, "an array's header cannot be read") from None
    if dtype.kind not in "biufSU":
        content = "pickled Python objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"{path}: holds {content}. Convert the array with astype(float) and save it again.")
    size = math.prod(shape) * dtype.itemsize
    if size == 0:
        raise InputError(f"{path}: holds an empty array. Is it the right file?")
    if size > limits.DATA_BYTES or min(shape, default=1) < 0:
        raise damaged(path, f"its header claims the shape {shape}; the limit is {limits.DATA_BYTES:,} bytes")
    return Header(shape or (1,), by_column, dtype)


def _sheets(path: Path, row_word: str, pieces: Iterable[Array], options: TableOptions) -> Iterator[Sheet]:
    """The pieces as float64. Text and numbers that are not finite are refused."""
    selection = None
    first_row = 1
    for piece in pieces:
        if piece.dtype.kind in "SU":
            raise InputError(f"{path}: holds text. Convert the array with astype(float) and save it again.")
        selection = selection or select(Selection(path, row_word, (), piece.shape[1]), options)
        with np.errstate(all="ignore"):
            numbers = np.ascontiguousarray(piece, np.float64)
        if len(selection.read) < selection.width:
            numbers = np.where(np.isin(np.arange(selection.width), selection.read), numbers, 0.0)
        check_finite(numbers, selection, first_row, options)
        words = {column: _as_words(numbers[:, column]) for column in selection.categories}
        first_row += len(numbers)
        yield Sheet(numbers, selection, words)


def _as_words(codes: Array) -> list[str]:
    """Numbers that stand for categories, as a CSV file would have them."""
    return ["" if math.isnan(code) else str(code).removesuffix(".0") for code in codes.tolist()]


def _matrices(path: Path, array: str, pieces: Iterable[Array], options: TableOptions) -> Iterator[Array]:
    """The pieces of features or labels, of which no column is chosen."""
    every_column = TableOptions(missing=options.missing, missing_values=options.missing_values)
    return (sheet.numbers for sheet in _sheets(path, f"{array}, row", pieces, every_column))


def _text_labels(place: str, pieces: Iterable[Array], dtype: np.dtype[np.generic]) -> Iterator[Array]:
    if dtype.kind == "S":
        codec = "utf-8"
    elif dtype.str.startswith(">"):
        codec = "utf-32-be"
    else:
        codec = "utf-32-le"
    try:
        for piece in pieces:
            words = piece.ravel().view(f"V{dtype.itemsize}").tolist()
            yield np.array([word.decode(codec).rstrip("\0") for word in words])
    except UnicodeError:
        raise InputError(f"{place}: the labels are not UTF-8 text. Save them as numbers or str.") from None
