"""Finding the address at which a named neighbour answers.

libzmq would look a name up in its one I/O thread, and so hold up every link, and it dials only the first
address that it finds. So it is given numbers alone, and each name has a thread of its own.
"""

import contextlib
import socket
import threading

from zoma_node import log
from zoma_node.topology import Address

_CONNECT_SECONDS = 2.0  # for one of several addresses to accept a trial connection


class Locator:
    """`address` is the best that is known. For a name it is None until a search has succeeded."""

    def __init__(self, given: Address) -> None:
        self.address = given if given.is_numeric else None
        self._given = given
        self._search: threading.Thread | None = None
        self._has_complained = False

    def search(self, attempt: int) -> None:
        """Returns at once. With each `attempt`, another of the name's addresses is tried first."""
        if self._given.is_numeric or (self._search and self._search.is_alive()):
            return
        self._search = threading.Thread(target=self._find, args=[attempt], name="names", daemon=True)
        self._search.start()

    def _find(self, attempt: int) -> None:
        try:
            addresses = _resolved(self._given)
        except (OSError, UnicodeError) as error:  # what was found earlier may still be right
            if not self._has_complained:
                log.info(
                    "the name %s does not resolve (%s), and will be tried again", self._given.host, error
                )
            self._has_complained = True
            return
        first = attempt % len(addresses)
        in_turn = addresses[first:] + addresses[:first]
        accepting = filter(_accepts, in_turn) if len(in_turn) > 1 else iter(())
        self.address = next(accepting, in_turn[0])


def _resolved(named: Address) -> list[Address]:
    """IPv4 first, and in an order that does not change from answer to answer."""
    answers = socket.getaddrinfo(named.host, named.port, type=socket.SOCK_STREAM)
    hosts = {
        socket.getnameinfo(answer[4], socket.NI_NUMERICHOST | socket.NI_NUMERICSERV)[0] for answer in answers
    }
    return [Address(host, named.port) for host in sorted(hosts, key=lambda host: (":" in host, host))]


def _accepts(address: Address) -> bool:
    with (
        contextlib.suppress(OSError),
        socket.create_connection((address.host, address.port), _CONNECT_SECONDS),
    ):
        return True
    return False
