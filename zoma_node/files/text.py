"""Small text files, however they were saved."""

import codecs
import importlib
import io
import re
from pathlib import Path

from zoma_node.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How compressed files begin. Each group is named for the module that reads them.
PACKED = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh[1-9](1AY&SY|\x17rE8P))|(?P<lzma>\xfd7zXZ\x00)")


def encoding_of(head: bytes) -> str:
    """The codec for a file that begins with `head`. It drops any byte-order mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero byte in an ASCII character.
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def unreadable(path: Path, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file. A path in a file is relative to that file.")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{path}: this is a folder. Name a file in it.")
    return InputError(f"{path}: cannot be read ({error.strerror or error}). Check the path and its rights.")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(content) > limit:
        raise InputError(f"{path}: larger than the limit of {limit:,} bytes. Is it the right file?")
    return content


def read_unpacked(path: Path, limit: int) -> bytes:
    """At most `limit` bytes of content, from a file that may be compressed, whatever its name says."""
    content = read_bytes(path, limit)
    packed = PACKED.match(content)
    if packed:
        try:
            module = importlib.import_module(str(packed.lastgroup))
            content = module.open(io.BytesIO(content)).read(limit + 1)
        except Exception as error:  # each decompressor has error classes of its own
            raise InputError(f"{path}: cannot be decompressed ({error}). Copy it again.") from None
        if len(content) > limit:
            raise InputError(f"{path}: expands beyond the limit of {limit:,} bytes. Is it the right file?")
    return content


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with plain newlines."""
    return decoded(path, read_bytes(path, limit))


def decoded(path: Path, content: bytes) -> str:
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
