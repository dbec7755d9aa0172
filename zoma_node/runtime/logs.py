"""Where the lines of the `zoma` logger go."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

from zoma_node import log

_MOST_WARNINGS = 20


class Warnings(logging.Handler):
    """Adds each new warning to a list, and tells of it."""

    def __init__(self, found: list[str], tell: Callable[[str], object] = str) -> None:
        super().__init__(logging.WARNING)
        self._found = found
        self._tell = tell

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        is_new_warning = record.levelno == logging.WARNING and text not in self._found
        if is_new_warning and len(self._found) < _MOST_WARNINGS:
            self._found.append(text)
            self._tell(text)


def log_file(path: Path) -> logging.Handler:
    file = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.raiseExceptions = False  # a full disk must not turn every log line into a traceback
    log.setLevel(logging.INFO)
    return file


@contextlib.contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
