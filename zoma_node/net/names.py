"""Finding the address at which a named neighbour answers.

libzmq would look a name up in its one I/O thread, and so hold up every link, and it dials only the first
address that it finds. So it is given numbers alone, and each name has a thread of its own.
"""

import socket
import threading

from zoma_node import log
from zoma_node.topology import Address

_CONNECT_SECONDS = 2.0  # for one of several addresses to accept a trial connection


class Locator:
    def __init__(self, given: Address) -> None:
        self.address = given if given.is_numeric else None
        """The best numeric address that is known. For a name it is None until a search has succeeded."""
        self._given = given
        self._thread: threading.Thread | None = None
        self._has_complained = False

    def search(self, attempt: int) -> None:
        """Look the name up in the background, unless that is under way.

        With each `attempt`, another of the name's addresses is tried first.
        """
        if self._given.is_numeric or (self._thread and self._thread.is_alive()):
            return
        self._thread = threading.Thread(
            target=self._update_address, args=[attempt], name="names", daemon=True
        )
        self._thread.start()

    def _update_address(self, attempt: int) -> None:
        try:
            addresses = _resolve(self._given)
        except (OSError, UnicodeError) as error:  # what was found earlier may still be right
            if not self._has_complained:
                host = self._given.host
                log.info("the name %s does not resolve (%s), and will be tried again", host, error)
            self._has_complained = True
            return
        first = attempt % len(addresses)
        self.address = _choose(addresses[first:] + addresses[:first])


def _resolve(named: Address) -> list[Address]:
    """Return a name's addresses: IPv4 first, and in an order that does not change from answer to answer."""
    answers = socket.getaddrinfo(named.host, named.port, type=socket.SOCK_STREAM)
    hosts = set()
    for *_, socket_address in answers:
        host, _port = socket.getnameinfo(socket_address, socket.NI_NUMERICHOST | socket.NI_NUMERICSERV)
        hosts.add(host)
    ipv4_hosts = sorted(host for host in hosts if ":" not in host)
    ipv6_hosts = sorted(host for host in hosts if ":" in host)
    return [Address(host, named.port) for host in ipv4_hosts + ipv6_hosts]


def _choose(addresses: list[Address]) -> Address:
    """Return the first address that accepts a connection, or else the very first. A lone one is not tried."""
    if len(addresses) > 1:
        for address in addresses:
            if _accepts(address):
                return address
    return addresses[0]


def _accepts(address: Address) -> bool:
    try:
        socket.create_connection((address.host, address.port), _CONNECT_SECONDS).close()
    except OSError:
        return False
    return True
