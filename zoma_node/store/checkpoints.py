"""Checkpoints: all of a node's state before a round, as an NPZ file that holds no pickle."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from zoma_node import log
from zoma_node.errors import RunError, shortage
from zoma_node.files.arrays import ArrayFile, write_arrays
from zoma_node.files.storage import check_format, replacing
from zoma_node.method.arrays import HostArray
from zoma_node.net.recovery import Mark

FORMAT = 1
_FILE_NAME = re.compile(r"round-(\d+)-epoch-(\d+)\.npz")
_HEADING = ("entries", "format", "mark")  # the arrays that describe the file itself


class Checkpoints:
    """A node's checkpoints. Each is named by a `Mark`: its round, and the epoch in which it was saved."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def listed(self) -> list[Mark]:
        """Returns the marks of all files, oldest first, without opening any."""
        matches = (_FILE_NAME.fullmatch(path.name) for path in self._folder.glob("round-*"))
        return sorted(Mark(int(match[1]), int(match[2])) for match in matches if match)

    def intact(self) -> list[Mark]:
        return list(self.readable(()))

    def readable(self, names: Iterable[str]) -> dict[Mark, dict[str, HostArray]]:
        """Returns the checkpoints that are intact, each with its arrays of these names."""
        contents = {mark: self._read(mark, names) for mark in self.listed()}
        return {mark: arrays for mark, arrays in contents.items() if arrays is not None}

    def save(self, mark: Mark, arrays: Mapping[str, Any]) -> None:
        heading = {"entries": len(arrays) + len(_HEADING), "format": FORMAT, "mark": mark}
        with replacing(self._path(mark), durable=True) as file:
            write_arrays(file, {**heading, **arrays})

    def load(self, mark: Mark) -> dict[str, HostArray]:
        arrays = self._read(mark)
        if arrays is None:
            raise RunError(f"{self._path(mark)} was damaged during recovery. Resume to use the one before.")
        return arrays

    def model(self, mark: Mark) -> HostArray | None:
        """Returns x and y as one vector, or None if the checkpoint is damaged."""
        arrays = self._read(mark, ["z"])
        return arrays.get("z") if arrays else None

    def drop(self, marks: Iterable[Mark]) -> None:
        for mark in marks:
            with contextlib.suppress(OSError):
                self._path(mark).unlink()

    def _path(self, mark: Mark) -> Path:
        return self._folder / f"round-{mark.round:09d}-epoch-{mark.epoch}.npz"

    def _read(self, mark: Mark, names: Iterable[str] | None = None) -> dict[str, HostArray] | None:
        """Returns the arrays of these names, or all. If any part of the file is damaged, it returns None."""
        path = self._path(mark)
        try:
            with path.open("rb") as stream:
                file = ArrayFile(stream)
                # ZOMA compresses no checkpoint. Looking at every header also refuses a pickle.
                if file.expands_beyond_limit(file.names) or not file.has_right_checksums():
                    raise ValueError("content")
                wanted = {*_HEADING, *(file.names if names is None else names)}
                arrays = {name: file.array(name) for name in file.names if name in wanted}
            version = int(arrays["format"])
            # A ZIP's directory has no checksum, so only their number shows that no array is lost.
            has_all_arrays = arrays.get("entries", len(file.names)) == len(file.names)
            if version <= FORMAT and not (has_all_arrays and tuple(arrays["mark"]) == mark):
                raise ValueError("content")
        except Exception as error:  # zipfile and NumPy raise a dozen kinds of error on damaged bytes
            lack_of_resources = shortage(error)  # such as memory, which says nothing about the file
            if lack_of_resources:
                raise lack_of_resources from None
            log.warning("%s is damaged or unreadable, and will not be used", path)
            return None
        check_format(path, version, FORMAT)
        return arrays
