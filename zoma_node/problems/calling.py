"""Ways to call the user's objective: within `problem.timeout`, and once more after a stop has hit it."""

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

_NUDGE = signal.SIGURG  # ignored by default and seldom used, while SIGALRM may be the objective's own
_LOOKS_PER_TIMEOUT = 10
_LONGEST_LOOK = 0.5  # seconds


class SecondTry(Caller):
    """A terminal and Slurm send their signal to the objective's child processes too, and so make it fail.

    That is no fault of the sample. So the first call that fails after a stop was asked for is made again.
    """

    def __init__(self, inner: Caller) -> None:
        self._inner, self._is_spent = inner, False

    def call(self, values: int, function: Callable[..., Returned], *arguments: object) -> Returned:
        try:
            return self._inner.call(values, function, *arguments)
        except Exception:
            if self._is_spent or not signals.stop_asked.is_set():
                raise
        self._is_spent = True
        return self._inner.call(values, function, *arguments)


class _Overdue(BaseException):
    """Not an `Exception`, so that the objective's own `except` lets it through."""


class TimeLimit(Caller):
    """Allows so many seconds for each value. A call inside another has its own limit.

    A signal ends a call that is overdue. That reaches Python code and most waits, and only in the main
    thread. Any other call fails once it has returned.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def call(self, values: int, function: Callable[..., Returned], *arguments: object) -> Returned:
        deadline = clock.now() + values * self._seconds
        is_main = threading.current_thread() is threading.main_thread()
        try:
            returned = (
                watchdog.run(deadline, self._seconds, function, arguments)
                if is_main
                else function(*arguments)
            )
        except _Overdue as overdue:
            frames = users_frames(traceback.extract_tb(overdue.__traceback__))
            raise self._late(values, "".join(frames.format()).rstrip()) from None
        if clock.now() > deadline:
            raise self._late(values, "")
        return returned

    def _late(self, values: int, place: str) -> ObjectiveError:
        for_each = f" for each of its {values:,} points" if values > 1 else ""
        return ObjectiveError(
            f"the objective gave no value within {self._seconds:g} s{for_each}. If it only takes long, "
            "raise problem.timeout." + (f" It had got to:\n{place}" if place else "")
        )


class _Watchdog:
    """The main thread's deadline. A thread looks at it for as long as there are calls."""

    def __init__(self) -> None:
        self._reset()
        os.register_at_fork(after_in_child=self._reset)  # the thread stays behind

    def _reset(self) -> None:
        self._deadline = math.inf
        self._look_seconds = _LONGEST_LOOK
        self._is_watching = False
        self._has_work = False
        self._lock = threading.Lock()

    @property
    def overdue_seconds(self) -> float:
        return clock.now() - self._deadline

    def run(
        self,
        deadline: float,
        timeout: float,
        function: Callable[..., Returned],
        arguments: tuple[object, ...],
    ) -> Returned:
        outer = self._deadline
        try:
            self._deadline = deadline
            self._keep_watching(timeout)
            return function(*arguments)
        finally:
            self._deadline = outer

    def _keep_watching(self, timeout: float) -> None:
        with self._lock:
            self._has_work = True
            self._look_seconds = min(_LONGEST_LOOK, timeout / _LOOKS_PER_TIMEOUT)
            if not self._is_watching:
                signals.handle(_NUDGE, self._raise_if_overdue)
                threading.Thread(target=self._watch, name="timeout", daemon=True).start()
                self._is_watching = True

    def _watch(self) -> None:
        while True:
            time.sleep(self._look_seconds)
            if self.overdue_seconds > 0:
                signal.pthread_kill(threading.main_thread().ident or 0, _NUDGE)
            with self._lock:
                if not self._has_work and self._deadline == math.inf:
                    self._is_watching = False
                    return
                self._has_work = False

    def _raise_if_overdue(self, number: int, frame: FrameType | None) -> None:
        # In the bookkeeping around the call, an exception could leave the deadline set for good.
        if self.overdue_seconds > 0 and frame and frame.f_code.co_filename != __file__:
            raise _Overdue


watchdog = _Watchdog()
