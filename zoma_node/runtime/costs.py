"""What a node has cost, over all its restarts."""

import os
import re
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from zoma_node import clock
from zoma_node.method.arrays import Arrays
from zoma_node.net.peers import Peers
from zoma_node.store.models import Cost

Received = TypeVar("Received")


class Costs:
    def __init__(self, earlier: Cost, round_: int) -> None:
        self._earlier, self._began = earlier.model_dump(exclude_unset=True), time.monotonic()
        self._computing = self._exchanging = self._since = self._first_round_at = self._last_round_at = 0.0
        self._rounds_run = self.oracle_calls = 0
        self.peak_memory = max(earlier.peak_memory, peak_memory())  # too slow to read for every record
        self.round = round_
        self.peers: Peers | None = None

    def resume(self, rounds: bool = True) -> None:
        self._since = time.monotonic()
        if rounds and not self._first_round_at:
            self._first_round_at = clock.now()

    def count_round(self, done: int) -> None:
        self.round, self._rounds_run, self._last_round_at = done, self._rounds_run + 1, clock.now()

    def seconds_in_rounds(self) -> float:
        """Up to now, and without the node's pauses. This is what `max_seconds` bounds."""
        earlier: float = self._earlier.get("seconds", {}).get("rounds", 0.0)
        return earlier + (clock.now() - self._first_round_at if self._first_round_at else 0.0)

    def timed(self, mix: Callable[..., Received]) -> Callable[..., Received]:
        """The time in `mix` is that of exchanging, and the time between its calls that of computing."""

        def timed_mix(*arguments: Any, **keywords: Any) -> Received:
            self._computing += (began := time.monotonic()) - self._since
            try:
                return mix(*arguments, **keywords)
            finally:
                self._since = time.monotonic()
                self._exchanging += self._since - began

        return timed_mix

    def total(self) -> Cost:
        peers, usage = self.peers, os.times()
        waited = {peers.protocol.names[p]: seconds for p, seconds in peers.waited.items()} if peers else {}
        links = {peers.protocol.names[p]: m.totals() for p, m in peers.links.meters.items()} if peers else {}
        seconds = {
            "total": time.monotonic() - self._began,
            "rounds": max(0.0, self._last_round_at - self._first_round_at),
            "computing": self._computing,
            "communicating": max(0.0, self._exchanging - sum(waited.values())),
            "waiting": sum(waited.values()),
            "cpu": time.process_time() + usage.children_user + usage.children_system,
        }
        now = {"rounds_run": self._rounds_run, "oracle_calls": self.oracle_calls, "seconds": seconds}
        total = _added(self._earlier, now | {"waited_for": waited, "links": links})
        return Cost.model_validate(total | {"peak_memory": self.peak_memory})


def slowed(estimate: Callable[..., Received], slowdown: float, arrays: Arrays) -> Callable[..., Received]:
    """For an emulated device, whose estimates take this many times as long."""

    def slow_estimate(*arguments: Any) -> Received:
        began, state = time.monotonic(), estimate(*arguments)
        arrays.get(arrays.zeros(1))  # an accelerator may still be at work
        time.sleep((slowdown - 1) * (time.monotonic() - began))
        return state

    return slow_estimate


def _added(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Two trees of counters, summed leaf by leaf. Flags are joined with `or`."""
    total = first | second
    for key in first.keys() & second.keys():
        a, b = first[key], second[key]
        total[key] = _added(a, b) if isinstance(a, dict) else (a or b) if isinstance(a, bool) else a + b
    return total


def peak_memory() -> int:
    """Peak resident bytes. On Linux, getrusage would also count the process that started this one."""
    if sys.platform == "linux" and (
        kb := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    ):
        return int(kb[1]) << 10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
