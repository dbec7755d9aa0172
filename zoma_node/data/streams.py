"""A data file's content, decompressed and decoded as it is read, and never beyond the limits."""

import contextlib
import importlib
import io
import stat
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO, Any

from zoma_node import limits
from zoma_node.errors import InputError
from zoma_node.files.text import PACKED, encoding_of, unreadable

_REPETITIVE = 25  # content whose start compresses by more than this factor may expand beyond the limits

# Small enough that the parsers' temporary arrays stay in the processor's cache.
BLOCK = 128 << 10

Block = tuple[int, str]  # the number of the first line, and the text of whole lines


def check_size(path: Path, size: int, packed: int) -> None:
    """Refuses `size` bytes of content that came from `packed` bytes of file, if that is beyond reason."""
    if size > limits.DATA_BYTES:
        raise InputError(f"{path}: holds more than the limit of {limits.DATA_BYTES:,} bytes. Split it.")
    if limits.is_overexpanded(size, packed):
        raise InputError(
            f"{path}: expands to over {limits.EXPANSION} times its size, which is beyond the limit. "
            "If it really is data, store it without compression."
        )


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: damaged or cut short ({cause}). Copy or download it again.")


def too_large(path: Path) -> InputError:
    return InputError(f"{path}: its rows do not fit in memory. Use fewer rows, or more nodes on more hosts.")


@contextlib.contextmanager
def open_file(path: Path) -> Iterator[io.BufferedReader]:
    """The file as it is stored."""
    try:
        status = path.stat()
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            raise InputError(f"{path}: is a pipe or a device. Save the data to a file.")
        check_size(path, status.st_size, status.st_size)
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise unreadable(path, error) from None
    except MemoryError:
        raise too_large(path) from None


@contextlib.contextmanager
def open_content(path: Path) -> Iterator[io.BufferedReader]:
    """The file's content. Compression is told by the first bytes, whatever the name says."""
    with open_file(path) as file:
        packed = PACKED.match(file.peek())
        codec = packed.lastgroup if packed else None
        if not codec:
            yield file
            return
        try:
            module = importlib.import_module(codec)
        except ImportError:
            raise InputError(f"{path}: this Python has no {codec} module. Decompress the file.") from None

        def from_the_start() -> io.BufferedReader:
            file.seek(0)
            return io.BufferedReader(_Expanding(path, file, module.open(file)), BLOCK)

        content = from_the_start()
        # Parsing is far slower than expanding, so what begins like a bomb is measured first.
        if len(content.peek()) > _REPETITIVE * len(zlib.compress(content.peek(), 1)):
            while content.read(BLOCK):
                pass
            content = from_the_start()
        yield content


def read_up_to(stream: IO[bytes], size: int) -> bytearray:
    """Read at most `size` bytes. Memory is taken only as they arrive, so a false `size` costs nothing."""
    content = bytearray()
    while chunk := stream.read(min(BLOCK, size - len(content))):
        content += chunk
    return content


def text_blocks(path: Path, stream: io.BufferedReader) -> Generator[Block, None, None]:
    """The text in blocks that end with a plain newline. Bytes that do not decode become U+FFFD."""
    line = 1
    with io.TextIOWrapper(stream, encoding_of(stream.peek()), errors="replace") as text:
        while block := text.read(BLOCK):
            if "\0" not in block:
                rest = text.readline(limits.DATA_LINE_BYTES)
                if len(rest) == limits.DATA_LINE_BYTES:
                    line += block.count("\n")
                    raise InputError(
                        f"{path}, line {line}: longer than the limit of {limits.DATA_LINE_BYTES:,} bytes. "
                        "Put each row on its own line."
                    )
                block += rest
            if "\0" in block:
                line += block.count("\n", 0, block.index("\0"))
                raise InputError(
                    f"{path}, line {line}: this is not text. Save the data as CSV, XLSX, Parquet, "
                    "JSON Lines, LIBSVM, NPZ or NPY."
                )
            yield line, block if block.endswith("\n") else block + "\n"
            line += block.count("\n")


class _Expanding(io.RawIOBase):
    """Decompressed content, measured against the part of the file that it came from."""

    def __init__(self, path: Path, file: IO[bytes], content: io.BufferedIOBase) -> None:
        self._path = path
        self._file = file
        self._content = content
        self._size = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._content.readinto(buffer)
        except Exception as error:  # each decompressor has error classes of its own
            raise damaged(self._path, error) from None
        self._size += count
        check_size(self._path, self._size, self._file.tell())
        return count
