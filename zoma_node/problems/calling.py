"""Guards around a call of the user's objective: a time limit, and a second try after a stop signal."""

import math
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable
from types import FrameType

from zoma_node import clock, signals
from zoma_node.errors import ObjectiveError
from zoma_node.method.oracle_log import Caller, Returned
from zoma_node.problems.user_code import users_frames

# This signal is ignored by default and seldom used, while the objective may need SIGALRM itself.
_OVERDUE_SIGNAL = signal.SIGURG
# The deadline is checked often enough that a call overruns by a tenth of its limit or half a second at most.
_CHECKS_PER_TIMEOUT = 10
_LONGEST_CHECK_SECONDS = 0.5


class SecondTry(Caller):
    """Repeats the first call that fails after the node was asked to stop.

    A terminal and Slurm send their stop signal to the objective's child processes too, which makes the
    objective fail through no fault of the sample.
    """

    def __init__(self, inner: Caller) -> None:
        self._inner = inner
        self._has_retried = False

    def call(self, values: int, function: Callable[..., Returned], *arguments: object) -> Returned:
        try:
            return self._inner.call(values, function, *arguments)
        except Exception:
            if self._has_retried or not signals.stop_asked.is_set():
                raise
        self._has_retried = True
        return self._inner.call(values, function, *arguments)


class _Overdue(BaseException):
    """Interrupts a call. It is no `Exception`, so the objective's own `except Exception` lets it through."""


class TimeLimit(Caller):
    """Allows a call so many seconds for each value that it computes. A call inside another has its own limit.

    A signal ends a call that is overdue. It can interrupt Python code and most waits, but only in the main
    thread. A call that it cannot interrupt fails once it has returned.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def call(self, values: int, function: Callable[..., Returned], *arguments: object) -> Returned:
        deadline = clock.now() + values * self._seconds
        in_main_thread = threading.current_thread() is threading.main_thread()
        try:
            if in_main_thread:
                returned = watchdog.run(deadline, self._seconds, function, arguments)
            else:
                returned = function(*arguments)
        except _Overdue as overdue:
            frames = users_frames(traceback.extract_tb(overdue.__traceback__))
            raise timeout_error(self._seconds, values, stack="".join(frames.format()).rstrip()) from None
        if clock.now() > deadline:
            raise timeout_error(self._seconds, values)
        return returned


def timeout_error(seconds: float, values: int, stack: str = "") -> ObjectiveError:
    """For a call that had `seconds` for each of its `values`. `stack` shows where it was interrupted."""
    for_each = f" for each of its {values:,} points" if values > 1 else ""
    where = f" It had got to:\n{stack}" if stack else ""
    return ObjectiveError(
        f"the objective gave no value within {seconds:g} s{for_each}. If it only takes long, "
        f"raise problem.timeout.{where}"
    )


class _Watchdog:
    """Interrupts the main thread when its call passes a deadline.

    A background thread checks the deadline at intervals, and signals the main thread once it has passed.
    The signal's handler raises `_Overdue` there. The thread starts with a call, and ends when a whole
    interval has gone by without one.
    """

    def __init__(self) -> None:
        self._reset()
        os.register_at_fork(after_in_child=self._reset)  # a forked child does not inherit the thread

    def _reset(self) -> None:
        self._deadline = math.inf  # whenever no call is under way
        self._check_seconds = _LONGEST_CHECK_SECONDS
        self._has_thread = False
        self._called_since_check = False
        self._lock = threading.Lock()

    @property
    def overdue_seconds(self) -> float:
        """How far the call under way is past its deadline. It is negative unless a call is overdue."""
        return clock.now() - self._deadline

    def run(
        self,
        deadline: float,
        timeout: float,
        function: Callable[..., Returned],
        arguments: tuple[object, ...],
    ) -> Returned:
        """Return `function(*arguments)`, or raise `_Overdue`. `timeout` only sets how often to check."""
        outer_deadline = self._deadline
        try:
            self._deadline = deadline
            self._ensure_thread(timeout)
            return function(*arguments)
        finally:
            self._deadline = outer_deadline

    def _ensure_thread(self, timeout: float) -> None:
        with self._lock:
            self._called_since_check = True
            self._check_seconds = min(_LONGEST_CHECK_SECONDS, timeout / _CHECKS_PER_TIMEOUT)
            if not self._has_thread:
                signals.handle(_OVERDUE_SIGNAL, self._raise_if_overdue)
                threading.Thread(target=self._check_until_idle, name="timeout", daemon=True).start()
                self._has_thread = True

    def _check_until_idle(self) -> None:
        while True:
            time.sleep(self._check_seconds)
            if self.overdue_seconds > 0:
                signal.pthread_kill(threading.main_thread().ident or 0, _OVERDUE_SIGNAL)
            with self._lock:
                if not self._called_since_check and self._deadline == math.inf:
                    self._has_thread = False
                    return
                self._called_since_check = False

    def _raise_if_overdue(self, number: int, frame: FrameType | None) -> None:
        # An exception in this file's own code could keep `run` from restoring the deadline.
        if self.overdue_seconds > 0 and frame and frame.f_code.co_filename != __file__:
            raise _Overdue


watchdog = _Watchdog()
