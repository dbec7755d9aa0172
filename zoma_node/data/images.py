"""A folder of IDX files, as MNIST and Fashion-MNIST come."""

import math
import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from zoma_node import limits
from zoma_node.data.streams import damaged, open_content, read_up_to
from zoma_node.errors import InputError
from zoma_node.files.text import unreadable

IMAGE_SHAPE = (28, 28)
CLASSES = 10
FILE_NAMES = (
    "train-images-idx3-ubyte.gz",
    "train-labels-idx1-ubyte.gz",
    "t10k-images-idx3-ubyte.gz",
    "t10k-labels-idx1-ubyte.gz",
)
# One pattern for each of FILE_NAMES. Its first group is the prefix that names a data set, if there is one.
_SPELLINGS = [
    re.compile(rf"(\w[\w-]*[-_])?({part})[-_.]{kind}([-_.]idx[13]?)?([-_.]ubyte)?(\.(gz|bz2|xz))?", re.I)
    for part in ("train", "t10k|test")
    for kind in ("images", "labels")
]
_UNSIGNED_BYTES = b"\0\0\x08"  # how an IDX file of bytes begins. The fourth byte is the number of axes
_AXIS_BYTES = 4  # the size of each axis follows, as a big-endian integer


@dataclass(frozen=True, eq=False)
class Images:
    """Images are n × 28 × 28, and labels are 0 to 9."""

    train_images: NDArray[np.uint8]
    train_labels: NDArray[np.uint8]
    test_images: NDArray[np.uint8]
    test_labels: NDArray[np.uint8]


def image_files(folder: Path) -> list[Path]:
    """The files of the training images and labels, and then of the test images and labels."""
    try:
        paths = [path for path in folder.iterdir() if path.is_file()]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder}: not a folder. Name the one that holds {FILE_NAMES[0]}.") from None
    except OSError as error:
        raise unreadable(folder, error) from None
    files = []
    for usual, spelling in zip(FILE_NAMES, _SPELLINGS, strict=True):
        matches = {path: spelling.fullmatch(path.name) for path in sorted(paths)}
        prefixes = {path: match[1] for path, match in matches.items() if match}
        if not prefixes:
            raise InputError(f"{folder}: has no {usual}, compressed or plain. Put all four IDX files there.")
        if len(set(prefixes.values())) > 1:
            names = ", ".join(path.name for path in prefixes)
            raise InputError(f"{folder}: holds several data sets ({names}). Keep one in a folder.")
        files.append(next(iter(prefixes)))
    return files


def read_images(folder: Path) -> Images:
    files = image_files(folder)
    return Images(*_labelled(*files[:2]), *_labelled(*files[2:]))


def read_idx(path: Path) -> NDArray[np.uint8]:
    with open_content(path) as stream:
        magic = stream.read(4)
        if magic[:3] != _UNSIGNED_BYTES or magic[3:] not in (b"\x01", b"\x03"):
            raise InputError(f"{path}: not an IDX file of images or labels. Copy or download it again.")
        axes = magic[3]
        sizes = stream.read(_AXIS_BYTES * axes)
        if len(sizes) < _AXIS_BYTES * axes:
            raise damaged(path, "its header is incomplete")
        shape = struct.unpack(f">{axes}I", sizes)
        size = math.prod(shape)
        if not 0 < size <= limits.DATA_BYTES:
            raise damaged(path, f"its header claims {size:,} bytes, not 1 to {limits.DATA_BYTES:,}")
        content = read_up_to(stream, size + 1)
    if len(content) != size:
        raise damaged(path, f"its header claims {size:,} bytes, which is not what follows")
    return np.frombuffer(content, np.uint8).reshape(shape)


def _labelled(image_path: Path, label_path: Path) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    images = read_idx(image_path)
    labels = read_idx(label_path)
    if images.shape[1:] != IMAGE_SHAPE:
        raise InputError(f"{image_path}: has the shape {images.shape}. Use images of 28 x 28 pixels.")
    if labels.shape != images.shape[:1]:
        raise InputError(
            f"{label_path}: has {labels.size:,} labels for the {len(images):,} images of {image_path.name}. "
            "Use files of one data set."
        )
    if labels.max() >= CLASSES:
        raise InputError(
            f"{label_path}: image {labels.argmax() + 1} has the label {labels.max()}. "
            f"Number the classes 0 to {CLASSES - 1}."
        )
    return images, labels
