"""Small files in the binary formats, and a short way to read any."""

import io
import struct
import zipfile

import numpy as np

from zoma_node.data.datafile import DataFile
from zoma_node.data.options import TableOptions


def read_table(path, label_column=None, has_header=None):
    """A whole file by itself. `label_column` matters only where the format does not mark the labels."""
    file = DataFile(path, TableOptions(has_header, label_column=label_column, has_labels=True))
    file.check_features()
    if not file.columns:
        return file.table(None)
    label = file.columns.selection.label
    if label is None:
        label = file.columns.likeliest(file.columns.candidates())
    return file.table(label)


def read_rows(path, has_header=None):
    return DataFile(path, TableOptions(has_header)).matrix()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def npz(save=np.savez, **arrays):
    buffer = io.BytesIO()
    save(buffer, **arrays)
    return buffer.getvalue()


def npy_claiming(shape):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return buffer.getvalue() + bytes(16)


def zipped(name, content, method=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def idx(array, shape=None):
    shape = shape or array.shape
    return struct.pack(f">3sB{len(shape)}I", b"\0\0\x08", len(shape), *shape) + array.astype("u1").tobytes()


def image_set():
    """Training images and labels, then test images and labels."""
    rng = np.random.default_rng(0)
    return [
        rng.integers(0, 256, (5, 28, 28)),
        rng.integers(0, 10, 5),
        rng.integers(0, 256, (3, 28, 28)),
        rng.integers(0, 10, 3),
    ]
