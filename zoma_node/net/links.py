"""Carries a `Protocol`'s frames over ZeroMQ.

Each edge is one TCP connection, and `Topology.dials` says which end opens it. A connection speaks for a
neighbour only after the protocol has accepted a status that came over it, and under CURVE only if its
authenticated key is that neighbour's. Peers choose no routing id, so a restarted one never collides.
"""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import zmq
import zmq.backend

from zoma_node import clock, log
from zoma_node.errors import HostError
from zoma_node.net import gate, messages, sockets
from zoma_node.net.keys import Keys
from zoma_node.net.membership import IF_ADDED, Membership
from zoma_node.net.messages import PACKET_MARK, Frame
from zoma_node.net.meter import LinkMeter
from zoma_node.net.names import Locator
from zoma_node.net.protocol import Protocol
from zoma_node.net.shaper import Shaper
from zoma_node.topology import Address, Topology

# Plain integers, because arithmetic on pyzmq's enums is slow.
_NOW, _MORE, _SOURCE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.SRCFD)
# Without pyzmq's Python classes, whose attributes are slow to find.
_send: Callable[..., object] = zmq.backend.Socket.send
_recv: Callable[..., Any] = zmq.backend.Socket.recv
_property: Callable[..., Any] = zmq.backend.Frame.get
_COPY_BELOW = 64 << 10
_UNKNOWN = -1  # the peer of a connection that has not yet said who it is
_FIRST_REDIAL, _LAST_REDIAL = 3.0, 24.0
_SILENT_SECONDS = 1.5  # three heartbeats
_MOST_COMPLAINTS = 100
_MORE_THAN_STATUSES = 8 << 10  # bytes between two heartbeats


@dataclass(slots=True)
class _Link:
    meter: LinkMeter
    shaper: Shaper | None
    socket: sockets.Socket
    port: int  # of the end that listens
    locator: Locator | None = None  # if this end dials
    dialled: Address | None = None
    route: bytes | None = None  # on the ROUTER, once the neighbour has dialled
    bytes_seen: int = 0
    acknowledged: int = 0
    acknowledged_at: float = 0.0
    attempts: int = 0
    dialled_at: float = 0.0
    redial_after: float = _FIRST_REDIAL


class Links:
    def __init__(
        self, protocol: Protocol, topology: Topology, keys: Keys | None, store: Callable[[Membership], None]
    ) -> None:
        self._protocol, self._topology, self._keys, self._store = protocol, topology, keys, store
        self._stored: Membership | None = None
        self._complaints: set[str] = set()
        self._routes: dict[bytes, int] = {}
        self._links: dict[int, _Link] = {}
        self._context: sockets.Context = zmq.Context()
        self._poller = zmq.Poller()
        self._router: sockets.Socket | None = None  # a node that only dials has none
        if protocol.neighbours:
            self._open()
        self._shaped = {peer: link.shaper for peer, link in self._links.items() if link.shaper}
        self.emulating = bool(self._shaped)
        self.meters = {peer: link.meter for peer, link in self._links.items()}

    def flush(self, now: float) -> None:
        """Send the protocol's outbox, and the held frames whose time has come."""
        protocol = self._protocol
        if protocol.membership is not self._stored:
            self._stored = protocol.membership
            try:
                self._store(protocol.membership)
            except HostError:
                if not protocol.failure:  # a full disk must not keep the neighbours from hearing of it
                    raise
        outbox, protocol.outbox = protocol.outbox, []
        self._transmit(self._delayed(outbox, now) if self._shaped else outbox)

    @property
    def next_due(self) -> float:
        return min((shaper.next_due for shaper in self._shaped.values()), default=float("inf"))

    def read(self, peer: int, now: float, ready: sockets.Socket | None = None) -> bool:
        """Handle one frame of a socket that is `ready`, or wait briefly for one on the peer's alone.

        Returns whether there was one.
        """
        route, links = None, self._links
        socket, flags = (links[peer].socket, 0) if ready is None else (ready, _NOW)
        try:
            if socket is self._router:
                peer = self._routes.get(route := _recv(socket, flags), _UNKNOWN)
            message = _recv(socket, flags, False)
        except zmq.Again:
            return False
        if message.more:
            while _recv(socket, _NOW, False).more:
                pass
            self._complain("refused a message of several frames")
            return True
        size = len(message)
        frame = message.bytes if size < _COPY_BELOW else message.buffer
        # Who is speaking, by key: on a DEALER only the server whose key we dialled can be.
        owner = peer if route is None else int(_property(message, b"User-Id")) if self._keys else None
        if not size or frame[0] != PACKET_MARK:
            self._read_status(frame, message, route, owner)
        elif peer != _UNKNOWN and (owner == peer or owner is None):
            self._protocol.receive_packet(peer, frame, now)
            received = links[peer].meter.received
            received.messages += 1
            received.message_bytes += size
        return True

    def poll(self, seconds: float) -> None:
        seconds = max(0.0, min(seconds, self.next_due - clock.now()))
        ready = self._poller.poll(int(seconds * 1000)) if self._links else []
        if not ready and seconds < 0.001:  # finer than ZeroMQ's clock
            time.sleep(seconds)
        now = clock.now()
        for socket, _ in ready:
            peer = next((peer for peer, link in self._links.items() if link.socket is socket), _UNKNOWN)
            for _ in range(256):  # a flood must not hold up the deadlines
                if not self.read(peer, now, socket):
                    break
        self.flush(now)

    def maintain(self, now: float) -> None:
        for peer, link in self._links.items():
            link.meter.read()
            # A long message of ours can hold up its answers, and only so much of it fits in a stalled peer.
            is_taking = link.meter.acknowledged - link.acknowledged > _MORE_THAN_STATUSES
            if link.meter.received.stream > link.bytes_seen or is_taking:
                link.bytes_seen = link.meter.received.stream
                self._protocol.notice_traffic(peer, now)
            if link.meter.acknowledged != link.acknowledged:
                link.acknowledged, link.acknowledged_at = link.meter.acknowledged, now
            self._protocol.notice_connection(peer, link.meter.closed, link.acknowledged_at)
            if link.locator:
                self._keep_dialling(peer, link, link.locator, now)

    def close(self) -> None:
        self._transmit(self._delayed([], 1e300))
        for socket, _ in self._poller.sockets:
            socket.close(linger=500)  # time for a last status to leave
        self._context.term()
        for meter in self.meters.values():
            meter.release()

    def _open(self) -> None:
        topology, me, encrypted = self._topology, self._protocol.me, self._keys is not None
        ports: set[int] = set()
        os.register_at_fork(after_in_child=lambda: sockets.disown(ports))
        if not topology.nodes[me].dial_only:
            if self._keys:
                gate.guard(self._context, self._keys.neighbours, self._complain)
            self._router, own_port = sockets.listen(self._context, topology.nodes[me], self._keys)
            self._poller.register(self._router, zmq.POLLIN)
            ports.add(own_port)
        for peer in self._protocol.neighbours:
            profile = topology.link(me, peer)
            shaper = Shaper(profile, encrypted) if profile.shaped else None
            meter = LinkMeter(encrypted)
            if self._router is None or topology.dials(me, peer):
                address = topology.nodes[peer].address
                assert address
                locator = Locator(address)
                socket = self._dial(peer, locator.address)
                link = _Link(
                    meter, shaper, socket, address.port, locator, locator.address, dialled_at=clock.now()
                )
                locator.search(link.attempts)
            else:
                link = _Link(meter, shaper, self._router, own_port)
            ports.add(link.port)
            self._links[peer] = link

    def _keep_dialling(self, peer: int, link: _Link, locator: Locator, now: float) -> None:
        """libzmq never retries after a refused handshake, and does not notice a peer that has rebooted."""
        neighbour = self._protocol.neighbours[peer]
        if has_answered := neighbour.heard_at > link.dialled_at:
            link.redial_after = _FIRST_REDIAL
        if has_answered and not link.meter.closed and now < neighbour.due_at + _SILENT_SECONDS:
            return
        address = locator.address
        if is_overdue := now - max(neighbour.due_at, link.dialled_at) > link.redial_after:
            link.attempts += 1
            link.redial_after = min(2 * link.redial_after, _LAST_REDIAL)
        if is_overdue or address != link.dialled:
            self._poller.unregister(link.socket)
            link.socket.close()
            link.meter.release(hang_up=True)
            link.socket, link.dialled, link.dialled_at = self._dial(peer, address), address, now
            neighbour.owed_status = True
        locator.search(link.attempts)  # its name may lead elsewhere by now

    def _dial(self, peer: int, address: Address | None) -> sockets.Socket:
        dealer = sockets.dial(self._context, address, self._keys, peer)
        self._poller.register(dealer, zmq.POLLIN)
        return dealer

    def _delayed(self, outbox: list[tuple[int, Frame]], now: float) -> list[tuple[int, Frame]]:
        """What may leave now, once emulated links have taken their frames."""
        for peer, frame in outbox:
            if peer in self._shaped:
                self._shaped[peer].hold(frame, now)
        due = [(peer, frame) for peer, shaper in self._shaped.items() for frame in shaper.release(now)]
        return [(peer, frame) for peer, frame in outbox if peer not in self._shaped] + due

    def _transmit(self, frames: Iterable[tuple[int, Frame]]) -> None:
        for peer, frame in frames:
            link, size = self._links[peer], len(frame)
            try:
                if link.socket is self._router:
                    if link.route is None:
                        continue
                    _send(link.socket, link.route, _MORE)
                _send(link.socket, frame, _NOW, size < _COPY_BELOW)
            except zmq.Again:
                continue  # the protocol makes up for it, like any other loss
            sent = link.meter.sent
            if frame[0] == PACKET_MARK:
                sent.messages += 1
                sent.message_bytes += size
            else:
                sent.count_status(size)

    def _read_status(self, frame: Frame, message: zmq.Frame, route: bytes | None, owner: int | None) -> None:
        protocol, now = self._protocol, clock.now()
        try:
            status = messages.unpack_status(frame)
        except messages.Malformed:
            self._complain("refused a malformed message")
            return
        peer = status.node
        link = self._links.get(peer)
        if peer >= len(protocol.names) and owner is None:
            self._complain(f"refused a node that this topology does not list. {IF_ADDED}")
            return
        if link is None or owner not in (peer, None):
            sender = "a stranger" if owner is None else f"node {protocol.names[owner]}"
            self._complain(f"refused {sender}, which claims a name that is not its own")
            return
        if route is not None and link.socket is not self._router:
            self._complain(
                f"refused node {protocol.names[peer]}, which dials though this node should dial it. "
                "Give every node the same topology, with the same `dial_only`"
            )
            return
        if protocol.receive_status(status, now):
            if route != link.route and route is not None:
                self._routes.pop(link.route or b"", None)
                self._routes[route], link.route = peer, route
                protocol.neighbours[peer].owed_status = True
            link.meter.watch(int(message.get(_SOURCE)), link.port)
            link.meter.received.count_status(len(frame))
        else:
            if refusal := protocol.neighbours[peer].refusal:
                self._complain(f"refused a handshake: {refusal}")
            # Only an answer can tell the caller what differs, or that we restarted and need a new handshake.
            if route not in (None, link.route):
                link.socket.send_multipart([route, protocol.status_for(peer)], _NOW)
        protocol.tick(now)
        self.flush(now)

    def _complain(self, complaint: str) -> None:
        if complaint not in self._complaints and len(self._complaints) < _MOST_COMPLAINTS:
            self._complaints.add(complaint)
            log.warning("%s", complaint)
