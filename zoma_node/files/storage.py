"""Files that are either whole or absent, whenever the process dies."""

import contextlib
import errno
import fcntl
import os
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from zoma_node.errors import HostError, InputError, ZomaError, shortage

# A reader that only tests a lock holds it for a moment, which must not keep its owner from starting.
_LOCK_TRIES = 10
_LOCK_PAUSE_SECONDS = 0.02


def unwritable(path: Path, error: OSError) -> HostError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return HostError(f"cannot write {path}: the disk is full. Free some space; earlier files are intact.")
    explained = shortage(error)
    if explained:
        return HostError(f"cannot write {path}: {explained}")
    return HostError(f"cannot write {path}: {error.strerror or error}. Check the folder and its rights.")


@contextlib.contextmanager
def writing(path: Path, kind: type[ZomaError] = HostError) -> Iterator[None]:
    """An `OSError` in the block becomes an error of `kind`, which says why `path` cannot be written."""
    try:
        yield
    except OSError as error:
        raise kind(unwritable(path, error)) from None


@contextlib.contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete. `durable` also survives a power cut."""
    partial = path.with_name(f".{path.name}.{os.getpid()}-{threading.get_ident()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
        if durable:
            _sync_folder(path.parent)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError):
            raise unwritable(path, error) from None
        raise


def put(path: str, parts: Iterable[bytes], mode: int, durable: bool = False) -> None:
    """The quickest way to write, for files whose readers skip a torn end. `mode` is O_APPEND or O_TRUNC."""
    content = b"".join(parts)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | mode, 0o666)
        try:
            while content:
                content = content[os.write(descriptor, content) :]
            if durable:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise unwritable(Path(path), error) from None


def write_text(path: Path, text: str, *, durable: bool = False) -> None:
    with replacing(path, durable=durable) as file:
        file.write(text.encode())


@contextlib.contextmanager
def locked(path: Path, folders: Iterable[Path], busy: str) -> Iterator[None]:
    """Make `folders`, and keep other processes from `path`. The kernel frees the lock of a dead one."""
    with writing(path, InputError):
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        flags = os.O_RDONLY if path.is_dir() else os.O_WRONLY | os.O_CREAT
        held = [os.open(path, flags, 0o666)]  # emptied on release, so that a later fork closes nothing

    def release() -> None:
        while held:
            os.close(held.pop())

    os.register_at_fork(after_in_child=release)  # or a worker that outlives us would hold it
    try:
        if not _take_lock(held[0]):
            raise InputError(busy)
        yield
    finally:
        release()


def _take_lock(descriptor: int) -> bool:
    for _ in range(_LOCK_TRIES):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(_LOCK_PAUSE_SECONDS)
            continue
        except OSError:
            pass  # some network file systems have no locks
        return True
    return False


def check_format(path: object, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(f"{path}: has format {version}, and this ZOMA reads up to {newest}. Upgrade ZOMA.")


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
