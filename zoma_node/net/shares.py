"""The shares that cross one link.

A share is one message with which nodes pool sums and maxima during the rounds. Unlike a round's message, it
goes to a single neighbour. Shares are numbered apart from those messages. See rule 5 in `protocol.py`.
"""

from zoma_node.net.messages import HEADER_BYTES, Frame, Status, share_header


class Shares:
    """This node's end of the link, in one epoch.

    The two ends take turns. So each keeps only the last share that it sent, and holds at most one that it
    has received. Where a method takes a `serial`, that is the number of this node's newest status.
    """

    def __init__(self, epoch: int) -> None:
        self.received = 0
        self.is_awaited = False
        """Whether the node has asked for a share that had not arrived."""
        self._epoch = epoch
        self._sent = 0
        self._last_sent = b""
        self._sent_at_serial = 0
        self._arrived: Frame | None = None

    def pack(self, payload: bytes, serial: int) -> bytes:
        """Return the payload as our next share, and keep that in case it is lost."""
        self._last_sent = share_header(self._epoch, self._sent) + payload
        self._sent_at_serial = serial
        self._sent += 1
        return self._last_sent

    def accept(self, packet: Frame) -> bool:
        """Hold the packet if it is the neighbour's next share and there is room. Returns whether it was."""
        if self._arrived is not None or packet[:HEADER_BYTES] != share_header(self._epoch, self.received):
            return False
        self._arrived = packet[HEADER_BYTES:]
        self.received += 1
        return True

    def take(self) -> Frame | None:
        """Hand over the payload of the share that has arrived, if one has."""
        payload = self._arrived
        self._arrived = None
        self.is_awaited = payload is None
        return payload

    def resend_if_lost(self, status: Status, serial: int) -> bytes | None:
        """Return our last share for resending, if the neighbour's status proves that it was lost.

        Links keep order. So it was lost if the neighbour lacks it, but has heard a status that we sent later.
        """
        if status.shares >= self._sent or status.echo <= self._sent_at_serial:
            return None
        self._sent_at_serial = serial
        return self._last_sent
