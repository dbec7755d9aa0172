"""The shares that cross one link.

A share is one message with which nodes pool sums and maxima during the rounds. Unlike a round's message, it
goes to a single neighbour. Shares are numbered apart from those messages. See rule 5 in `protocol.py`.
"""

from collections import deque
from typing import NamedTuple

from zoma_node.method.routes import MOST_HOPS_TO_SPREAD
from zoma_node.net.messages import HEADER_BYTES, LARGEST_FRAME, Frame, Status, share_header

# No node completes a pool before all have begun it, so only the shares of the last two can be under way. On
# one link, a pool has a share for each hop at most, and these hold no more than one frame would.
_MOST_SHARES = 2 * MOST_HOPS_TO_SPREAD
_MOST_BYTES = 2 * LARGEST_FRAME + _MOST_SHARES * HEADER_BYTES


class _Sent(NamedTuple):
    packet: bytes
    serial: int  # at which it last went out


class Shares:
    """This node's end of the link, in one epoch.

    Where a method takes a `serial`, that is the number of this node's newest status.
    """

    def __init__(self, epoch: int) -> None:
        self.received = 0
        self.is_awaited = False
        """Whether the node has asked for a share that had not arrived."""
        self._epoch = epoch
        self._sent = 0
        self._kept: deque[_Sent] = deque()  # the latest that were sent
        self._kept_bytes = 0
        self._arrived: deque[Frame] = deque()

    def pack(self, payload: bytes, serial: int) -> bytes:
        """Return the payload as our next share, and keep that in case it is lost."""
        packet = share_header(self._epoch, self._sent) + payload
        self._sent += 1
        self._kept.append(_Sent(packet, serial))
        self._kept_bytes += len(packet)
        while len(self._kept) > _MOST_SHARES or self._kept_bytes > _MOST_BYTES:
            self._kept_bytes -= len(self._kept.popleft().packet)
        return packet

    def accept(self, packet: Frame) -> bool:
        """Hold the packet if it is the neighbour's next share and there is room. Returns whether it was."""
        if packet[:HEADER_BYTES] != share_header(self._epoch, self.received):
            return False
        if len(self._arrived) == _MOST_SHARES or sum(map(len, self._arrived)) + len(packet) > _MOST_BYTES:
            return False
        self._arrived.append(packet[HEADER_BYTES:])
        self.received += 1
        return True

    def take(self) -> Frame | None:
        """Hand over the payload of the next share, if that has arrived."""
        self.is_awaited = not self._arrived
        return self._arrived.popleft() if self._arrived else None

    def resend_lost(self, status: Status, serial: int) -> list[bytes]:
        """Return the shares from the first that the neighbour lacks, if its status proves that one was lost.

        Links keep order. So it was lost if the neighbour lacks it, but has heard a status that we sent later.
        """
        lacking = self._sent - status.shares
        if not 0 < lacking <= len(self._kept) or status.echo <= self._kept[-lacking].serial:
            return []
        for place in range(-lacking, 0):
            self._kept[place] = self._kept[place]._replace(serial=serial)
        return [self._kept[place].packet for place in range(-lacking, 0)]
