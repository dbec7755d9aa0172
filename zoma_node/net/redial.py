"""When to give up a connection that this node has dialled, and dial again.

libzmq reconnects by itself, but it never retries after a refused handshake, and it does not notice a peer
that has rebooted.
"""

from zoma_node.net.names import Locator
from zoma_node.net.neighbour import Neighbour
from zoma_node.topology import Address

# The wait for an answer doubles from the first to the longest. The first is libzmq's time to connect.
_FIRST_WAIT_SECONDS = 3.0
_LONGEST_WAIT_SECONDS = 24.0
_SILENT_SECONDS = 1.5  # three heartbeats


class Redialler:
    """It follows the attempts to reach one neighbour. The caller makes the sockets."""

    def __init__(self, given: Address, now: float) -> None:
        """`given` is the neighbour's address in the topology, which may hold a name."""
        self._locator = Locator(given)
        self.address = self._locator.address
        """The numeric address to dial. It is None while the name has not been resolved."""
        self._dialled_at = now
        self._wait_seconds = _FIRST_WAIT_SECONDS
        self._failed_attempts = 0
        self._locator.search(self._failed_attempts)

    def should_redial(self, neighbour: Neighbour, is_closed: bool, now: float) -> bool:
        """Whether to dial `address` afresh, which then counts as done.

        That is so when the neighbour is overdue, or when its link is down and its name leads elsewhere.
        """
        has_answered = neighbour.heard_at > self._dialled_at
        if has_answered:
            self._wait_seconds = _FIRST_WAIT_SECONDS
        if has_answered and not is_closed and now < neighbour.due_at + _SILENT_SECONDS:
            return False
        is_overdue = now - max(neighbour.due_at, self._dialled_at) > self._wait_seconds
        if is_overdue:
            self._failed_attempts += 1
            self._wait_seconds = min(2 * self._wait_seconds, _LONGEST_WAIT_SECONDS)
        newest_address = self._locator.address
        is_due = is_overdue or newest_address != self.address
        if is_due:
            self.address = newest_address
            self._dialled_at = now
        self._locator.search(self._failed_attempts)  # its name may lead elsewhere by now
        return is_due
