"""Hearing how a process is about to end, without changing what the user's code meets in its own children."""

import contextlib
import ctypes
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any

from zoma_node.errors import Interrupted, RunError

Handler = Callable[[int, FrameType | None], None]

STOPS = (signal.SIGINT, signal.SIGTERM)
EXITED = (
    "the problem's code ended the process early, as C's exit() or Fortran's STOP does. "
    "Have it return a value or raise an error instead."
)
stop_asked = threading.Event()
"""Set in a node that has had one of the `STOPS`, and is completing its rounds."""
_installed: dict[int, set[Handler]] = {}  # by signal, all handlers that `handle` has set


def interrupt(number: int, frame: FrameType | None) -> None:
    raise Interrupted


def handle(number: int, handler: Handler) -> Any:
    """As `signal.signal`, but a forked child gets Python's default, on which pools rely to end workers."""
    _watch_forks()
    _installed.setdefault(number, set()).add(handler)
    return signal.signal(number, handler)


@contextlib.contextmanager
def handled(numbers: Iterable[int], handler: Handler) -> Iterator[None]:
    """Use `handler` in the block. Only the main thread gets signals, so in any other this does nothing."""
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: handle(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def undisturbed() -> contextlib.AbstractContextManager[None]:
    """Ignore the `STOPS` in the block, so that Ctrl-C leaves no nodes running or results half written."""
    return handled(STOPS, lambda *_: None)


class Hurry:
    """Notes whether the user presses Ctrl-C again during an orderly stop, which may then be cut short."""

    def __init__(self) -> None:
        self.is_asked = False

    def listening(self) -> contextlib.AbstractContextManager[None]:
        """In the block, SIGINT only sets `is_asked`. SIGTERM is ignored, since many programs send two."""
        return handled(STOPS, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT:
            self.is_asked = True


@contextlib.contextmanager
def exit_caught(report: Callable[[], object]) -> Iterator[None]:
    """If compiled code calls C's `exit` in the block, `report` runs, and the status is that of a failure."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "gnu_get_libc_version"):  # others cannot withdraw a handler, or exit from one
        yield
        return

    pid = os.getpid()  # a forked child inherits the handler, and must not report
    is_in_block = True

    def at_exit(_: object) -> None:
        if is_in_block and os.getpid() == pid:
            try:
                report()
            finally:
                libc.exit(RunError.exit_status)

    handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(at_exit)
    libc["__cxa_atexit"](handler, None, handler)
    try:
        yield
    finally:
        is_in_block = False
        libc["__cxa_finalize"](handler)  # calls the handler, and forgets it


@functools.cache
def _watch_forks() -> None:
    """Signals wait while a process forks. One that met our handler in the new child would be lost."""
    masks = threading.local()

    def block() -> None:
        masks.before = signal.pthread_sigmask(signal.SIG_BLOCK, _installed)

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, masks.before)

    def reset() -> None:
        for number, handlers in _installed.items():
            if any(signal.getsignal(number) is handler for handler in handlers):
                default = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
                signal.signal(number, default)
        unblock()

    os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=reset)
