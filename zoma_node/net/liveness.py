"""Heartbeats and deadlines: when to speak, who has gone silent, and who holds this node up. No I/O.

A heartbeat is a status that is sent because a link has been idle. See rule 7 in `protocol.py`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from zoma_node.net.messages import MOST_AWAITED
from zoma_node.net.neighbour import Neighbour, Symptom

_HEARTBEAT_SECONDS = 0.5
_STATUSES_PER_DEADLINE = 10  # at least, so that a few lost ones do not end the run
_LATE_HEARTBEATS = 3  # A neighbour that has missed this many is in trouble, though not yet given up.
_SLOW_ROUND_HEARTBEATS = 2  # Rounds that last this many heartbeats are slow enough for longer pauses.
_BLOCKED_HEARTBEATS = 2.5  # A host that takes our bytes this long after its node last spoke is alive.
_RECONNECT_SECONDS = 2.0  # A connection that stays closed for longer is taken for a process that has exited.
_BRIEF_WAIT_SECONDS = 1.0  # Shorter waits are normal, and nobody is told of them.
_ROUND_TIME_DECAY = 0.9  # with each share, so that one slow round is remembered for a while


@dataclass(frozen=True)
class Deadlines:
    """The experiment's `timeouts`, in seconds."""

    start: float
    """For a neighbour to answer for the first time."""
    peer: float
    """For a neighbour to stay silent after that."""
    round: float
    """For this node to make no progress."""

    @property
    def heartbeat(self) -> float:
        """The usual time between two statuses on an idle link."""
        return min(_HEARTBEAT_SECONDS, self.longest_pause)

    @property
    def longest_pause(self) -> float:
        return self.peer / _STATUSES_PER_DEADLINE


class Stall(NamedTuple):
    """A node has made no progress within `timeouts.round`."""

    reason: str
    is_local: bool  # whether it waits for its own objective, and not for another node


class Liveness:
    def __init__(
        self,
        me: int,
        names: Sequence[str],
        neighbours: Mapping[int, Neighbour],
        deadlines: Deadlines,
        now: float,
    ) -> None:
        self.worked_at = now
        """When this node last made progress: it sent or took a message, or answered a poll."""
        self.awaited: tuple[int, ...] = ()
        """The nodes that hold this one up, however far away, once the wait is not brief."""
        self._me = me
        self._names = names
        self._neighbours = neighbours
        self._deadlines = deadlines
        self._round_seconds = 0.0  # a decaying maximum of the time for which the node works before a share
        self._ticked_at = now
        self._unblocked_at = -math.inf  # the end of this node's own last silence beyond `timeouts.peer`

    # What happens

    def note_tick(self, now: float) -> None:
        if now - self._ticked_at > self._deadlines.peer:
            self._unblocked_at = now
        self._ticked_at = now

    def note_share(self, now: float) -> None:
        """Count the sending of a share as progress, and learn from it how long rounds take."""
        self._round_seconds = max(now - self.worked_at, _ROUND_TIME_DECAY * self._round_seconds)
        self.worked_at = now

    def note_connection(self, neighbour: Neighbour, closed: bool, acknowledged_at: float) -> None:
        """Diagnose a silence. A host acknowledges our bytes even while its node is blocked."""
        if closed:
            neighbour.symptom = Symptom.CLOSED
        elif acknowledged_at - neighbour.heard_at > _BLOCKED_HEARTBEATS * self._deadlines.heartbeat:
            neighbour.symptom = Symptom.BLOCKED
        else:
            neighbour.symptom = Symptom.UNREACHABLE

    # When to speak

    def pause_for(self, neighbour: Neighbour, now: float) -> float:
        """Return the silence to announce to a neighbour, or 0 for the usual heartbeats.

        It is about as long as a round, so that heartbeats cost no more than a round's few numbers do.
        """
        if neighbour.symptom is Symptom.CLOSED or not self._is_punctual(neighbour, now):
            return 0.0
        round_seconds = max(self._round_seconds, now - self.worked_at)
        if round_seconds < _SLOW_ROUND_HEARTBEATS * self._deadlines.heartbeat:
            return 0.0
        return min(round_seconds, self._deadlines.longest_pause)

    def is_heartbeat_due(self, neighbour: Neighbour, pause: float, now: float) -> bool:
        """Whether the link has been idle for too long. A longer `pause` holds only once it is announced."""
        interval = max(self._deadlines.heartbeat, min(pause, neighbour.announced_pause))
        return now - neighbour.spoke_at >= interval

    # Who is silent

    def has_exited(self, neighbour: Neighbour) -> bool:
        is_closed = neighbour.symptom is Symptom.CLOSED
        return is_closed and self._ticked_at > neighbour.heard_at + _RECONNECT_SECONDS

    def find_silence(self, now: float) -> str | None:
        """Return the error for the first neighbour that is silent beyond its deadline, if there is one."""
        deadlines = self._deadlines
        for peer, neighbour in self._neighbours.items():
            name = self._names[peer]
            silent_seconds = now - neighbour.heard_at
            if neighbour.status is None:
                if silent_seconds > deadlines.start:
                    hint = neighbour.refusal or "check that it runs, and its address, firewall and keys"
                    return f"node {name} did not join within {deadlines.start:g} s (timeouts.start): {hint}."
            elif silent_seconds > deadlines.peer:
                hint = self._explain_silence(neighbour)
                return f"node {name} has been silent for {deadlines.peer:g} s (timeouts.peer): {hint}."
        return None

    def _explain_silence(self, neighbour: Neighbour) -> str:
        # Its last frames may have lain unread while we were blocked, and so seem newer than they are.
        if neighbour.heard_at < self._unblocked_at + self._deadlines.peer / 2:
            my_name = self._names[self._me]
            return f"it has given up on node {my_name}, which was silent first: {Symptom.BLOCKED.value}"
        return neighbour.refusal or neighbour.symptom.value

    def _is_punctual(self, neighbour: Neighbour, now: float) -> bool:
        """Whether the neighbour has joined, and its heartbeats arrive about when they should."""
        if neighbour.status is None:
            return False
        return now < neighbour.due_at + _LATE_HEARTBEATS * self._deadlines.heartbeat

    # Who holds this node up

    def update_awaited(self, late_peers: Sequence[int], now: float) -> None:
        """Work out `awaited`, given the neighbours for which this node waits directly."""
        idle_seconds = now - self.worked_at
        causes: set[int] = set()
        if idle_seconds > _BRIEF_WAIT_SECONDS:
            for peer in late_peers:
                causes.update(self._awaited_by(peer, now) or [peer])
        awaited = tuple(sorted(causes)[:MOST_AWAITED])
        if awaited == self.awaited:
            return
        self.awaited = awaited
        # A wait that is not much longer than a usual round is no news.
        if awaited and idle_seconds > self._round_seconds * 2:
            # The news goes with the next heartbeat. If it went at once, each change would cross the whole
            # network, and on a crowded host that traffic would itself hold up the nodes.
            for neighbour in self._neighbours.values():
                neighbour.announced_pause = 0.0

    def find_stall(self, late_peers: Sequence[int], now: float) -> Stall | None:
        """Return the error if this node has made no progress within its deadline."""
        deadlines = self._deadlines
        awaited = self.awaited or late_peers
        # A node that waits for others allows more time. So the one that is stuck gives up first, and its
        # account is the one that spreads.
        extra_seconds = deadlines.start if awaited else 0.0
        if now - self.worked_at <= deadlines.round + extra_seconds:
            return None
        culprit = "node " + ", ".join(self._names[node] for node in awaited) if awaited else "its objective"
        reason = f"waited over {deadlines.round:g} s for {culprit}. Raise timeouts.round."
        return Stall(reason, is_local=not awaited)

    def _awaited_by(self, peer: int, now: float) -> list[int]:
        """Return the other nodes for which a neighbour says that it waits, unless that word is stale."""
        neighbour = self._neighbours[peer]
        if neighbour.status is None or not self._is_punctual(neighbour, now):
            return []
        return [node for node in neighbour.status.awaits if node != self._me and node < len(self._names)]
