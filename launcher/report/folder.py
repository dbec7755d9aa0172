"""The folder of a report. A new report replaces an earlier one whole, and touches no other file."""

import contextlib
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

from zoma_node.errors import InputError
from zoma_node.files.storage import replacing, writing
from zoma_node.files.stored import Stored

_LISTING = ".zoma-report.json"
_OUR_NAME = re.compile(r"(figures/)?[\w-]+\.(html|csv|png|pdf)")


class _Listing(Stored):
    files: list[str] = []


def write_folder(path: Path, files: Mapping[str, Callable[[BinaryIO], object]]) -> None:
    """Write the files, given as a function that writes each by its name, and delete an earlier report's."""
    listing = _Listing.read(path / _LISTING) or _Listing()
    earlier = set(filter(_OUR_NAME.fullmatch, listing.files))
    taken = [name for name in files if name not in earlier and os.path.lexists(path / name)]
    if taken:
        raise InputError(
            f"{path / taken[0]} would be overwritten, and no report wrote it. Choose another --out."
        )
    with writing(path, InputError):
        for folder in {(path / name).parent for name in files}:
            folder.mkdir(parents=True, exist_ok=True)
    # Listed first, so that an interrupted report does not stand in the way of the next.
    _Listing(files=sorted({*earlier, *files})).write(path / _LISTING)
    for name, write in files.items():
        with replacing(path / name) as file:
            write(file)
    for name in earlier - files.keys():
        with contextlib.suppress(OSError):
            (path / name).unlink()
    _Listing(files=sorted(files)).write(path / _LISTING)
