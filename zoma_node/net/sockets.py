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

PATIENCE = 0.2  # seconds for which one blocking receive waits

_OPTIONS = {
    zmq.MAXMSGSIZE: LARGEST_FRAME + 64,
    zmq.RCVHWM: 64,  # in frames; beyond it, TCP holds the sender back
    zmq.SNDHWM: 20_000,  # more than two messages of the largest dimension
    zmq.RCVTIMEO: int(PATIENCE * 1000),
    zmq.LINGER: 0,
    zmq.RECONNECT_IVL: 20,
    zmq.RECONNECT_IVL_MAX: 300,
    zmq.CONNECT_TIMEOUT: 3000,
    zmq.TCP_KEEPALIVE: 1,
}


def listen(context: Context, node: Node, keys: Keys | None) -> tuple[Socket, int]:
    """The ROUTER on which `node` is dialled, and its port."""
    assert node.address
    place = node.bind or Address(interface_for(node.address) or _every_interface(), node.address.port)
    router = _socket(context, zmq.ROUTER)
    if keys:
        router.curve_server, router.curve_secretkey = True, keys.secret
    try:
        host = place.host if place.is_numeric else socket.getaddrinfo(place.host, None)[0][4][0]
        router.ipv6 = ":" in str(host)
        router.bind(f"tcp://{Address(str(host), place.port)}")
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
    """`address` is numeric. Without one, the socket leads nowhere, and takes no frame."""
    dealer = _socket(context, zmq.DEALER)
    if address is None:
        return dealer
    dealer.ipv6 = ":" in address.host
    if keys:
        dealer.curve_publickey, dealer.curve_secretkey = keys.public, keys.secret
        dealer.curve_serverkey = keys.neighbours[peer]
    try:
        dealer.connect(f"tcp://{address}")
    except zmq.ZMQError as error:
        dealer.close()
        raise InputError(f"cannot dial {address} ({error.strerror}). Correct it in the topology.") from None
    return dealer


def disown(ports: Collection[int]) -> None:
    """In a forked worker, which would otherwise keep the port and the connections of a node that has died."""
    with contextlib.suppress(OSError), open(os.devnull) as nothing:  # noqa: PTH123
        for descriptor in map(int, os.listdir("/dev/fd")):  # noqa: PTH208
            with contextlib.suppress(OSError, IndexError):
                inherited = socket.socket(fileno=descriptor)
                try:
                    if inherited.getsockname()[1] in ports or inherited.getpeername()[1] in ports:
                        os.dup2(nothing.fileno(), descriptor, inheritable=False)
                finally:
                    inherited.detach()


def interface_for(address: Address) -> str | None:
    """Where a node that is dialled at `address` listens. None stands for every interface."""
    if address.is_numeric:
        return address.host
    # A host often resolves its own name to a loopback address that nobody else can reach.
    return "127.0.0.1" if address.is_loopback else None


def _every_interface() -> str:
    return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"


def _socket(context: Context, kind: int) -> Socket:
    made: Socket = context.socket(kind)
    for option, value in _OPTIONS.items():
        made.setsockopt(option, value)
    return made
