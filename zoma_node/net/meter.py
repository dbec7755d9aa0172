"""What crossed a link, by the kernel's own count where it keeps one."""

import contextlib
import os
import socket
import struct
import sys
from dataclasses import dataclass
from typing import NamedTuple

from zoma_node.net.messages import HEADER_BYTES

# What is added to each frame
CURVE_BYTES = 33  # by ZeroMQ's encryption
_ZMTP_BYTES = 9  # by ZeroMQ's framing, at most

# What is added to each IP packet
_IPV4_HEADER_BYTES = 20
_IPV6_HEADER_BYTES = 40
_TCP_HEADER_BYTES = 20
_TIMESTAMP_BYTES = 12  # an option of TCP

# Estimates assume IPv4 over Ethernet, with timestamps.
_USUAL_HEADER_BYTES = _IPV4_HEADER_BYTES + _TCP_HEADER_BYTES + _TIMESTAMP_BYTES
_SEGMENT_BYTES = 1500 - _USUAL_HEADER_BYTES  # the payload of a full packet


class _TcpInfo(NamedTuple):
    """The fields that we read of Linux's `struct tcp_info`, under their names there."""

    options: int = 0
    bytes_acked: int = 0
    bytes_received: int = 0
    segs_out: int = 0
    segs_in: int = 0
    bytes_sent: int = 0  # with those sent again
    bytes_retrans: int = 0

    @property
    def has_counts(self) -> bool:
        return any((self.bytes_received, self.segs_out, self.segs_in, self.bytes_sent, self.bytes_retrans))


_TCP_INFO = struct.Struct("=5xB114xQQII56xQQ")  # It skips all other fields.
_TCPI_OPT_TIMESTAMPS = 1
_SEGMENT_COUNTER_RANGE = 1 << 32  # The kernel's counts of segments wrap round.


def estimated_wire_bytes(frame_bytes: int, frames: int, encrypted: bool) -> int:
    """Estimate the IP bytes that carry this many frames, whose sizes sum to `frame_bytes`."""
    stream = _estimated_stream_bytes(frame_bytes, frames, encrypted)
    packets = frames + stream // _SEGMENT_BYTES
    return stream + packets * _USUAL_HEADER_BYTES


def _estimated_stream_bytes(frame_bytes: int, frames: int, encrypted: bool) -> int:
    return frame_bytes + frames * _ZMTP_BYTES + _encryption_bytes(frames, encrypted)


def _encryption_bytes(frames: int, encrypted: bool) -> int:
    return frames * CURVE_BYTES if encrypted else 0


@dataclass(slots=True)
class Traffic:
    """One direction of a link."""

    # ZOMA counts its frames: those with a piece of a message, and the statuses.
    messages: int = 0
    message_bytes: int = 0
    statuses: int = 0
    status_bytes: int = 0
    # The kernel counts the rest.
    stream: int = 0  # bytes of the TCP stream, each once
    retransmitted: int = 0  # bytes that TCP sent again
    packets: int = 0  # of IP
    wire: int = 0  # all the bytes of those packets

    def count_status(self, size: int) -> None:
        self.statuses += 1
        self.status_bytes += size

    def count_packets(self, packets: int, tcp_payload_bytes: int, header_bytes: int) -> None:
        """Add IP packets that together carry `tcp_payload_bytes`, and each have headers of this size."""
        self.stream += tcp_payload_bytes
        self.packets += packets
        self.wire += tcp_payload_bytes + packets * header_bytes

    def breakdown(self, encrypted: bool, measured: bool) -> dict[str, int]:
        """Return the wire bytes by cause: payload + protocol + encryption + headers + retransmitted.

        Unless the kernel has `measured` them, they are estimated from the frames.
        """
        frames = self.messages + self.statuses
        payload = self.message_bytes - self.messages * HEADER_BYTES
        encryption = _encryption_bytes(frames, encrypted)
        if measured:
            stream = self.stream
            wire = self.wire
            packets = self.packets
        else:
            frame_bytes = self.message_bytes + self.status_bytes
            stream = _estimated_stream_bytes(frame_bytes, frames, encrypted)
            wire = estimated_wire_bytes(frame_bytes, frames, encrypted)
            packets = (wire - stream) // _USUAL_HEADER_BYTES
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
        self.sent = Traffic()
        self.received = Traffic()
        self.connections = 0
        self.acknowledged = 0
        """The bytes of ours that the other host has acknowledged on the present connection."""
        self.closed = False
        """Whether libzmq has closed that connection, as it does when the other end has."""
        self._encrypted = encrypted
        self._is_measured = sys.platform == "linux"
        # The present connection
        self._duplicate: socket.socket | None = None
        self._libzmq_descriptor = -1
        self._ip_header_bytes = 0
        self._last_reading = _TcpInfo()

    def watch(self, descriptor: int, port: int) -> None:
        """Follow the connection on libzmq's `descriptor`, in place of any earlier one.

        libzmq may have closed the descriptor since, and its number may be in use for something else. So
        this does nothing unless it is still a connection with the link's `port` at one end.
        """
        if not self._is_measured:
            return
        if self._duplicate and descriptor == self._libzmq_descriptor and self._is_open_in_libzmq():
            return
        duplicate = _duplicate_socket(descriptor)
        if duplicate is None:
            return
        remote_host = _remote_host(duplicate, port)
        if remote_host is None:
            duplicate.close()
            return
        self.release(hang_up=True)
        self._duplicate = duplicate
        self._libzmq_descriptor = descriptor
        # An IPv4 peer of an IPv6 socket has dots in its address too.
        self._ip_header_bytes = _IPV4_HEADER_BYTES if "." in remote_host else _IPV6_HEADER_BYTES
        self._last_reading = _TcpInfo()
        self.connections += 1
        self.closed = False

    def read(self) -> None:
        """Bring the totals up to date."""
        if self._duplicate and not self._is_open_in_libzmq():
            self.release()
            self.closed = True
        self._add_kernel_counts()

    def release(self, *, hang_up: bool = False) -> None:
        """Take a last reading, and let go of the connection. `hang_up` ends it even if libzmq holds it."""
        self._add_kernel_counts()
        if self._duplicate:
            if hang_up:
                with contextlib.suppress(OSError):
                    self._duplicate.shutdown(socket.SHUT_RDWR)
            self._duplicate.close()
            self._duplicate = None

    def totals(self) -> dict[str, dict[str, int] | int | bool]:
        """Return the counts as a node's files hold them."""
        return {
            "sent": self.sent.breakdown(self._encrypted, self._is_measured),
            "received": self.received.breakdown(self._encrypted, self._is_measured),
            "connections": self.connections,
            "estimated": not self._is_measured,
        }

    def _is_open_in_libzmq(self) -> bool:
        assert self._duplicate
        try:
            return os.path.sameopenfile(self._libzmq_descriptor, self._duplicate.fileno())
        except OSError:
            return False

    def _add_kernel_counts(self) -> None:
        """Add what the kernel has counted since the last reading. If it counts nothing, turn to estimates."""
        if not self._duplicate:
            return
        reading = _read_tcp_info(self._duplicate)
        if reading is None:
            self._is_measured = False
            return
        self.acknowledged = reading.bytes_acked
        if not reading.has_counts:  # gVisor answers with zeros, though a status has come over the connection
            self._is_measured = False
            return
        last = self._last_reading
        self._last_reading = reading
        header_bytes = self._ip_header_bytes + _TCP_HEADER_BYTES
        if reading.options & _TCPI_OPT_TIMESTAMPS:
            header_bytes += _TIMESTAMP_BYTES
        packets_out = (reading.segs_out - last.segs_out) % _SEGMENT_COUNTER_RANGE
        packets_in = (reading.segs_in - last.segs_in) % _SEGMENT_COUNTER_RANGE
        self.sent.count_packets(packets_out, reading.bytes_sent - last.bytes_sent, header_bytes)
        self.received.count_packets(packets_in, reading.bytes_received - last.bytes_received, header_bytes)
        retransmitted = reading.bytes_retrans - last.bytes_retrans
        self.sent.stream -= retransmitted
        self.sent.retransmitted += retransmitted


def _read_tcp_info(connection: socket.socket) -> _TcpInfo | None:
    """Return the kernel's counters, or None where it lacks them: before Linux 4.19, or under emulation."""
    try:
        packed = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        return _TcpInfo(*_TCP_INFO.unpack(packed))
    except (OSError, struct.error):
        return None


def _remote_host(connection: socket.socket, port: int) -> str | None:
    """Return the address of the other host, or None unless this is a connection with `port` at one end."""
    try:
        remote_host, remote_port, *_ = connection.getpeername()
        _, local_port, *_ = connection.getsockname()
    except (OSError, ValueError):
        return None
    return str(remote_host) if port in (remote_port, local_port) else None


def _duplicate_socket(descriptor: int) -> socket.socket | None:
    """Return a socket on a duplicate of the descriptor, or None if that is closed or is not a socket's."""
    with contextlib.suppress(OSError):
        duplicate = os.dup(descriptor)
        try:
            return socket.socket(fileno=duplicate)
        except OSError:
            os.close(duplicate)
    return None
