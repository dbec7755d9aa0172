"""Reading a data file in whichever format it has."""

import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from pathlib import Path

from zoma_node.data.arrays import NPZ_MAGIC, read_npy, read_npz
from zoma_node.data.delimited import read_delimited
from zoma_node.data.images import image_files
from zoma_node.data.libsvm import Lines, looks_like_libsvm
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import BLOCK, damaged, open_content, open_file, text_blocks
from zoma_node.data.table import Table
from zoma_node.files.arrays import NPY_MAGIC

_LIBSVM_SUFFIXES = (".svm", ".libsvm", ".svmlight")
_CSV_SUFFIXES = (".csv", ".tsv")
_DIGEST_LENGTH = 16

Piece = Sheet | Table | Lines


def read_blocks(path: Path, has_header: bool | None) -> Iterator[Piece]:
    """The rows, some at a time. They come as a `Sheet` unless the format marks the labels."""
    suffix = Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2").removesuffix(".xz")).suffix
    with open_content(path) as stream:
        head = stream.peek()
        if head.startswith(NPY_MAGIC):
            yield from read_npy(path, stream)
        elif head.startswith(NPZ_MAGIC):
            yield from read_npz(path, stream)
        elif suffix in (".npy", ".npz"):
            raise damaged(path, "it does not begin as NumPy's files do")
        else:
            with contextlib.closing(text_blocks(path, stream)) as later_blocks:
                first_line, first_text = next(later_blocks, (1, "\n"))
                blocks = itertools.chain([(first_line, first_text)], later_blocks)
                if _is_libsvm(suffix, first_text):
                    yield from (Lines(path, block) for block in blocks)
                else:
                    yield from read_delimited(path, blocks, has_header)


def _is_libsvm(suffix: str, first_text: str) -> bool:
    if suffix in _LIBSVM_SUFFIXES:
        return True
    return suffix not in _CSV_SUFFIXES and looks_like_libsvm(first_text)


def digest(path: Path) -> str:
    """A short hash of a file's bytes, or of a folder's four image files. Names do not count."""
    total = hashlib.sha256()
    for part in image_files(path) if path.is_dir() else [path]:
        with open_file(part) as file:
            while chunk := file.read(BLOCK):
                total.update(chunk)
    return total.hexdigest()[:_DIGEST_LENGTH]
