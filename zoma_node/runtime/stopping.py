"""How a node is made to stop, though its main thread may be deep in the objective.

Ctrl-C or SIGTERM asks the nodes to halt at a barrier. The node stops at once if they cannot, if they have
not after `HALT_SECONDS`, or at a further signal when one of the two is Ctrl-C. SIGTERM alone never hurries
it, since a scheduler sends that to every process, and their parents pass it on.

Python runs signal handlers only in the main thread, and not while that is in compiled code. So a thread
hears of the signals through a pipe, and decides.
"""

import atexit
import os
import select
import signal
import threading
from collections.abc import Callable

from zoma_node import clock, log, signals
from zoma_node.errors import Interrupted, RunError
from zoma_node.net.protocol import HALT_SECONDS, Protocol

_STUCK_SECONDS = 3.0  # after which the main thread is taken to be in code that does not return for a signal
_CLEAN_UP_SECONDS = 10
_LOOK_SECONDS = 0.1


class Recalled(BaseException):
    """The run has failed elsewhere while this node was computing."""


class Stopper:
    def __init__(self, protocol: Protocol, give_up: Callable[[], None]) -> None:
        """It takes the signals for the rest of the process. `give_up` speaks for a thread that is stuck."""
        self.ending = threading.Event()
        """Once this is set, the node is left to end in order."""
        self._protocol, self._give_up = protocol, give_up
        self._to_raise: type[BaseException] | None = None
        self._has_raised = False
        self._disturbed_at = 0.0
        self._giving_up = threading.Lock()
        self._heard, self._pipe = os.pipe()
        os.set_blocking(self._pipe, False)
        signal.set_wakeup_fd(self._pipe, warn_on_full_buffer=False)
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
        signals.handle(signal.SIGUSR1, self._raise_in_main)
        for number in signals.STOPS:
            signals.handle(number, self._pass_on)
        # Registered before the user's functions, so called after them, when open files are written out.
        atexit.register(signal.signal, signal.SIGTERM, signal.SIG_IGN)
        threading.Thread(target=self._listen, name="signals", daemon=True).start()

    def recall(self) -> None:
        """From another thread, again and again, once the run has failed."""
        self._disturb(Recalled, RunError.exit_status)

    def heed(self) -> None:
        """An objective with a bare `except` may have swallowed what a signal raised."""
        if self._has_raised and self._to_raise:
            raise self._to_raise

    def _listen(self) -> None:
        stops = self._await_stops()
        if not self.ending.is_set():
            self._stop(stops)
            self._await_stops()
        signal.alarm(_CLEAN_UP_SECONDS)  # the user's own clean-up may hang

    def _stop(self, stops: list[int]) -> None:
        self._protocol.is_asked_to_stop = True
        if self._protocol.can_halt:
            log.info("stopping at the next round that all nodes can save. Ctrl-C again stops at once")
        deadline = clock.now() + HALT_SECONDS
        while not self.ending.is_set():
            is_hurried = len(stops) > 1 and signal.SIGINT in stops
            if is_hurried or clock.now() > deadline or not self._protocol.can_halt:
                self._disturb(Interrupted, Interrupted.exit_status)
            stops += self._next_stops(_LOOK_SECONDS)

    def _await_stops(self) -> list[int]:
        while not (stops := self._next_stops(None)):
            pass
        return stops

    def _next_stops(self, seconds: float | None) -> list[int]:
        poller = select.poll()
        poller.register(self._heard, select.POLLIN)
        if not poller.poll(seconds and 1000 * seconds):
            return []
        return [number for number in os.read(self._heard, 64) if number in signals.STOPS]

    def _disturb(self, error: type[BaseException], exit_status: int) -> None:
        if self._to_raise is None:
            self._disturbed_at = clock.now()
            self._to_raise = error
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)
        elif clock.now() - self._disturbed_at > _STUCK_SECONDS:
            with self._giving_up:  # several threads may get here
                self._give_up()
                os._exit(exit_status)

    def _pass_on(self, number: int, frame: object) -> None:
        """Python has written the signal to the pipe, unless the user's event loop has put its own there."""
        signals.stop_asked.set()
        if signal.set_wakeup_fd(self._pipe, warn_on_full_buffer=False) != self._pipe:
            os.write(self._pipe, bytes([number]))

    def _raise_in_main(self, number: int, frame: object) -> None:
        # With nothing to raise, the signal came from outside, such as a scheduler's notice.
        if self._to_raise and not self.ending.is_set():
            self.ending.set()
            self._has_raised = True
            raise self._to_raise
