"""ZeroMQ sockets, set up so that none of libzmq's defaults can hang a node or exhaust its memory."""

import contextlib
import errno
import os
import socket
from collections.abc import Collection
from typing import Any

import zmq

from zoma_node.errors import InputError, RunError
from zoma_node.net.keys import Keys
from zoma_node.net.messages import LARGEST_FRAME
from zoma_node.topology import Address, Node

Socket = zmq.Socket[bytes]
Context = zmq.Context[Any]

RECEIVE_SECONDS = 0.2  # for which one blocking receive waits. It is less than a heartbeat.

# Times are in milliseconds.
_OPTIONS = {
    zmq.MAXMSGSIZE: LARGEST_FRAME + 64,  # with room for what encryption adds
    zmq.RCVHWM: 64,  # in frames; beyond it, TCP holds the sender back
    zmq.SNDHWM: 20_000,  # more than two messages of the largest dimension
    zmq.RCVTIMEO: int(RECEIVE_SECONDS * 1000),
    zmq.LINGER: 0,  # By default, an exit would wait for ever for a peer that is gone.
    zmq.RECONNECT_IVL: 20,  # short, since nodes that start together find each other's ports closed at first
    zmq.RECONNECT_IVL_MAX: 300,
    zmq.CONNECT_TIMEOUT: 3000,  # The kernel's own is minutes.
    zmq.TCP_KEEPALIVE: 1,
}


def listen(context: Context, node: Node, keys: Keys | None) -> tuple[Socket, int]:
    """Return the ROUTER socket on which `node` is dialled, and its port. With `keys`, it is encrypted."""
    assert node.address
    place = node.bind or Address(interface_for(node.address) or _every_interface(), node.address.port)
    router = _socket(context, zmq.ROUTER)
    if keys:
        router.curve_server = True
        router.curve_secretkey = keys.secret
    try:
        host = _numeric_host(place)
        router.ipv6 = ":" in host
        router.bind(f"tcp://{Address(host, place.port)}")
    except (zmq.ZMQError, OSError) as error:
        router.close()
        if error.errno == errno.EADDRINUSE:
            raise RunError(
                f"cannot listen on {place}: the port is already in use. Stop the program that holds it, "
                f"or give node {node.name} another port in the topology."
            ) from None
        raise InputError(
            f"cannot listen on {place} ({error.strerror}). Is this the host of node {node.name}? Behind NAT "
            "or in a container, keep its `address` and add `bind: 0.0.0.0` in the topology."
        ) from None
    return router, place.port


def dial(context: Context, address: Address | None, keys: Keys | None, peer: int) -> Socket:
    """Return a DEALER socket that connects to neighbour `peer` in the background.

    `address` is numeric. Without one, the socket leads nowhere, and takes no frame.
    """
    dealer = _socket(context, zmq.DEALER)
    if address is None:
        return dealer
    dealer.ipv6 = ":" in address.host
    if keys:
        dealer.curve_publickey = keys.public
        dealer.curve_secretkey = keys.secret
        dealer.curve_serverkey = keys.neighbours[peer]
    try:
        dealer.connect(f"tcp://{address}")
    except zmq.ZMQError as error:
        dealer.close()
        raise InputError(f"cannot dial {address} ({error.strerror}). Correct it in the topology.") from None
    return dealer


def disown(ports: Collection[int]) -> None:
    """In a forked child, let go of the inherited sockets that have one of these ports at either end.

    A worker would otherwise keep the port and the connections of a node that has died. The descriptors are
    pointed at /dev/null and not closed, so that their numbers are not reused while libzmq still knows them.
    """
    with contextlib.suppress(OSError), open(os.devnull) as null_file:  # noqa: PTH123
        for descriptor in map(int, os.listdir("/dev/fd")):  # noqa: PTH208
            with contextlib.suppress(OSError, IndexError):  # Most descriptors are not TCP sockets.
                inherited = socket.socket(fileno=descriptor)
                try:
                    if inherited.getsockname()[1] in ports or inherited.getpeername()[1] in ports:
                        os.dup2(null_file.fileno(), descriptor, inheritable=False)
                finally:
                    inherited.detach()


def interface_for(address: Address) -> str | None:
    """Return where a node that is dialled at `address` listens. None stands for every interface."""
    if address.is_numeric:
        return address.host
    # A host often resolves its own name to a loopback address that nobody else can reach.
    return "127.0.0.1" if address.is_loopback else None


def _numeric_host(address: Address) -> str:
    """Return the host as a number. For a name, that is the first address that it resolves to."""
    if address.is_numeric:
        return address.host
    *_, socket_address = socket.getaddrinfo(address.host, None)[0]
    return str(socket_address[0])


def _every_interface() -> str:
    return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"


def _socket(context: Context, kind: int) -> Socket:
    new_socket: Socket = context.socket(kind)
    for option, value in _OPTIONS.items():
        new_socket.setsockopt(option, value)
    return new_socket
