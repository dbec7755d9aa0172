"""The stored model that `start_from` names."""

import hashlib
import io
from pathlib import Path

import numpy as np

from zoma_node.errors import InputError
from zoma_node.files.arrays import read_arrays
from zoma_node.method.arrays import HostArray
from zoma_node.method.pieces import pieces

_ANOTHER = "Name a run directory, or a file written by numpy.savez(file, x=..., y=...)."


def model_file(path: str) -> Path:
    return Path(path, "model.npz") if Path(path).is_dir() else Path(path)


def read_start(path: str, dim_x: int, dim_y: int) -> tuple[HostArray, HostArray]:
    x, y = _read(path)
    for name, vector, size in (("x", x, dim_x), ("y", y, dim_y)):
        if len(vector) != size:
            has = f"has {name} of {len(vector):,}" if len(vector) else f"has no {name}"
            raise _error(
                path,
                f"{has}, but this problem's {name} has {size:,} entries. "
                "Start from a model of the same problem, with the same features and settings.",
            )
    return x, y


def start_bytes(path: str) -> bytes:
    """An NPZ file of x and y alone, since a run's file also has every node's model."""
    x, y = _read(path)
    np.savez(file := io.BytesIO(), x=x, y=y)
    return file.getvalue()


def start_digest(path: str) -> str:
    """Of the numbers, so that it is the same for the file and for `start_bytes` of it."""
    x, y = _read(path)
    digest = hashlib.sha256(f"{len(x)} ".encode())
    for vector in (x, y):
        for piece in pieces(slice(0, len(vector)), 1 << 16):
            digest.update(vector[piece].astype("<f8").data)
    return digest.hexdigest()[:16]


def _read(path: str) -> tuple[HostArray, HostArray]:
    if Path(path).is_dir() and not model_file(path).exists():
        raise InputError(
            f"start_from: {path}: holds no model.npz. If it is a run, wait for it to end, or "
            "bring its results together with `zoma collect`. Otherwise name a run directory."
        )
    damaged = InputError(f"{model_file(path)}: is damaged, or no NPZ file of numbers. {_ANOTHER}")
    try:
        arrays = read_arrays(model_file(path), damaged, ("x", "y"))
    except InputError as error:
        raise InputError(f"start_from: {error}") from None
    if "x" not in arrays:
        raise _error(path, f"has no array named x. {_ANOTHER}")
    return _vector(path, "x", arrays["x"]), _vector(path, "y", arrays.get("y", np.zeros(0)))


def _vector(path: str, name: str, array: HostArray) -> HostArray:
    if array.ndim > 1 or array.dtype.kind not in "fiu":
        found = f"{array.dtype.name} of shape {array.shape}"
        raise _error(path, f"{name} should be a vector of real numbers, not {found}. {_ANOTHER}")
    vector = array.ravel()
    if len(wrong := np.flatnonzero(~np.isfinite(vector))):
        found = f"{name}[{wrong[0]}] is {vector[wrong[0]]}"
        raise _error(path, f"{found}. Start from a finite model, not from a run that diverged.")
    return vector


def _error(path: str, text: str) -> InputError:
    return InputError(f"start_from: {model_file(path)}: {text}")
