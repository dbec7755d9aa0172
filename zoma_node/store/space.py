"""Whether a run will fit on the disk, before it starts."""

import contextlib
import shutil
from pathlib import Path
from typing import NamedTuple

from zoma_node.errors import NoSpace


class Need(NamedTuple):
    """The bytes that a run will write."""

    least: int  # for checkpoints and results
    records: int  # if the run takes all its rounds


def check_space(folder: Path, need: Need) -> list[str]:
    """Raises NoSpace if the checkpoints and results cannot fit. Returns a warning if the records may not."""
    try:
        nearest_existing = next(path for path in (folder, *folder.parents) if path.exists())
        free = shutil.disk_usage(nearest_existing).free
    except OSError:
        return []
    total = need.least + need.records
    if free >= total:
        return []
    free += _bytes_in_arrays(folder)  # a resumed run has written a part of what it needs already
    if free < need.least:
        raise NoSpace(
            f"{folder}: the run needs {size_text(need.least)} for checkpoints and results, and this disk has "
            f"{size_text(free)} for it. Free some space, or choose an --out on another disk."
        )
    if free < total:
        return [
            f"with its records, the run may need {size_text(total)}, and the disk of {folder} has "
            f"{size_text(free)} for it. Raise record_every, or free some space."
        ]
    return []


def size_text(count: float) -> str:
    """Writes a number of bytes with three digits, as in `1.25 MB`."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:  # more would be rounded to four digits
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def _bytes_in_arrays(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*.np[yz]"):
        with contextlib.suppress(OSError):
            total += path.stat().st_size
    return total
