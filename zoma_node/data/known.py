"""Public data sets by name: found on this machine, or downloaded once to a cache."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from zoma_node.data.datafile import DataFile
from zoma_node.data.images import FILE_NAMES, IMAGE_SHAPE, image_files, read_idx
from zoma_node.data.streams import BLOCK
from zoma_node.errors import InputError, RunError, suggestion
from zoma_node.files.storage import replacing

SILENCE_SECONDS = 30.0
DOWNLOAD_SECONDS = 1800.0
DOWNLOAD_BYTES = 64 << 20
_LOCK_POLL_SECONDS = 0.05

SYSTEM_FOLDER = Path("/usr/share/datasets")
_LIBSVM_SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"
_FASHION_SITE = "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion"
_FASHION_SHAPES = ((60_000, *IMAGE_SHAPE), (60_000,), (10_000, *IMAGE_SHAPE), (10_000,))


@dataclass(frozen=True)
class DataSet:
    site: str
    shapes: Mapping[str, tuple[int, ...]]  # by the file's name on the site
    images: bool = False


KNOWN: Mapping[str, DataSet] = {
    "a9a": DataSet(_LIBSVM_SITE, {"a9a": (32_561, 123)}),
    "ijcnn1": DataSet(_LIBSVM_SITE, {"ijcnn1.bz2": (49_990, 22)}),
    "fashion-mnist": DataSet(_FASHION_SITE, dict(zip(FILE_NAMES, _FASHION_SHAPES, strict=True)), images=True),
}


def fetch(name: str) -> Path:
    """The data set's training file, or its folder of images."""
    if name not in KNOWN:
        raise InputError(f"'{name}' is not a known data set. {suggestion(name, KNOWN)}")
    known = KNOWN[name]
    try:
        local = _local_images(name) if known.images else _local_file(name)
        if local:
            return local
        folder = _cache() / name if known.images else _cache()
        site = (os.environ.get("ZOMA_DATA_MIRROR") or known.site).rstrip("/")
        for file, shape in known.shapes.items():
            if not (folder / file).is_file():
                _obtain(f"{site}/{file}", folder / file, shape)
        return folder if known.images else folder / next(iter(known.shapes))
    except (OSError, RuntimeError, RunError) as error:  # RuntimeError: there is no home folder
        raise InputError(
            f"cannot find or keep the data set {name} ({error}). "
            "Set ZOMA_CACHE to a folder that you can write, or ZOMA_DATA to one that has the data."
        ) from None


def _path_in_environment(variable: str) -> Path | None:
    value = os.environ.get(variable)
    return Path(value).expanduser().absolute() if value else None


def _cache() -> Path:
    chosen = _path_in_environment("ZOMA_CACHE")
    if chosen:
        return chosen
    caches = _path_in_environment("XDG_CACHE_HOME") or Path.home() / ".cache"
    return caches / "zoma"


def _local_file(name: str) -> Path | None:
    folder = _path_in_environment("ZOMA_DATA")
    if not folder:
        return None
    kinds = ("", ".trn", ".txt", ".svm", ".libsvm")
    packings = ("", ".gz", ".bz2", ".xz")
    paths = (folder / f"{name}{kind}{packing}" for kind in kinds for packing in packings)
    return next((path for path in paths if path.is_file()), None)


def _local_images(name: str) -> Path | None:
    data_folder = _path_in_environment("ZOMA_DATA")
    folders = [data_folder / name, data_folder] if data_folder else []
    for folder in [*folders, SYSTEM_FOLDER / name]:
        with contextlib.suppress(InputError):
            image_files(folder)
            return folder
    return None


def _obtain(url: str, target: Path, shape: tuple[int, ...]) -> None:
    """Downloads `target`, unless another process does so first."""
    asked_at = time.time()
    target.parent.mkdir(parents=True, exist_ok=True)
    with _lock(target.with_name(f".{target.name}.lock")) as lock:
        if target.is_file():
            return
        # The lock file holds the last failure, so that those who waited do not each fail in turn.
        earlier_failure = lock.read()
        if earlier_failure and os.fstat(lock.fileno()).st_mtime > asked_at:
            raise _by_hand(url, target, earlier_failure.decode(errors="replace"))
        failure = _download(url, target, shape)
        if failure:
            lock.truncate(0)
            lock.write(failure.encode())
            raise _by_hand(url, target, failure)


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[BinaryIO]:
    """Wait for the lock on `path`, and yield that file. The kernel releases it if its holder dies."""
    deadline = time.monotonic() + DOWNLOAD_SECONDS + 2 * SILENCE_SECONDS
    with path.open("a+b") as file:
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(f"{path}: another process is stuck in this download. End it.") from None
                time.sleep(_LOCK_POLL_SECONDS)
        file.seek(0)
        yield file


def _download(url: str, target: Path, shape: tuple[int, ...]) -> str | None:
    """Puts the file in place if it has the right shape, or else says what went wrong."""
    import http.client

    unchecked = target.with_name(f".{target.name}.unchecked")
    try:
        content = _receive(url)
    except (OSError, ValueError, http.client.HTTPException) as error:
        return str(error) or type(error).__name__
    try:
        with replacing(unchecked, durable=True) as file:
            file.write(content)
        received_shape = _shape_of(unchecked, is_table=len(shape) == 2)
        if received_shape != shape:
            return f"what arrived has the shape {received_shape}, not {shape}"
        unchecked.replace(target)
    except InputError:
        return "what arrived is damaged, or is not the data set"
    finally:
        unchecked.unlink(missing_ok=True)
    return None


def _shape_of(path: Path, is_table: bool) -> tuple[int, ...]:
    if not is_table:
        return read_idx(path).shape
    table = DataFile(path)
    return table.count, table.width


def _receive(url: str) -> bytearray:
    import urllib.request

    deadline = time.monotonic() + DOWNLOAD_SECONDS
    content = bytearray()
    with urllib.request.urlopen(url, timeout=SILENCE_SECONDS) as response:
        while chunk := response.read1(BLOCK):
            content += chunk
            if len(content) > DOWNLOAD_BYTES:
                raise ValueError(f"it is larger than {DOWNLOAD_BYTES:,} bytes")
            if time.monotonic() > deadline:
                raise TimeoutError(f"it took over {DOWNLOAD_SECONDS:g} seconds")
        if getattr(response, "length", None):  # the bytes that the server announced and did not send
            raise ConnectionError("the connection closed early")
    return content


def _by_hand(url: str, target: Path, failure: str) -> InputError:
    return InputError(
        f"cannot download {url} ({failure}). Get the file another way and save it as {target}, "
        "or set ZOMA_DATA to a folder that has it."
    )
