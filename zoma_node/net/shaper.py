"""An emulated slow link: frames are held at the sender until they would have arrived."""

import math
import random
from collections import deque
from typing import NamedTuple

from zoma_node.net.messages import LARGEST_PIECE, Frame
from zoma_node.net.meter import estimated_wire_bytes
from zoma_node.topology import Link, Topology

_BITS_PER_BYTE = 8
_PIECES_PER_SECOND = 4  # at least, on the slowest link, so that it never looks silent
_SMALLEST_PIECE = 1024  # bytes. Below this, headers would take too large a part.
_FLOAT64_BYTES = 8  # A piece is a multiple of this, so that it holds whole numbers of any type.


class _Held(NamedTuple):
    due_at: float
    frame: Frame


class Shaper:
    """One direction of a link that has a bandwidth in bits per second, a latency and a jitter."""

    def __init__(self, link: Link, encrypted: bool) -> None:
        self._link = link
        self._encrypted = encrypted
        self._held: deque[_Held] = deque()
        self._busy_until = 0.0  # when the last bit of the held frames will have left
        self._random = random.Random()

    def hold(self, frame: Frame, now: float) -> None:
        """Queue a frame behind those that are held."""
        link = self._link
        self._busy_until = max(self._busy_until, now)
        if link.bandwidth:
            wire_bytes = estimated_wire_bytes(len(frame), frames=1, encrypted=self._encrypted)
            self._busy_until += _BITS_PER_BYTE * wire_bytes / link.bandwidth
        delay = max(0.0, link.latency + self._random.uniform(-link.jitter, link.jitter))
        self._held.append(_Held(self._busy_until + delay, frame))

    @property
    def next_due(self) -> float:
        return self._held[0].due_at if self._held else math.inf

    def release(self, now: float) -> list[Frame]:
        """Return the frames that are due. They keep their order, as on TCP, so one can delay the next."""
        due = []
        while self.next_due <= now:
            due.append(self._held.popleft().frame)
        return due


def piece_bytes(topology: Topology) -> int:
    """Return the most payload to put in one frame, which is less where a link is emulated to be slow."""
    links = [topology.link(i, j) for i, j in topology.edges]
    bandwidths = [link.bandwidth for link in links if link.bandwidth]
    if not bandwidths:
        return LARGEST_PIECE
    size = int(min(bandwidths) / _BITS_PER_BYTE / _PIECES_PER_SECOND)
    size -= size % _FLOAT64_BYTES
    return min(LARGEST_PIECE, max(_SMALLEST_PIECE, size))
