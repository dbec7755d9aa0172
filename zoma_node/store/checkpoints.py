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


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def listed(self) -> list[Mark]:
        matches = (_FILE_NAME.fullmatch(path.name) for path in self._folder.glob("round-*"))
        return sorted(Mark(int(match[1]), int(match[2])) for match in matches if match)

    def intact(self) -> list[Mark]:
        return list(self.readable(()))

    def readable(self, names: Iterable[str]) -> dict[Mark, dict[str, HostArray]]:
        """Those that are intact, with their arrays of these names."""
        return {mark: own for mark in self.listed() if (own := self._read(mark, names)) is not None}

    def save(self, mark: Mark, arrays: Mapping[str, Any]) -> None:
        with replacing(self._path(mark), durable=True) as file:
            write_arrays(file, {"entries": len(arrays) + 3, "format": FORMAT, "mark": mark, **arrays})

    def load(self, mark: Mark) -> dict[str, HostArray]:
        if (arrays := self._read(mark)) is None:
            raise RunError(f"{self._path(mark)} was damaged during recovery. Resume to use the one before.")
        return arrays

    def model(self, mark: Mark) -> HostArray | None:
        return (self._read(mark, ["z"]) or {}).get("z")

    def drop(self, marks: Iterable[Mark]) -> None:
        for mark in marks:
            with contextlib.suppress(OSError):
                self._path(mark).unlink()

    def _path(self, mark: Mark) -> Path:
        return self._folder / f"round-{mark.round:09d}-epoch-{mark.epoch}.npz"

    def _read(self, mark: Mark, names: Iterable[str] | None = None) -> dict[str, HostArray] | None:
        """All is checked, but only the arrays of `names` are loaded."""
        path = self._path(mark)
        try:
            with path.open("rb") as stream:
                file = ArrayFile(stream)
                # ZOMA compresses no checkpoint. Looking at every header also refuses a pickle.
                if file.expands_beyond_limit(file.names) or not file.has_right_checksums():
                    raise ValueError("content")
                wanted = {"entries", "format", "mark", *(file.names if names is None else names)}
                arrays = {name: file.array(name) for name in file.names if name in wanted}
            count = len(file.names)
            version = int(arrays["format"])
            whole = arrays.get("entries", count) == count  # a ZIP's directory has no checksum
            if version <= FORMAT and not (whole and tuple(arrays["mark"]) == mark):
                raise ValueError("content")
        except Exception as error:  # zipfile and NumPy raise a dozen kinds of error on damaged bytes
            if short := shortage(error):
                raise short from None
            log.warning("%s is damaged or unreadable, and will not be used", path)
            return None
        check_format(path, version, FORMAT)
        return arrays
