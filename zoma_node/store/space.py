"""Whether a run will fit on the disk, before it starts."""

import contextlib
import shutil
from pathlib import Path
from typing import NamedTuple

from zoma_node.errors import NoSpace


class Need(NamedTuple):
    """In bytes."""

    least: int  # for checkpoints and results
    records: int  # if the run takes all its rounds


def check_space(folder: Path, need: Need) -> list[str]:
    """What the folder holds already counts as free. Returns a warning if only the records may not fit."""
    try:
        free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    except OSError:
        return []
    for path in folder.rglob("*.np[yz]") if free < sum(need) else ():
        with contextlib.suppress(OSError):
            free += path.stat().st_size
    if free < need.least:
        raise NoSpace(
            f"{folder}: the run needs {size_text(need.least)} for checkpoints and results, and this disk has "
            f"{size_text(free)} for it. Free some space, or choose an --out on another disk."
        )
    return [
        f"with its records, the run may need {size_text(sum(need))}, and the disk of {folder} has "
        f"{size_text(free)} for it. Raise record_every, or free some space."
    ] * (free < sum(need))


def size_text(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
