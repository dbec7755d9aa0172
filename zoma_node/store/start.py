"""The stored model that `start_from` names.

A small compressed file can hold a huge array, and need not be faulty for that: zeros compress very well. So
the model is loaded whole only once its shapes are known to be the problem's, and otherwise a piece at a time.
"""

import contextlib
import hashlib
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from zoma_node import limits
from zoma_node.errors import InputError
from zoma_node.files.arrays import ArrayFile, open_arrays
from zoma_node.method.arrays import HostArray

_WHAT_TO_NAME = "Name a run directory, or a file written by numpy.savez(file, x=..., y=...)."


def model_file(path: str) -> Path:
    return Path(path, "model.npz") if Path(path).is_dir() else Path(path)


def read_start(path: str, dim_x: int, dim_y: int) -> tuple[HostArray, HostArray]:
    """Returns x and y, which must be finite and have these sizes."""
    with _opened(path) as file:
        _check_sizes(path, file, dim_x, dim_y)
        vectors = {name: file.array(name).ravel() for name in _vector_names(file)}
        for name, vector in vectors.items():
            _check_finite(path, name, vector, 0)
    return vectors["x"], vectors.get("y", np.zeros(0))


def start_bytes(path: str) -> bytes:
    """Returns an NPZ file of x and y alone, to send to other hosts. A run's file has every node's too."""
    packed = io.BytesIO()
    with _opened(path) as file:
        is_compressed = sum(file.header(name).nbytes for name in _vector_names(file)) > file.stored_bytes
        compression = zipfile.ZIP_DEFLATED if is_compressed else zipfile.ZIP_STORED
        with zipfile.ZipFile(packed, "w", compression) as archive:
            for name in _vector_names(file):
                header = file.header(name)
                fields = {"descr": header.dtype.str, "fortran_order": False, "shape": (header.size,)}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, fields)
                    member.writelines(piece.tobytes() for piece in _finite_pieces(path, file, name))
    return packed.getvalue()


def start_digest(path: str) -> str:
    """Returns a digest of the numbers alone, which is the same for the file and for its `start_bytes`."""
    with _opened(path) as file:
        digest = hashlib.sha256(f"{file.header('x').size} ".encode())
        for name in _vector_names(file):
            for piece in _finite_pieces(path, file, name):
                digest.update(piece.astype("<f8").data)
    return digest.hexdigest()[:16]


@contextlib.contextmanager
def _opened(path: str) -> Iterator[ArrayFile]:
    """Yields the model's file, once it is known to have an x, and x and any y to be real vectors."""
    damaged = _error(path, f"is damaged, or no NPZ file of numbers. {_WHAT_TO_NAME}")
    try:
        if Path(path).is_dir() and not model_file(path).exists():
            raise InputError(
                f"{path}: holds no model.npz. If it is a run, wait for it to end, or "
                "bring its results together with `zoma collect`. Otherwise name a run directory."
            )
        with open_arrays(model_file(path), damaged) as file:
            _check_headers(path, file)
            yield file
    except InputError as error:
        raise InputError(f"start_from: {error}") from None


def _vector_names(file: ArrayFile) -> list[str]:
    return [name for name in ("x", "y") if name in file.names]


def _check_headers(path: str, file: ArrayFile) -> None:
    if "x" not in file.names:
        raise _error(path, f"has no array named x. {_WHAT_TO_NAME}")
    for name in _vector_names(file):
        header = file.header(name)
        if len(header.shape) > 1 or header.dtype.kind not in "fiu":
            actual = f"{header.dtype.name} of shape {header.shape}"
            raise _error(path, f"{name} should be a vector of real numbers, not {actual}. {_WHAT_TO_NAME}")
        if header.size > limits.DIMENSION:
            raise _error(
                path, f"{name} has {header.size:,} entries, above the limit of {limits.DIMENSION:,}."
            )


def _check_sizes(path: str, file: ArrayFile, dim_x: int, dim_y: int) -> None:
    for name, wanted in (("x", dim_x), ("y", dim_y)):
        size = file.header(name).size if name in file.names else 0
        if size != wanted:
            has = f"has {name} of {size:,}" if size else f"has no {name}"
            raise _error(
                path,
                f"{has}, but this problem's {name} has {wanted:,} entries. "
                "Start from a model of the same problem, with the same features and settings.",
            )


def _finite_pieces(path: str, file: ArrayFile, name: str) -> Iterator[HostArray]:
    done = 0
    for piece in file.pieces(name):
        _check_finite(path, name, piece, done)
        done += len(piece)
        yield piece


def _check_finite(path: str, name: str, entries: HostArray, offset: int) -> None:
    """The entries are those of the vector `name` from index `offset` on."""
    is_finite = np.isfinite(entries)
    if not is_finite.all():
        index = int(is_finite.argmin())
        culprit = f"{name}[{offset + index}] is {entries[index]}"
        raise _error(path, f"{culprit}. Start from a finite model, not from a run that diverged.")


def _error(path: str, text: str) -> InputError:
    return InputError(f"{model_file(path)}: {text}")
