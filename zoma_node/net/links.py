"""Carries a `Protocol`'s frames over ZeroMQ.

Each edge is one TCP connection, and `Topology.dials` says which end opens it. A node has a DEALER socket for
each neighbour that it dials, and one ROUTER socket for all that dial it. The ROUTER tells its connections
apart by a route, which it draws itself, so a peer that has restarted never collides with its old one.

A frame is a packet, with a piece of a round's message, or a status, which also says who sent it. A
connection speaks for a neighbour only after the protocol has accepted a status that came over it, and under
CURVE, ZeroMQ's encryption, only if its authenticated key is that neighbour's.
"""

import math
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
from zoma_node.net.membership import ADDED_NODE_HINT, Membership
from zoma_node.net.messages import PACKET_MARK, Frame
from zoma_node.net.meter import LinkMeter
from zoma_node.net.protocol import Protocol
from zoma_node.net.redial import Redialler
from zoma_node.net.shaper import Shaper
from zoma_node.topology import Address, Topology

# These are plain integers, because arithmetic on pyzmq's enums is slow.
_WAIT = 0  # for `sockets.RECEIVE_SECONDS` at most
_NO_WAIT = int(zmq.DONTWAIT)
_NO_WAIT_MORE_FOLLOWS = int(zmq.DONTWAIT | zmq.SNDMORE)
_SOURCE_DESCRIPTOR = int(zmq.SRCFD)
# These bypass pyzmq's Python classes, whose attributes are slow to find.
_send: Callable[..., object] = zmq.backend.Socket.send  # (socket, frame, flags, copy)
_recv: Callable[..., Any] = zmq.backend.Socket.recv  # (socket, flags, copy)
_frame_property: Callable[..., Any] = zmq.backend.Frame.get

_COPY_BELOW = 64 << 10  # bytes. This is pyzmq's own threshold, below which a copy is quicker than sharing.
_UNKNOWN = -1  # the peer of a connection that has not yet said who it is
_MOST_FRAMES_PER_POLL = 256  # of one socket, so that a flood cannot hold up the deadlines
_MOST_COMPLAINTS = 100  # so that a stranger cannot fill the log
_MORE_THAN_STATUSES = 8 << 10  # bytes between two calls of `maintain`, which come once per heartbeat
_LINGER_MILLISECONDS = 500  # for a last status to leave
_END_OF_TIME = 1e300  # It is later than any held frame is due, but earlier than "never".


@dataclass(slots=True)
class _Link:
    meter: LinkMeter
    shaper: Shaper | None  # if the link is an emulated slow one
    socket: sockets.Socket  # its own DEALER, or the ROUTER
    port: int  # of the end that listens
    redialler: Redialler | None = None  # if this end dials
    route: bytes | None = None  # on the ROUTER, once the neighbour has dialled
    # The meter's counts at the last maintenance
    received_bytes: int = 0
    acknowledged_bytes: int = 0
    acknowledged_at: float = 0.0  # when that count last changed


class Links:
    def __init__(
        self, protocol: Protocol, topology: Topology, keys: Keys | None, store: Callable[[Membership], None]
    ) -> None:
        """Listen and dial. Without `keys`, links are not encrypted. `store` writes a membership to disk."""
        self._protocol = protocol
        self._topology = topology
        self._keys = keys
        self._store = store
        self._stored: Membership | None = None
        self._complaints: set[str] = set()
        self._peer_by_route: dict[bytes, int] = {}
        self._links: dict[int, _Link] = {}
        self._context: sockets.Context = zmq.Context()
        self._poller = zmq.Poller()
        self._router: sockets.Socket | None = None  # a node that only dials has none
        if protocol.neighbours:
            self._open()
        self._shapers = {peer: link.shaper for peer, link in self._links.items() if link.shaper}
        self.is_emulating = bool(self._shapers)
        self.meters = {peer: link.meter for peer, link in self._links.items()}

    # Opening and closing

    def _open(self) -> None:
        node = self._topology.nodes[self._protocol.me]
        # A forked child must not keep our connections open. It finds them by these ports, filled in below.
        ports: set[int] = set()
        os.register_at_fork(after_in_child=lambda: sockets.disown(ports))
        listening_port = None
        if not node.dial_only:
            if self._keys:
                gate.guard(self._context, self._keys.neighbours, self._complain)
            self._router, listening_port = sockets.listen(self._context, node, self._keys)
            self._poller.register(self._router, zmq.POLLIN)
            ports.add(listening_port)
        for peer in self._protocol.neighbours:
            self._links[peer] = self._open_link(peer, listening_port)
            ports.add(self._links[peer].port)

    def _open_link(self, peer: int, listening_port: int | None) -> _Link:
        me = self._protocol.me
        encrypted = self._keys is not None
        profile = self._topology.link(me, peer)
        shaper = Shaper(profile, encrypted) if profile.shaped else None
        meter = LinkMeter(encrypted)
        if self._router is not None and not self._topology.dials(me, peer):
            assert listening_port is not None
            return _Link(meter, shaper, self._router, listening_port)
        address = self._topology.nodes[peer].address
        assert address
        redialler = Redialler(address, clock.now())
        return _Link(meter, shaper, self._dial(peer, redialler.address), address.port, redialler)

    def _dial(self, peer: int, address: Address | None) -> sockets.Socket:
        dealer = sockets.dial(self._context, address, self._keys, peer)
        self._poller.register(dealer, zmq.POLLIN)
        return dealer

    def close(self) -> None:
        """Send what emulated links still hold, and close every socket."""
        self._transmit(self._through_shapers([], _END_OF_TIME))
        for socket, _ in self._poller.sockets:
            socket.close(linger=_LINGER_MILLISECONDS)
        self._context.term()
        for meter in self.meters.values():
            meter.release()

    # Sending. `flush` and `_transmit` run in every round.

    def flush(self, now: float) -> None:
        """Send the protocol's outbox, and the held frames whose time has come."""
        protocol = self._protocol
        # The membership holds the epoch, of which no neighbour may hear while a crash could undo it.
        if protocol.membership is not self._stored:
            self._store_membership()
        frames = protocol.outbox
        protocol.outbox = []
        if self._shapers:
            frames = self._through_shapers(frames, now)
        self._transmit(frames)

    @property
    def next_due(self) -> float:
        """When an emulated link will next release a frame that it holds."""
        return min((shaper.next_due for shaper in self._shapers.values()), default=math.inf)

    def _store_membership(self) -> None:
        self._stored = self._protocol.membership
        try:
            self._store(self._stored)
        except HostError:
            if not self._protocol.failure:  # a full disk must not keep our failure from the neighbours
                raise

    def _through_shapers(self, frames: list[tuple[int, Frame]], now: float) -> list[tuple[int, Frame]]:
        """Hand emulated links their frames, and return all the frames that may leave now."""
        leaving = []
        for peer, frame in frames:
            if peer in self._shapers:
                self._shapers[peer].hold(frame, now)
            else:
                leaving.append((peer, frame))
        for peer, shaper in self._shapers.items():
            leaving += [(peer, frame) for frame in shaper.release(now)]
        return leaving

    def _transmit(self, frames: Iterable[tuple[int, Frame]]) -> None:
        """Send and count the frames. One that cannot leave is dropped, and the protocol makes up for it."""
        for peer, frame in frames:
            link = self._links[peer]
            socket = link.socket
            size = len(frame)
            try:
                if socket is self._router:
                    if link.route is None:
                        continue
                    _send(socket, link.route, _NO_WAIT_MORE_FOLLOWS)
                _send(socket, frame, _NO_WAIT, size < _COPY_BELOW)
            except zmq.Again:
                continue
            sent = link.meter.sent
            if frame[0] == PACKET_MARK:
                sent.messages += 1
                sent.message_bytes += size
            else:
                sent.count_status(size)

    # Receiving. `read` runs in every round, so it deals with a packet in place.

    def read(self, peer: int, now: float, ready: sockets.Socket | None = None) -> bool:
        """Hand one frame to the protocol, and return whether there was one.

        Given a socket that is `ready`, this reads from that and does not wait. Otherwise it waits briefly on
        the peer's socket. If that is the ROUTER, `peer` is only a guess, and the frame's route decides.
        """
        if ready is None:
            socket = self._links[peer].socket
            flags = _WAIT
        else:
            socket = ready
            flags = _NO_WAIT
        route = None
        try:
            if socket is self._router:
                route = _recv(socket, flags)
                peer = self._peer_by_route.get(route, _UNKNOWN)
            message = _recv(socket, flags, False)
        except zmq.Again:
            return False
        if message.more:
            self._refuse_multipart(socket)
            return True
        size = len(message)
        frame = message.bytes if size < _COPY_BELOW else message.buffer

        # The sender is known for certain if we dialled it, or by its key. Otherwise we have only its word.
        if route is None:
            proven_sender = peer
        elif self._keys:
            proven_sender = int(_frame_property(message, b"User-Id"))  # `gate` sets it to the key's node
        else:
            proven_sender = None

        if not size or frame[0] != PACKET_MARK:
            self._read_status(frame, message, route, proven_sender)
        elif peer != _UNKNOWN and (proven_sender == peer or proven_sender is None):
            self._protocol.receive_packet(peer, frame, now)
            received = self._links[peer].meter.received
            received.messages += 1
            received.message_bytes += size
        return True

    def poll(self, seconds: float) -> None:
        """Wait up to `seconds` for frames on any socket, read them, and send what they call for."""
        seconds = max(0.0, min(seconds, self.next_due - clock.now()))
        ready = self._poller.poll(int(seconds * 1000)) if self._links else []
        if not ready and seconds < 0.001:  # ZeroMQ waits in whole milliseconds
            time.sleep(seconds)
        now = clock.now()
        for socket, _ in ready:
            peer = next((peer for peer, link in self._links.items() if link.socket is socket), _UNKNOWN)
            for _ in range(_MOST_FRAMES_PER_POLL):
                if not self.read(peer, now, socket):
                    break
        self.flush(now)

    def _refuse_multipart(self, socket: sockets.Socket) -> None:
        """Discard the rest of a message that has several frames, as none of ours does."""
        while _recv(socket, _NO_WAIT, False).more:
            pass
        self._complain("refused a message of several frames")

    def _read_status(
        self, frame: Frame, message: zmq.Frame, route: bytes | None, proven_sender: int | None
    ) -> None:
        """Hand a status to the protocol, and answer it. `route` is None if it came over a DEALER."""
        now = clock.now()
        try:
            status = messages.unpack_status(frame)
        except messages.Malformed:
            self._complain("refused a malformed message")
            return
        peer = status.node
        objection = self._objection_to(peer, route, proven_sender)
        if objection:
            self._complain(objection)
            return
        link = self._links[peer]
        neighbour = self._protocol.neighbours[peer]
        if self._protocol.receive_status(status, now):
            if route is not None and route != link.route:
                self._adopt_route(peer, route)
            link.meter.watch(int(message.get(_SOURCE_DESCRIPTOR)), link.port)
            link.meter.received.count_status(len(frame))
        else:
            if neighbour.refusal:  # the protocol has just put its reason there
                self._complain(f"refused a handshake: {neighbour.refusal}")
            # Only an answer can tell a node that newly dials us what differs, or that we have restarted.
            if route is not None and route != link.route:
                link.socket.send_multipart([route, self._protocol.status_for(peer)], _NO_WAIT)
        self._protocol.tick(now)
        self.flush(now)

    def _objection_to(
        self, claimed_sender: int, route: bytes | None, proven_sender: int | None
    ) -> str | None:
        """Return why this connection may not speak for the node that its status names, if it may not."""
        names = self._protocol.names
        if claimed_sender >= len(names) and proven_sender is None:
            return f"refused a node that this topology does not list. {ADDED_NODE_HINT}"
        if proven_sender is not None and proven_sender != claimed_sender:
            return f"refused node {names[proven_sender]}, which claims a name that is not its own"
        if claimed_sender not in self._links:
            return (
                f"refused a node that calls itself {names[claimed_sender]}, which is no neighbour of this "
                "one. Give every node the same topology"
            )
        if route is not None and self._links[claimed_sender].socket is not self._router:
            return (
                f"refused node {names[claimed_sender]}, which dials though this node should dial it. "
                "Give every node the same topology, with the same `dial_only`"
            )
        return None

    def _adopt_route(self, peer: int, route: bytes) -> None:
        """Let this connection of the ROUTER speak for the peer, in place of any earlier one."""
        link = self._links[peer]
        if link.route is not None:
            self._peer_by_route.pop(link.route, None)
        link.route = route
        self._peer_by_route[route] = peer
        self._protocol.neighbours[peer].is_owed_status = True

    def _complain(self, complaint: str) -> None:
        """Log a warning, but each only once."""
        if complaint not in self._complaints and len(self._complaints) < _MOST_COMPLAINTS:
            self._complaints.add(complaint)
            log.warning("%s", complaint)

    # Maintenance

    def maintain(self, now: float) -> None:
        """Tell the protocol how each connection is doing, and dial again where needed. Call it regularly."""
        for peer, link in self._links.items():
            link.meter.read()
            self._report_activity(peer, link, now)
            neighbour = self._protocol.neighbours[peer]
            if link.redialler and link.redialler.should_redial(neighbour, link.meter.closed, now):
                self._poller.unregister(link.socket)
                link.socket.close()
                link.meter.release(hang_up=True)
                link.socket = self._dial(peer, link.redialler.address)
                neighbour.is_owed_status = True

    def _report_activity(self, peer: int, link: _Link, now: float) -> None:
        """Pass on the signs of life in TCP's byte counts, which come before a long frame is whole.

        `received.stream` counts the bytes from the peer, and `acknowledged` those of ours that it has got.
        """
        meter = link.meter
        is_sending = meter.received.stream > link.received_bytes
        # The kernel of a frozen peer still acknowledges our small statuses, so only larger amounts count.
        is_taking = meter.acknowledged - link.acknowledged_bytes > _MORE_THAN_STATUSES
        if is_sending or is_taking:
            link.received_bytes = meter.received.stream
            self._protocol.notice_traffic(peer, now)
        if meter.acknowledged != link.acknowledged_bytes:
            link.acknowledged_bytes = meter.acknowledged
            link.acknowledged_at = now
        neighbour = self._protocol.neighbours[peer]
        self._protocol.liveness.note_connection(neighbour, meter.closed, link.acknowledged_at)
