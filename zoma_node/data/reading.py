"""Reading a data file in whichever format it has."""

import contextlib
import hashlib
import itertools
from collections.abc import Collection, Iterator
from pathlib import Path

from zoma_node.data.arrays import NPZ_MAGIC, read_npy, read_npz
from zoma_node.data.delimited import read_delimited
from zoma_node.data.images import image_files
from zoma_node.data.json_lines import looks_like_json, read_json_lines
from zoma_node.data.libsvm import Lines, looks_like_libsvm
from zoma_node.data.options import TableOptions
from zoma_node.data.parquet import PARQUET_MAGIC, read_parquet
from zoma_node.data.sheet import Sheet
from zoma_node.data.streams import BLOCK, damaged, open_content, open_file, text_blocks
from zoma_node.data.table import Table
from zoma_node.data.workbook import OLD_WORKBOOK_MAGIC, is_workbook, read_workbook
from zoma_node.errors import InputError
from zoma_node.files.arrays import NPY_MAGIC

_LIBSVM_SUFFIXES = (".svm", ".libsvm", ".svmlight")
_CSV_SUFFIXES = (".csv", ".tsv")
_JSON_SUFFIXES = (".jsonl", ".ndjson")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_DIGEST_LENGTH = 16

Piece = Sheet | Table | Lines


def read_blocks(path: Path, options: TableOptions, word_columns: Collection[int] = ()) -> Iterator[Piece]:
    """The rows, some at a time. They come as a `Sheet` unless the format marks the labels.

    `word_columns` are known to hold words, whatever their first rows have.
    """
    suffix = Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2").removesuffix(".xz")).suffix
    with open_content(path) as stream:
        head = stream.peek()
        is_zipped_workbook = suffix in _WORKBOOK_SUFFIXES and head.startswith(NPZ_MAGIC)
        if (is_zipped_workbook or _is_parquet(head)) and not stream.seekable():
            raise InputError(f"{path}: a workbook or Parquet file cannot be read compressed. Decompress it.")
        if head.startswith(NPY_MAGIC):
            yield from read_npy(path, stream, options)
        elif head.startswith(NPZ_MAGIC) and is_workbook(path):
            yield from read_workbook(path, stream, options, word_columns)
        elif is_zipped_workbook:
            raise damaged(path, "it is no whole workbook")
        elif head.startswith(NPZ_MAGIC):
            yield from read_npz(path, stream, options)
        elif _is_parquet(head):
            yield from read_parquet(path, stream, options)
        elif head.startswith(OLD_WORKBOOK_MAGIC):
            raise InputError(
                f"{path}: an XLS workbook, or one with a password. Save it as a plain XLSX or CSV."
            )
        elif suffix in (".npy", ".npz"):
            raise damaged(path, "it does not begin as NumPy's files do")
        else:
            with contextlib.closing(text_blocks(path, stream)) as later_blocks:
                first_line, first_text = next(later_blocks, (1, "\n"))
                blocks = itertools.chain([(first_line, first_text)], later_blocks)
                if suffix in _JSON_SUFFIXES or looks_like_json(first_text):
                    yield from read_json_lines(path, options, word_columns)
                elif _is_libsvm(suffix, first_text):
                    yield from (Lines(path, block) for block in blocks)
                else:
                    yield from read_delimited(path, blocks, options, word_columns)


def needs_tables_extra(path: Path) -> bool:
    """Whether reading the file takes a library that the base install lacks."""
    if not path.is_file():
        return False
    with open_file(path) as file:
        return _is_parquet(file.peek()) or is_workbook(path)


def _is_parquet(head: bytes) -> bool:
    return head.startswith(PARQUET_MAGIC) and b"\0" in head  # a CSV file may begin with the heading PAR1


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
