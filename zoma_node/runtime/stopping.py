"""How a node's main thread is made to stop, though it may be deep in the objective."""

import atexit
import os
import signal
import threading
import time
from collections.abc import Callable

from zoma_node import signals
from zoma_node.errors import Interrupted

_STUCK_SECONDS, _LAST_SECONDS = 3.0, 10


class Recalled(BaseException):
    """The run has failed elsewhere while this node was computing."""


class Stopper:
    def __init__(self, give_up: Callable[[], None]) -> None:
        """It takes the signals for the rest of the process. `give_up` speaks for a thread that is stuck."""
        self.ending = threading.Event()
        """Once this is set, the node is left to end in order."""
        self._give_up = give_up
        self._recalled_at: float | None = None
        self._raised: type[BaseException] | None = None
        for number in (*signals.STOPS, signal.SIGUSR1):
            signals.handle(number, self._signalled)
        # Registered before the user's functions, so called after them, when open files are written out.
        atexit.register(signal.signal, signal.SIGTERM, signal.SIG_IGN)

    def recall(self) -> None:
        """From another thread, again and again, once the run has failed."""
        if self._recalled_at is None:
            self._recalled_at = time.monotonic()
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)
        elif time.monotonic() - self._recalled_at > _STUCK_SECONDS:
            self._give_up()
            os._exit(1)  # compiled code does not return for a signal

    def heed(self) -> None:
        """An objective with a bare `except` may have swallowed what a signal raised."""
        if self._raised:
            raise self._raised

    def _signalled(self, number: int, frame: object) -> None:
        if number == signal.SIGUSR1 and self._recalled_at is None:
            return  # from outside, such as a scheduler's notice
        if not self.ending.is_set():
            self.ending.set()
            self._raised = Recalled if number == signal.SIGUSR1 else Interrupted
            raise self._raised
        if number != signal.SIGUSR1:
            signal.alarm(_LAST_SECONDS)  # the user's own clean-up may hang
