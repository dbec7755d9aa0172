"""Files that are either whole or absent, whenever the process dies."""

import contextlib
import errno
import json
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from zoma_node.errors import InputError, RunError, shortage
from zoma_node.files.text import unreadable


def unwritable(path: Path, error: OSError) -> RunError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return RunError(f"cannot write {path}: the disk is full. Free some space; earlier files are intact.")
    if short := shortage(error):
        return RunError(f"cannot write {path}: {short}")
    return RunError(f"cannot write {path}: {error.strerror or error}. Check the folder and its rights.")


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


def write_text(path: Path, text: str, *, durable: bool = False) -> None:
    with replacing(path, durable=durable) as file:
        file.write(text.encode())


def write_json(path: Path, content: dict[str, Any], *, durable: bool = False) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n", durable=durable)


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """A JSON file that ZOMA wrote, in a format that this version knows."""
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        version = int(content["format"])
    except OSError as error:
        raise unreadable(path, error) from None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path}: damaged, or not written by ZOMA. Restore it from a copy.") from None
    check_format(path, version, newest_format)
    return content


def check_format(path: Path | str, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(f"{path}: has format {version}, and this ZOMA reads up to {newest}. Upgrade ZOMA.")


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
