"""`tensorboard: true`: a run's history as TensorBoard's event files, with the round as the step."""

import contextlib
import importlib.util
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from launcher.results.models import COUNTERS, Row
from zoma_node.config.settings import Settings
from zoma_node.errors import missing_extra

_EVENTS = "events.out.tfevents.*.zoma"
_TUNED = "tuned."


def check_board(settings: Settings) -> None:
    """Raises InputError if the run asks for event files, and their writer is not installed."""
    if settings.tensorboard and not importlib.util.find_spec("tensorboardX"):
        raise missing_extra("`tensorboard: true`", "tensorboard")


class Board:
    """Writes one event file at a time. It empties those before it, so that no round stands twice."""

    def __init__(self, folder: Path, warn: Callable[[str], None]) -> None:
        self._folder = folder
        self._warn = warn
        self._writer: Any = None
        self._written: list[Row] = []
        self._has_failed = False
        self._began_at = 0.0  # as if the rounds had been run without a break

    @property
    def next_round(self) -> int:
        """The first round that it has yet to get."""
        return self._written[-1].round + 1 if self._written else 0

    def add(self, rows: Sequence[Row]) -> None:
        """A fault costs the run only its event files."""
        is_first = not self._written
        self._written += rows
        if self._has_failed or not rows:
            return
        try:
            if is_first:
                self._began_at = time.time() - rows[-1].seconds
                self._begin_file()
            for row in rows:
                self._write(step=row.round, wall_time=self._began_at + row.seconds, summary=_summary_of(row))
            self._writer.flush()
        except (OSError, ImportError) as error:
            self._has_failed = True
            self._warn(f"{self._folder}: the event files are incomplete: {error}. history.json has all rows.")

    def complete(self, history: Sequence[Row]) -> None:
        """Makes the events those of the whole history. A recovery may have changed rows that it has got."""
        if self._written != list(history[: len(self._written)]):
            self.close()
            self._written = []
        self.add(history[len(self._written) :])

    def close(self) -> None:
        if self._writer is not None:
            with contextlib.suppress(OSError):  # `add` has flushed, and reported any fault
                self._writer.close()
            self._writer = None

    def _begin_file(self) -> None:
        from tensorboardX import RecordWriter  # type: ignore[import-untyped]

        self._folder.mkdir(exist_ok=True)
        for earlier in self._folder.glob(_EVENTS):
            earlier.write_bytes(b"")  # if it were deleted, a TensorBoard that is reading it would not move on
        # TensorBoard reads the files in the order of their names.
        self._writer = RecordWriter(str(self._folder / _EVENTS.replace("*", str(time.time_ns()))))
        self._write(wall_time=self._began_at, file_version="brain.Event:2")
        # This has a TensorBoard that is watching forget what it has read in the earlier files.
        self._write(wall_time=self._began_at, step=0, session_log={"status": "START"})

    def _write(self, **fields: object) -> None:
        from tensorboardX.proto.event_pb2 import Event  # type: ignore[import-untyped]

        self._writer.write(Event(**fields).SerializeToString())


def open_board(
    folder: Path, settings: Settings, warn: Callable[[str], None]
) -> contextlib.AbstractContextManager[Board | None]:
    """Gives None unless the run asks for event files."""
    return contextlib.closing(Board(folder, warn)) if settings.tensorboard else contextlib.nullcontext()


def _summary_of(row: Row) -> dict[str, object]:
    numbers = row.flattened()
    del numbers["round"]
    return {"value": [{"tag": _tag(name), "simple_value": value} for name, value in numbers.items()]}


def _tag(name: str) -> str:
    """TensorBoard groups its charts by what stands before a slash."""
    if name in COUNTERS:
        return f"cost/{name}"
    return f"tuned/{name.removeprefix(_TUNED)}" if name.startswith(_TUNED) else name
