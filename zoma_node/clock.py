"""The clock for deadlines. It leaves out the time in which this process was stopped or suspended.

No signal tells of a frozen container or a paused virtual machine. So a thread ticks, and a long gap
between two of its ticks is taken for a pause. Until the thread has looked at a gap, the clock stands still.
"""

import contextlib
import math
import os
import resource
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from zoma_node.threads import usable_cores

_TICK_SECONDS = 0.1
_LEAD_SECONDS = 0.25  # how far the clock runs beyond a tick, and so the most that one pause counts for
_SHORTEST_PAUSE = 1.0  # shorter gaps are common on a crowded host
# A thread that waits for Python's lock wakes every 5 ms to ask for it, or ten times less often on a
# crowded host. A stopped one never wakes. That tells a pause from compiled code which keeps the lock.
_SECONDS_PER_WAKING = 0.05
_USUAL_WAKINGS = 4  # in any tick
_THIS_THREAD = getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)  # only Linux counts by thread


class _Tick(NamedTuple):
    seconds: float
    wakings: int
    processor_seconds: float

    @classmethod
    def take(cls) -> "_Tick":
        return cls(time.monotonic(), resource.getrusage(_THIS_THREAD).ru_nvcsw, time.process_time())

    def pause_since(self, earlier: "_Tick") -> float:
        """The seconds between the two ticks in which the process neither computed nor waited to."""
        gap = self.seconds - earlier.seconds
        if gap < _SHORTEST_PAUSE:
            return 0.0
        waiting = (self.wakings - earlier.wakings - _USUAL_WAKINGS) * _SECONDS_PER_WAKING
        computing = (self.processor_seconds - earlier.processor_seconds) / usable_cores()
        return max(0.0, gap - max(_LEAD_SECONDS, waiting, computing))


# How far the clock may run, and the pauses so far. They change together, so that no reader needs a lock.
_horizon_and_pauses = (math.inf, 0.0)
_is_ticking = threading.Lock()


def now() -> float:
    """Seconds from an arbitrary start. They never go back."""
    horizon, pauses = _horizon_and_pauses
    seconds = time.monotonic()
    # Every round calls this several times, and `min` would about double its cost.
    return (seconds if seconds < horizon else horizon) - pauses


@contextlib.contextmanager
def noticing_pauses() -> Iterator[None]:
    """Outside this block the clock is an ordinary one, and has no thread."""
    if not _is_ticking.acquire(blocking=False):  # an outer block sees to it
        yield
        return
    is_over = threading.Event()
    ticker = threading.Thread(target=_tick_until, args=[is_over], name="clock", daemon=True)
    try:
        ticker.start()
        yield
    finally:
        is_over.set()
        with contextlib.suppress(RuntimeError):  # it may have failed to start, or been left behind by a fork
            ticker.join()
        _run_freely()


def _tick_until(is_over: threading.Event) -> None:
    global _horizon_and_pauses
    earlier = _Tick.take()
    while not is_over.wait(_TICK_SECONDS):
        tick = _Tick.take()
        _, pauses = _horizon_and_pauses
        pauses += tick.pause_since(earlier)
        _horizon_and_pauses = (tick.seconds + _LEAD_SECONDS, pauses)
        earlier = tick


def _run_freely() -> None:
    """Let the clock run with no thread. The pauses so far still count, so that it does not jump."""
    global _horizon_and_pauses, _is_ticking
    _, pauses = _horizon_and_pauses
    _horizon_and_pauses = (math.inf, pauses)
    _is_ticking = threading.Lock()


os.register_at_fork(after_in_child=_run_freely)  # the ticking thread stays behind
