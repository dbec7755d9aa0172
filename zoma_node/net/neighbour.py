"""What the protocol keeps for each neighbour."""

import math
from dataclasses import dataclass, field
from enum import Enum

from zoma_node.net.messages import Frame, Status
from zoma_node.net.shares import Shares


class Symptom(Enum):
    """Why a neighbour is silent, to judge by its TCP connection. The values go into error messages."""

    UNREACHABLE = "its host does not answer. Check the host, and the network to it"
    CLOSED = "its connection was closed, so its process has probably exited. See its log"
    BLOCKED = (
        "it is alive but blocked, as by compiled code that keeps Python's lock, a debugger or a full link. "
        "Raise timeouts.peer above its longest pause"
    )


@dataclass(slots=True)
class Neighbour:
    shares: Shares
    """The messages for pooling that cross this link in the present epoch."""
    heard_at: float
    """When it last gave a sign of life."""
    spoke_at: float = -math.inf
    """When we last sent it a frame."""
    status: Status | None = None
    """The newest of its statuses that the handshake has accepted."""
    refusal: str | None = None
    """Why the handshake last refused a status in its name, unless one has been accepted since."""
    symptom: Symptom = Symptom.UNREACHABLE
    is_owed_status: bool = True
    """Whether we have news for it that must not wait for the next heartbeat."""
    announced_pause: float = 0.0
    """The seconds of silence that we last told it to expect. With 0, it gets the usual heartbeats."""
    received: int = 0
    """How many of its packets have been accepted in this epoch, and so the number of the next."""
    inbox: list[Frame] = field(default_factory=list)
    """Its packets that have been accepted, and that the node has yet to take."""
    resent_at_serial: int = 0
    """The serial number of our newest status at the time when we last sent it packets again."""

    @property
    def due_at(self) -> float:
        """The end of the pause that it has announced. From then on, we expect the usual heartbeats."""
        return self.heard_at + (self.status.pause if self.status else 0.0)
