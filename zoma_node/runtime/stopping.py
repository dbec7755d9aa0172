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
_CLEAN_UP_SECONDS = 10  # that the process is given to end, after a signal that came while it was ending
_POLL_SECONDS = 0.1  # between two checks of whether a halt can still come about
_MOST_SIGNALS = 64  # in one read


class Recalled(BaseException):
    """The run has failed elsewhere while this node was computing."""


class Stopper:
    def __init__(self, protocol: Protocol, give_up: Callable[[], None]) -> None:
        """It takes the signals for the rest of the process.

        If the main thread is stuck, `give_up` is called to report that, and the process then exits at once.
        """
        self.ending = threading.Event()
        """Once this is set, the node is left to end in order."""
        self._protocol = protocol
        self._give_up = give_up
        self._to_raise: type[BaseException] | None = None
        self._has_raised = False
        self._interrupted_at = 0.0
        self._giving_up = threading.Lock()
        self._pipe_out, self._pipe_in = os.pipe()
        os.set_blocking(self._pipe_in, False)
        signal.set_wakeup_fd(self._pipe_in, warn_on_full_buffer=False)
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
        signals.handle(signal.SIGUSR1, self._raise_in_main)
        for number in signals.STOPS:
            signals.handle(number, self._pass_on)
        # Registered before the user's functions, so called after them, when open files are written out.
        atexit.register(signal.signal, signal.SIGTERM, signal.SIG_IGN)
        threading.Thread(target=self._listen, name="signals", daemon=True).start()

    def recall(self) -> None:
        """Get the main thread out of its work. Another thread keeps calling this once the run has failed."""
        self._interrupt_main(Recalled, RunError.exit_status)

    def raise_if_stopping(self) -> None:
        """Raise again what a signal has raised, since an objective's bare `except` may have swallowed it."""
        if self._has_raised and self._to_raise:
            raise self._to_raise

    def _listen(self) -> None:
        """The thread that hears of the signals."""
        stops = self._await_stops()
        if not self.ending.is_set():
            self._stop(stops)
            self._await_stops()
        signal.alarm(_CLEAN_UP_SECONDS)  # the user's own clean-up may hang

    def _stop(self, stops: list[int]) -> None:
        """Ask for a halt, and interrupt the main thread if none comes. `stops` are the signals so far."""
        self._protocol.is_asked_to_stop = True
        if self._protocol.can_halt:
            log.info("stopping at the next round that all nodes can save. Ctrl-C again stops at once")
        deadline = clock.now() + HALT_SECONDS
        while not self.ending.is_set():
            is_hurried = len(stops) > 1 and signal.SIGINT in stops
            if is_hurried or clock.now() > deadline or not self._protocol.can_halt:
                self._interrupt_main(Interrupted, Interrupted.exit_status)
            stops += self._next_stops(_POLL_SECONDS)

    def _await_stops(self) -> list[int]:
        while True:
            stops = self._next_stops(None)
            if stops:
                return stops

    def _next_stops(self, seconds: float | None) -> list[int]:
        """The stop signals among the next that come, within so many seconds or however late."""
        poller = select.poll()
        poller.register(self._pipe_out, select.POLLIN)
        if not poller.poll(None if seconds is None else 1000 * seconds):
            return []
        return [number for number in os.read(self._pipe_out, _MOST_SIGNALS) if number in signals.STOPS]

    def _interrupt_main(self, error: type[BaseException], exit_status: int) -> None:
        """The first call has the main thread raise `error`. A later one exits, if that has not happened."""
        if self._to_raise is None:
            self._interrupted_at = clock.now()
            self._to_raise = error
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)
        elif clock.now() - self._interrupted_at > _STUCK_SECONDS:
            with self._giving_up:  # several threads may get here
                self._give_up()
                os._exit(exit_status)

    def _pass_on(self, number: int, frame: object) -> None:
        """Python has written the signal to the pipe, unless the user's event loop has put its own there."""
        signals.stop_asked.set()
        if signal.set_wakeup_fd(self._pipe_in, warn_on_full_buffer=False) != self._pipe_in:
            os.write(self._pipe_in, bytes([number]))

    def _raise_in_main(self, number: int, frame: object) -> None:
        # With nothing to raise, the signal came from outside, such as a scheduler's notice.
        if self._to_raise and not self.ending.is_set():
            self.ending.set()
            self._has_raised = True
            raise self._to_raise
