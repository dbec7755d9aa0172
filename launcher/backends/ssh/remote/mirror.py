"""Keeping a copy of a folder up to date, by messages that carry only what has changed.

`Original.changes` makes the messages, and `apply` acts on them. Each carries a piece of a file, and its
header has these keys:

file      the path, relative to the root
at        the piece's offset in the file
last      whether it is the last piece
extends   whether the pieces are appended to the copy's file, rather than replacing it
mode      the permissions, if they are to be set
gone      in place of a piece: the file has been deleted
"""

import contextlib
import io
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

from launcher.backends.ssh.remote.wire import PIECE, Message, Refusal

Checksum = tuple[int, int]  # a length, and the CRC-32 of that many bytes
_IDENTITY = "identity.json"
_RECORDS = "metrics.jsonl"
_RECORDS_BEFORE_WIPE = "metrics-before-wipe.jsonl"  # in a copy, the records that its original has lost


def listing(root: Path, folders: Iterable[str]) -> dict[str, Path]:
    """Return the files in these folders of `root`, by their paths relative to it."""
    files = {}
    for folder in folders:
        for parent, _, names in os.walk(root / folder, onerror=_raise_unless_absent):
            for name in names:
                # A process id means nothing on another host.
                if name != "pid" and not name.endswith(".partial"):
                    path = Path(parent, name)
                    files[path.relative_to(root).as_posix()] = path
    return files


def _raise_unless_absent(error: OSError) -> None:
    """A folder that cannot be read must not look empty, or its copy would be emptied too."""
    if not isinstance(error, FileNotFoundError):
        raise error


def checksums(root: Path, folders: Iterable[str]) -> dict[str, Checksum]:
    by_name = {}
    for name, path in listing(root, folders).items():
        with path.open("rb") as file:
            by_name[name] = _checksum(file, path.stat().st_size)
    return by_name


def pieces(name: str, source: Path | bytes, mode: int | None = None) -> Iterator[Message]:
    """Yield the messages that carry a whole file."""
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        yield from _remaining_pieces({"file": name, "mode": mode}, file, size)


class Original:
    """The side that is copied. It remembers what the copy holds."""

    def __init__(self, root: Path, folders: Sequence[str], copied: Mapping[str, Sequence[int]]) -> None:
        self._root = root
        self._folders = folders
        self._copied = {name: (size, crc) for name, (size, crc) in copied.items()}
        self._stamps: dict[str, tuple[int, int, int]] = {}  # a file whose stamp is unchanged is not read

    def changes(self) -> Iterator[Message]:
        """Yield the messages that bring the copy up to date."""
        # Where the original has been wiped, the copy is all that is left.
        folders = [folder for folder in self._folders if not self._is_wiped(folder)]
        files = listing(self._root, folders)
        # Identities go first: a new one tells the copy to set its records aside before they are replaced.
        for name, path in sorted(files.items(), key=lambda item: item[1].name != _IDENTITY):
            with contextlib.suppress(FileNotFoundError):
                stat = path.stat()
                stamp = (stat.st_ino, stat.st_size, stat.st_mtime_ns)
                if self._stamps.get(name) != stamp:
                    yield from self._changed_pieces(name, path)
                    self._stamps[name] = stamp
        present = tuple(f"{folder}/" for folder in folders if (self._root / folder / _IDENTITY).exists())
        for name in [name for name in self._copied if name not in files and name.startswith(present)]:
            del self._copied[name]
            self._stamps.pop(name, None)
            yield {"file": name, "gone": True}, b""

    def _is_wiped(self, folder: str) -> bool:
        """Whether the folder has lost an identity that it once had."""
        try:
            (self._root / folder / _IDENTITY).stat()
        except FileNotFoundError:
            return f"{folder}/{_IDENTITY}" in self._copied
        return False

    def _changed_pieces(self, name: str, path: Path) -> Iterator[Message]:
        """Yield only the file's new end if the copy holds its beginning, and otherwise all of it."""
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            length, crc = self._copied.get(name, (-1, 0))
            copy_is_prefix = 0 <= length <= size and _checksum(file, length) == (length, crc)
            if not copy_is_prefix:
                file.seek(0)
                length = crc = 0
            elif length == size:
                return
            for header, content in _remaining_pieces({"file": name}, file, size):
                length += len(content)
                crc = zlib.crc32(content, crc)
                yield header, content
        self._copied[name] = length, crc


def apply(root: Path, header: Mapping[str, Any], content: bytes, within: Sequence[str] | None = None) -> None:
    """Change the copy as one message says. Unless `within` is None, only its folders may change.

    A file that is sent whole takes its place only once it is complete.
    """
    name = PurePosixPath(header["file"])
    allowed = within is None or any(PurePosixPath(folder) in name.parents for folder in within)
    if name.is_absolute() or ".." in name.parts or not allowed:
        raise Refusal(f"the file {str(name)!r} lies outside the folders that are being copied.")
    path = root / name
    if header.get("gone"):
        # Until other hosts' folders have caught up, an old checkpoint may be the only one that all share.
        if name.parent.name != "checkpoints" and not _outlives_original(path):
            path.unlink(missing_ok=True)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    target = path if header["extends"] else path.with_name(f".{zlib.crc32(os.fsencode(path.name))}.partial")
    with target.open("ab" if header["at"] else "wb") as file:
        if header.get("mode"):
            target.chmod(header["mode"] & 0o777)
        if name.name == _RECORDS and not header["at"]:
            earlier = path.with_name(_RECORDS_BEFORE_WIPE)
            if earlier.exists():
                file.write(earlier.read_bytes())
        file.write(content)
        if header["last"] and (name.parent.name == "checkpoints" or name.name == _IDENTITY):
            file.flush()
            os.fsync(file.fileno())  # the original may be removed next
    if header["last"]:
        if name.name == _IDENTITY and _folder_id(path) not in (None, _folder_id(target)):
            # The original was wiped and made anew, so the copy's records are the only ones of their rounds.
            with contextlib.suppress(FileNotFoundError):
                whole_lines, newline, _ = path.with_name(_RECORDS).read_bytes().rpartition(b"\n")
                path.with_name(_RECORDS_BEFORE_WIPE).write_bytes(whole_lines + newline)
        target.replace(path)


def _folder_id(identity: Path) -> object:
    """Return the random number that tells a node's folder from any other, if it can be read."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return json.loads(identity.read_bytes())["birth"]
    return None


def _outlives_original(path: Path) -> bool:
    """Whether the copy keeps a file that the original has lost: records and snapshots, after a wipe."""
    if path.parent.name == "snapshots":
        return path.stem.isdecimal() and path.parent.with_name(_RECORDS_BEFORE_WIPE).exists()
    return path.name in (_RECORDS, _RECORDS_BEFORE_WIPE) and path.with_name(_RECORDS_BEFORE_WIPE).exists()


def _remaining_pieces(header: dict[str, Any], file: IO[bytes], size: int) -> Iterator[Message]:
    """Yield the file from its current position up to `size`, in at least one piece."""
    offset = file.tell()
    last = False
    header = header | {"extends": offset > 0}
    while not last:
        content = file.read(min(PIECE, size - offset))
        last = not content or offset + len(content) == size
        yield header | {"at": offset, "last": last}, content
        offset += len(content)


def _checksum(file: IO[bytes], most: int) -> Checksum:
    """Read at most `most` bytes, and return their number and CRC-32."""
    length = crc = 0
    while content := file.read(min(PIECE, most - length)):
        length += len(content)
        crc = zlib.crc32(content, crc)
    return length, crc
