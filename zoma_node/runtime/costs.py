"""What a node has cost, over all its restarts: oracle calls, seconds, bytes and memory."""

import os
import re
import resource
import sys
import time
from collections.abc import Mapping
from pathlib import Path

from zoma_node import clock
from zoma_node.net.peers import Peers
from zoma_node.store.models import Cost

Counters = Mapping[str, "Counters | float"]
"""A `Cost` as nested dictionaries."""


class Costs:
    """The meters of this process. The time of the rounds counts as computing, except within an exchange."""

    def __init__(self, earlier: Cost, round_: int) -> None:
        """The node's earlier processes have cost `earlier`, and have reached that round."""
        self.round = round_
        self.oracle_calls = 0
        self.peak_memory = max(earlier.peak_memory, peak_memory())  # too slow to read for every record
        self.peers: Peers | None = None
        self._earlier_counters = earlier.model_dump(exclude_unset=True)
        self._earlier_round_seconds = earlier.seconds.rounds
        self._rounds_run = 0
        self._computing_seconds = 0.0
        self._exchanging_seconds = 0.0
        self._began_at = time.monotonic()
        self._computing_since = 0.0
        self._first_round_at = 0.0  # by a clock that stands still while the process is paused

    def begin_computing(self) -> None:
        """The time since the last exchange went to starting or recovering, and counts as neither."""
        self._computing_since = time.monotonic()

    def begin_rounds(self) -> None:
        self.begin_computing()
        if not self._first_round_at:
            self._first_round_at = clock.now()

    def count_exchange(self, began_at: float) -> None:
        """An exchange has just ended, which began at that time of `time.monotonic`."""
        now = time.monotonic()
        self._computing_seconds += began_at - self._computing_since
        self._exchanging_seconds += now - began_at
        self._computing_since = now

    def count_round(self, done: int) -> None:
        self.round = done
        self._rounds_run += 1

    def seconds_in_rounds(self) -> float:
        """Up to now, and without the node's pauses. This is what `max_seconds` bounds."""
        in_this_process = clock.now() - self._first_round_at if self._first_round_at else 0.0
        return self._earlier_round_seconds + in_this_process

    def total(self) -> Cost:
        waited_for: dict[str, float] = {}
        links: Counters = {}
        last_round_at = 0.0
        if self.peers:
            last_round_at = self.peers.passed_round_at
            names = self.peers.protocol.names
            waited_for = {names[peer]: seconds for peer, seconds in self.peers.waited.items()}
            links = {names[peer]: meter.totals() for peer, meter in self.peers.links.meters.items()}
        waiting = sum(waited_for.values())
        children = os.times()
        in_this_process: Counters = {
            "rounds_run": self._rounds_run,
            "oracle_calls": self.oracle_calls,
            "seconds": {
                "total": time.monotonic() - self._began_at,
                "rounds": max(0.0, last_round_at - self._first_round_at),
                "computing": self._computing_seconds,
                "communicating": max(0.0, self._exchanging_seconds - waiting),
                "waiting": waiting,
                "cpu": time.process_time() + children.children_user + children.children_system,
            },
            "waited_for": waited_for,
            "links": links,
        }
        total = _added(self._earlier_counters, in_this_process)
        return Cost.model_validate(total | {"peak_memory": self.peak_memory})


def _added(first: Counters, second: Counters) -> dict[str, "Counters | float"]:
    """Two trees of counters, summed leaf by leaf. Flags are joined with `or`."""
    total = {**first, **second}
    for key in first.keys() & second.keys():
        one, other = first[key], second[key]
        if isinstance(one, Mapping) and isinstance(other, Mapping):
            total[key] = _added(one, other)
        elif isinstance(one, bool):
            total[key] = one or other
        elif not isinstance(one, Mapping) and not isinstance(other, Mapping):
            total[key] = one + other
    return total


def peak_memory() -> int:
    """Peak resident bytes. On Linux, getrusage would also count the process that started this one."""
    if sys.platform == "linux":
        kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        if kilobytes:
            return int(kilobytes[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
