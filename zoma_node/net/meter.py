"""What crossed a link, by the kernel's own count where it keeps one."""

import contextlib
import os
import socket
import struct
import sys
from dataclasses import dataclass
from typing import Any

from zoma_node.net.messages import HEADER_BYTES

CURVE_BYTES = 33  # added to each frame
_ZMTP_BYTES = 9
_SEGMENT_BYTES = 1448  # payload of a full Ethernet segment, and its IPv4 and TCP headers
_TCP_IP_BYTES = 52

# Of Linux's tcp_info: options, bytes_acked, bytes_received, segs_out, segs_in, bytes_sent, bytes_retrans.
_TCP_INFO = struct.Struct("=5xB114xQQII56xQQ")
_HAS_TIMESTAMPS = 1


def estimated_wire_bytes(frame_bytes: int, frames: int, encrypted: bool) -> int:
    stream = frame_bytes + frames * (_ZMTP_BYTES + CURVE_BYTES * encrypted)
    return stream + _TCP_IP_BYTES * (frames + stream // _SEGMENT_BYTES)


@dataclass(slots=True)
class Traffic:
    """One direction of a link. ZOMA counts the first four, and the kernel the others."""

    messages: int = 0
    message_bytes: int = 0
    statuses: int = 0
    status_bytes: int = 0
    stream: int = 0
    retransmitted: int = 0
    packets: int = 0
    wire: int = 0

    def count_status(self, size: int) -> None:
        self.statuses += 1
        self.status_bytes += size

    def breakdown(self, encrypted: bool, measured: bool) -> dict[str, int]:
        """The wire bytes by cause: payload + protocol + encryption + headers + retransmitted."""
        frames, frame_bytes = self.messages + self.statuses, self.message_bytes + self.status_bytes
        payload, encryption = (
            self.message_bytes - self.messages * HEADER_BYTES,
            frames * CURVE_BYTES * encrypted,
        )
        if measured:
            stream, wire, packets = self.stream, self.wire, self.packets
        else:
            stream = frame_bytes + encryption + frames * _ZMTP_BYTES
            wire = estimated_wire_bytes(frame_bytes, frames, encrypted)
            packets = (wire - stream) // _TCP_IP_BYTES
        return {
            "messages": self.messages,
            "packets": packets,
            "payload": payload,
            "protocol": max(0, stream - encryption - payload),
            "encryption": encryption,
            "headers": wire - stream - self.retransmitted,
            "retransmitted": self.retransmitted,
            "wire": wire,
        }


class LinkMeter:
    """Counts over all the TCP connections that a link has had.

    libzmq closes a broken connection without notice, and its counters would go with it. So the meter
    holds a duplicate of the descriptor, and closes that after a last reading.
    """

    def __init__(self, encrypted: bool) -> None:
        self.sent, self.received = Traffic(), Traffic()
        self.connections = self.acknowledged = 0
        self.closed = False  # by the other end
        self._encrypted = encrypted
        self._measured = sys.platform == "linux"
        self._copy: socket.socket | None = None
        self._original, self._ip_header, self._last = -1, 0, [0] * 5

    def watch(self, descriptor: int, port: int) -> None:
        """Follow the connection on `descriptor`, if that is still one with `port` at one end."""
        if not self._measured or (self._copy and descriptor == self._original and self._is_open()):
            return
        if (copy := _duplicate(descriptor)) is None:
            return
        try:
            (host, theirs, *_), (_, ours, *_) = copy.getpeername(), copy.getsockname()
        except (OSError, ValueError):
            host, theirs, ours = "", 0, 0
        if port not in (theirs, ours):
            copy.close()
            return
        self.release(hang_up=True)
        self._copy, self._original, self._last = copy, descriptor, [0] * 5
        self._ip_header = 20 if "." in host else 40
        self.connections, self.closed = self.connections + 1, False

    def read(self) -> None:
        """Bring the totals up to date."""
        if self._copy and not self._is_open():
            self.release()
            self.closed = True
        self._add_kernel_counts()

    def release(self, *, hang_up: bool = False) -> None:
        self._add_kernel_counts()
        if self._copy:
            if hang_up:
                with contextlib.suppress(OSError):
                    self._copy.shutdown(socket.SHUT_RDWR)
            self._copy.close()
            self._copy = None

    def totals(self) -> dict[str, Any]:
        return {
            "sent": self.sent.breakdown(self._encrypted, self._measured),
            "received": self.received.breakdown(self._encrypted, self._measured),
            "connections": self.connections,
            "estimated": not self._measured,
        }

    def _is_open(self) -> bool:
        assert self._copy
        try:
            return os.path.sameopenfile(self._original, self._copy.fileno())
        except OSError:
            return False

    def _add_kernel_counts(self) -> None:
        if not self._copy:
            return
        try:
            info = self._copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            options, self.acknowledged, *counts = _TCP_INFO.unpack(info)
        except (OSError, struct.error):  # before Linux 4.19, or under emulation
            counts = []
        if not any(counts):  # gVisor answers with zeros, though a status has come over this connection
            self._measured = False
            return
        received, out, in_, sent, again = (now - then for now, then in zip(counts, self._last, strict=True))
        self._last = counts
        header = self._ip_header + 20 + 12 * (options & _HAS_TIMESTAMPS)
        for traffic, size, packets in ((self.sent, sent, out), (self.received, received, in_)):
            packets %= 1 << 32  # the kernel's packet counters wrap
            traffic.stream += size
            traffic.packets += packets
            traffic.wire += size + packets * header
        self.sent.stream -= again
        self.sent.retransmitted += again


def _duplicate(descriptor: int) -> socket.socket | None:
    with contextlib.suppress(OSError):
        duplicate = os.dup(descriptor)
        try:
            return socket.socket(fileno=duplicate)
        except OSError:
            os.close(duplicate)
    return None
