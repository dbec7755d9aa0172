"""Keeping a copy of a folder up to date, by messages that carry only what has changed."""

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
_IDENTITY, _RECORDS = "identity.json", "metrics.jsonl"
_EARLIER = "metrics-before-wipe.jsonl"  # in a copy, the records that its original has lost


def listing(root: Path, folders: Iterable[str]) -> dict[str, Path]:
    """The files in some of `root`'s folders. A process id means nothing on another host, and is left out."""
    return {
        (path := Path(parent, name)).relative_to(root).as_posix(): path
        for folder in folders
        for parent, _, names in os.walk(root / folder, onerror=_unless_absent)
        for name in names
        if name != "pid" and not name.endswith(".partial")
    }


def _unless_absent(error: OSError) -> None:
    """A folder that cannot be read must not look empty, or its copy would be emptied too."""
    if not isinstance(error, FileNotFoundError):
        raise error


def checksums(root: Path, folders: Iterable[str]) -> dict[str, Checksum]:
    found = {}
    for name, path in listing(root, folders).items():
        with path.open("rb") as file:
            found[name] = _checksum(file, path.stat().st_size)
    return found


def pieces(name: str, source: Path | bytes, mode: int | None = None) -> Iterator[Message]:
    """A whole file."""
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        yield from _rest({"file": name, "mode": mode}, file, size)


class Original:
    """The side that is copied. It remembers what the copy holds."""

    def __init__(self, root: Path, folders: Sequence[str], copied: Mapping[str, Sequence[int]]) -> None:
        self._root, self._folders = root, folders
        self._copied = {name: (size, crc) for name, (size, crc) in copied.items()}
        self._seen: dict[str, tuple[int, int, int]] = {}

    def changes(self) -> Iterator[Message]:
        # Where the original has been wiped, the copy is all that is left.
        folders = [folder for folder in self._folders if not self._is_wiped(folder)]
        files = listing(self._root, folders)
        # A new identity warns the copy of what follows.
        for name, path in sorted(files.items(), key=lambda item: item[1].name != _IDENTITY):
            with contextlib.suppress(FileNotFoundError):
                stat = path.stat()
                if self._seen.get(name) != (stamp := (stat.st_ino, stat.st_size, stat.st_mtime_ns)):
                    yield from self._news(name, path)
                    self._seen[name] = stamp
        present = tuple(f"{folder}/" for folder in folders if (self._root / folder / _IDENTITY).exists())
        for name in [name for name in self._copied if name not in files and name.startswith(present)]:
            del self._copied[name]
            self._seen.pop(name, None)
            yield {"file": name, "gone": True}, b""

    def _is_wiped(self, folder: str) -> bool:
        try:
            (self._root / folder / _IDENTITY).stat()
        except FileNotFoundError:
            return f"{folder}/{_IDENTITY}" in self._copied
        return False

    def _news(self, name: str, path: Path) -> Iterator[Message]:
        with path.open("rb") as file:
            size, (length, crc) = os.fstat(file.fileno()).st_size, self._copied.get(name, (-1, 0))
            if not 0 <= length <= size or _checksum(file, length) != (length, crc):
                length, crc = file.seek(0), 0
            elif length == size:
                return
            for header, content in _rest({"file": name}, file, size):
                length, crc = length + len(content), zlib.crc32(content, crc)
                yield header, content
        self._copied[name] = length, crc


def apply(root: Path, header: Mapping[str, Any], content: bytes, within: Sequence[str] | None = None) -> None:
    """Change the copy. A file that is sent whole takes its place only once it is complete."""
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
        if name.name == _RECORDS and not header["at"] and (earlier := path.with_name(_EARLIER)).exists():
            file.write(earlier.read_bytes())
        file.write(content)
        if header["last"] and (name.parent.name == "checkpoints" or name.name == _IDENTITY):
            file.flush()
            os.fsync(file.fileno())  # the original may be removed next
    if header["last"]:
        if name.name == _IDENTITY and _birth(path) not in (None, _birth(target)):
            with contextlib.suppress(FileNotFoundError):
                whole_lines = b"".join(path.with_name(_RECORDS).read_bytes().rpartition(b"\n")[:2])
                path.with_name(_EARLIER).write_bytes(whole_lines)
        target.replace(path)


def _birth(identity: Path) -> object:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return json.loads(identity.read_bytes())["birth"]
    return None


def _outlives_original(path: Path) -> bool:
    """Records and their snapshots do, in the copy of a folder that was wiped."""
    if path.parent.name == "snapshots":
        return path.stem.isdecimal() and path.parent.with_name(_EARLIER).exists()
    return path.name in (_RECORDS, _EARLIER) and path.with_name(_EARLIER).exists()


def _rest(header: dict[str, Any], file: IO[bytes], size: int) -> Iterator[Message]:
    at, last = file.tell(), False
    header = header | {"extends": at > 0}
    while not last:
        content = file.read(min(PIECE, size - at))
        last = not content or at + len(content) == size
        yield header | {"at": at, "last": last}, content
        at += len(content)


def _checksum(file: IO[bytes], most: int) -> Checksum:
    length = crc = 0
    while content := file.read(min(PIECE, most - length)):
        length, crc = length + len(content), zlib.crc32(content, crc)
    return length, crc
