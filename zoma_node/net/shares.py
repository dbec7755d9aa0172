"""The shares that cross one link while nodes pool numbers. See rule 5 of the protocol."""

from dataclasses import dataclass

from zoma_node.net import messages
from zoma_node.net.messages import HEADER_BYTES, Frame


@dataclass(slots=True)
class Shares:
    """The two ends take turns, so each keeps only the last that it sent, and holds at most one."""

    epoch: int
    sent: int = 0
    received: int = 0
    awaited: bool = False
    _last: bytes = b""
    _sent_at_serial: int = 0
    _held: Frame | None = None

    def pack(self, payload: bytes, serial: int) -> bytes:
        self._last, self._sent_at_serial = messages.share_header(self.epoch, self.sent) + payload, serial
        self.sent += 1
        return self._last

    def accept(self, packet: Frame) -> bool:
        due = self._held is None and packet[:HEADER_BYTES] == messages.share_header(self.epoch, self.received)
        if due:
            self._held, self.received = packet[HEADER_BYTES:], self.received + 1
        return due

    def take(self) -> Frame | None:
        held, self._held, self.awaited = self._held, None, self._held is None
        return held

    def lost(self, status: messages.Status, serial: int) -> list[bytes]:
        """What to send again: a share that is missing, though a status sent after it has arrived."""
        if status.shares >= self.sent or status.echo <= self._sent_at_serial:
            return []
        self._sent_at_serial = serial
        return [self._last]
