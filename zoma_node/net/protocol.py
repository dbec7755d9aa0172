"""The round and recovery protocol, as a state machine with no sockets, no disk and no clock.

The rules:

1.  Handshake. A status is accepted only from this run's neighbour (see `Membership`) with our version
    and settings. A difference stops a node that has not begun its rounds; a running node ignores it.
2.  Epochs. A process starts in an epoch above any that its node has been in, and a node that hears of a
    higher epoch joins it and abandons its rounds. `membership` must be stored before `outbox` is sent,
    so no two processes of one node ever speak in the same epoch.
3.  Polls. Each epoch opens with polls (see `Poll`) that settle the seed and the checkpoint that all
    hold, and closes with one that tells each node that all have stored their result.
4.  Packets. Within an epoch they are numbered, and only the next is accepted. A neighbour is at most one
    message ahead, so a node holds two messages at most: its own for resending, or a neighbour's.
5.  Loss. Links keep order, so a status that counts more packets than arrived proves a loss, and the
    answer asks for them again. No timer resends, so a slow link is never sent anything twice.
    Shares (see `Shares`) are numbered apart, and their loss is proved likewise.
6.  Agreement. A packet whose round or draw differs from ours stops the run.
7.  Liveness. An idle link carries a status every heartbeat. While rounds are slow and all is well, the
    sender makes longer pauses, which it announces. Silence beyond the deadline stops the run.
8.  Endings. `failure` and `finished` spread to every node, and each stays until its neighbours know.
9.  Halts. A node that is asked to stop has all save at a barrier (see `Barriers`), and leaves once a poll
    says that they have. The others wait briefly, in case it is only being restarted, and then stop too.

Under `min_nodes`, `Elastic` changes rules 2, 3, 7, 8 and 9.

The time that is passed in must leave out this node's own pauses, as `clock.now` does.

Frames may be delayed, lost, repeated or reordered: that costs time only.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from zoma_node.net import messages, recovery
from zoma_node.net.barriers import Barriers
from zoma_node.net.membership import IF_ADDED, Membership, differences, remedy_for
from zoma_node.net.messages import HEADER_BYTES, PREFIX_BYTES, Answers, Envelope, Fingerprint, Frame, Status
from zoma_node.net.poll import Poll
from zoma_node.net.shares import Shares

POLLS = OPENING, RESUMING, CLOSING, HALTING = range(4)
HALT_SECONDS = 20.0  # the most that a stop may take. By default, Slurm and Kubernetes kill after 30
_RESTART_SECONDS = 10.0  # for which the others wait for a node that was stopped
# A halt may not have the time to complete a round whose estimate takes longer, so each such round is saved.
_SLOW_ESTIMATE_SECONDS = 5.0
_PARTING_SECONDS, _BRIEF_SECONDS = 2.0, 1.0
_ABSENT = "check that it runs, and its address, firewall and keys"
_UNREACHABLE = "its host does not answer. Check the host, and the network to it"
_CLOSED = "its connection was closed, so its process has probably exited. See its log"
_BLOCKED = (
    "it is alive but blocked, as by compiled code that keeps Python's lock, a debugger or a full link. "
    "Raise timeouts.peer above its longest pause"
)


@dataclass(frozen=True)
class Deadlines:
    start: float
    peer: float
    round: float

    @property
    def heartbeat(self) -> float:
        return min(0.5, self.longest_pause)

    @property
    def longest_pause(self) -> float:
        return self.peer / 10


@dataclass(slots=True)
class Neighbour:
    heard_at: float
    spoke_at: float = float("-inf")
    status: Status | None = None  # the newest that was accepted
    refusal: str | None = None
    symptom: str = _UNREACHABLE  # what its connection says of its silence
    owed_status: bool = True
    pause: float = 0.0  # that we last announced to it, or 0 once we have news for the next heartbeat
    received: int = 0
    inbox: list[Frame] = field(default_factory=list)
    resent_at_serial: int = 0
    shares: Shares = field(init=False)

    @property
    def due_at(self) -> float:
        """Until then it need not speak, beyond the usual heartbeats."""
        return self.heard_at + (self.status.pause if self.status else 0.0)


class Protocol:
    def __init__(
        self,
        me: int,
        names: Sequence[str],
        neighbours: Sequence[int],
        diameter: int,
        settings: Fingerprint,
        deadlines: Deadlines,
        membership: Membership,
        now: float,
    ) -> None:
        self.me, self.names, self.deadlines = me, names, deadlines
        self.neighbours = {peer: Neighbour(heard_at=now) for peer in neighbours}
        self.partners = self.neighbours
        """Those that take part in this epoch."""
        self.membership = membership
        self.outbox: list[tuple[int, Frame]] = []
        self.failure: messages.Failure | None = None
        self.is_asked_to_stop = False
        """Any thread may set this."""
        self._diameter, self._settings = diameter, settings
        self._pieces: list[int] = []
        self._piece_bytes = self._most_pieces = 0
        self.sent = 0
        """Packets in this epoch. A neighbour has answered once as many are `received`."""
        self._earlier: list[bytes] = []
        self._latest: list[bytes] = []
        self._running = False
        self._is_new = membership.epoch == 0
        self.awaited: tuple[int, ...] = ()
        """The nodes that hold this one up, however far away, once that is not brief."""
        self._heard_before = now  # from the sender of the status in hand
        self._worked_at = self._ticked_at = now
        self._woke_at, self._slowness = float("-inf"), 0.0
        self._ended_at: float | None = None
        self._enter(membership.epoch + 1)
        self._first_serial = self._serial = self.epoch << 32  # so serials keep rising across restarts
        self._ending_serial = self._serial

    # What the node does

    def expect(self, message_bytes: Sequence[int], piece_bytes: int) -> None:
        """Fix the sizes of a round's messages, in their order. Packets of any other size are refused."""
        self._pieces = [
            min(piece_bytes, own - at) for own in message_bytes for at in range(0, own, piece_bytes)
        ]
        self._piece_bytes, self._most_pieces = piece_bytes, -(-max(message_bytes, default=0) // piece_bytes)

    def offer(self, poll: int, answers: Answers, now: float) -> None:
        self._worked_at = now
        self.polls[poll].offer(answers)
        self._announce()
        self._settle(now)

    def send(self, round_: int, draw: bool, payload: Frame, now: float) -> None:
        self._worked_at, size, packets = now, self._piece_bytes, []
        for at in range(0, len(payload), size):
            packet = messages.pack_header(self.epoch, self.sent, round_, draw) + payload[at : at + size]
            packets.append(packet)
            self.sent += 1
            for peer, neighbour in self.partners.items():
                self.outbox.append((peer, packet))
                neighbour.spoke_at = now
        self._earlier, self._latest = self._latest, packets

    def take(self, peer: int, now: float) -> list[Frame]:
        """The pieces of the peer's answer to our last message, which must be here. Check `live_epoch` too."""
        inbox, latest, pieces, self._worked_at = self.neighbours[peer].inbox, self._latest, [], now
        if latest and not latest[0].startswith(inbox[0][:HEADER_BYTES]):
            theirs, ours = messages.round_and_draw(inbox[0]), messages.round_and_draw(latest[0])
            self.fail(
                f"node {self.names[peer]} sent round {theirs[0]} with draw {theirs[1]}, but this is round "
                f"{ours[0]} with draw {ours[1]}. Run the same ZOMA and experiment on every node.",
                now,
            )
        for _ in latest:
            pieces.append(inbox.pop(0)[HEADER_BYTES:])
        return pieces

    def share(self, peer: int, payload: bytes, now: float) -> None:
        neighbour = self.neighbours[peer]
        self._slowness = max(now - self._worked_at, 0.9 * self._slowness)
        self._worked_at = neighbour.spoke_at = now
        self.outbox.append((peer, neighbour.shares.pack(payload, self._serial)))

    def take_share(self, peer: int) -> Frame | None:
        return self.neighbours[peer].shares.take()

    def may_pass(self, done: int, now: float) -> bool:
        """Whether it is known by now if this round has a barrier."""
        if self.is_asked_to_stop:  # a quick run would be many rounds further by the next tick
            self._propose_barrier(now)
        return self.barriers.may_pass(done, now)

    def halt(self, now: float) -> None:
        """The node has saved the barrier at which all stop."""
        self._stops_at = now + HALT_SECONDS + _RESTART_SECONDS
        self.offer(HALTING, Answers(), now)

    def secure(self, epoch: int) -> None:
        """Told that every node of that epoch holds one more checkpoint of it."""

    def fail(self, reason: str, now: float, *, bad_input: bool = False, is_local: bool = False) -> None:
        """A failure `is_local` if the other nodes need not share it."""
        if len(reason) > (most := messages.LONGEST_FAILURE):
            reason = f"{reason[: most // 4]}\n...\n{reason[-most // 2 :]}"
        reason = reason.encode(errors="backslashreplace").decode()[:most]
        alone = self._fails_alone(is_local)
        self._end(now, messages.Failure(node=self.me, reason=reason, bad_input=bad_input, alone=alone))

    # What happens to the node

    def receive_packet(self, peer: int, packet: Frame, now: float) -> None:
        neighbour, pieces = self.neighbours[peer], self._pieces
        number = neighbour.received
        if (
            number < self.sent + self._most_pieces
            and len(packet) == HEADER_BYTES + pieces[number % len(pieces)]
            and packet[:PREFIX_BYTES] == messages.packet_prefix(self.epoch, number)
        ):
            neighbour.inbox.append(packet)
            neighbour.received, neighbour.heard_at = number + 1, now
        elif neighbour.shares.accept(packet):
            neighbour.heard_at = now

    def receive_status(self, status: Envelope, now: float) -> bool:
        """Returns whether it was new, and from the true neighbour."""
        neighbour = self.neighbours[status.node]
        if not self._admits(status, now) or not isinstance(status, Status):
            return False
        known = neighbour.status
        if known and known.folder_id == status.folder_id and status.serial <= known.serial:
            return False
        self._heard_before = neighbour.heard_at
        neighbour.status, neighbour.heard_at, neighbour.refusal = status, now, None
        if status.settings is not None or (status.finished and not (known and known.finished)):
            neighbour.owed_status = True
        self._heed(status, known, now)
        return True

    def notice_traffic(self, peer: int, now: float) -> None:
        """Bytes are arriving from the peer though no whole frame yet, or it is taking many of ours."""
        self.neighbours[peer].heard_at = now

    def notice_connection(self, peer: int, closed: bool, acknowledged_at: float) -> None:
        """`acknowledged_at` is when the peer's host last took bytes of ours, which it does unasked."""
        neighbour = self.neighbours[peer]
        blocked = acknowledged_at - neighbour.heard_at > 2.5 * self.deadlines.heartbeat
        neighbour.symptom = _CLOSED if closed else _BLOCKED if blocked else _UNREACHABLE

    def tick(self, now: float) -> None:
        """Check the deadlines, and put the statuses that are due in the outbox."""
        if now - self._ticked_at > self.deadlines.peer:
            self._woke_at = now
        self._ticked_at = now
        if not self.ended:
            self._check_silence(now)
        if not self.ended and not self._has_halted:
            self._check_progress(now)
            self._propose_barrier(now)
        for peer, neighbour in self.neighbours.items():
            pause = self._pause_for(neighbour, now)
            interval = max(self.deadlines.heartbeat, min(pause, neighbour.pause))
            if neighbour.owed_status or now - neighbour.spoke_at >= interval:
                neighbour.pause = pause
                self.outbox.append((peer, self.status_for(peer)))
                neighbour.owed_status, neighbour.spoke_at = False, now

    # What can be asked

    @property
    def ended(self) -> bool:
        return self.failure is not None or self.membership.finished

    @property
    def can_halt(self) -> bool:
        """Whether rounds are under way, and no neighbour is known to be gone. Any thread may ask."""
        is_gone = (
            partner.symptom == _CLOSED and self._ticked_at > partner.heard_at + _PARTING_SECONDS
            for partner in list(self.partners.values())
        )
        return self.polls[RESUMING].complete and not self.ended and not any(is_gone)

    def may_stop(self, now: float) -> bool:
        """After a `halt`."""
        return now > self._stops_at or (self.is_asked_to_stop and self.polls[HALTING].complete)

    def agreed(self, poll: int) -> Answers | None:
        return self.polls[poll].answers if self.polls[poll].complete else None

    def may_leave(self, now: float) -> bool:
        if not self.ended:
            return False
        statuses = [neighbour.status for neighbour in self.partners.values()]
        waited = now - (self._worked_at if self._ended_at is None else self._ended_at)
        if self.failure:
            return waited >= _PARTING_SECONDS or all(status and status.failure for status in statuses)
        if all(status and status.finished and status.echo > self._ending_serial for status in statuses):
            return True
        all_know = all(status and status.finished for status in statuses)
        return waited >= (_PARTING_SECONDS if all_know else self.deadlines.peer)

    def waiting_for(self) -> list[int]:
        if poll := next((poll for poll in self.polls if poll.has_offer and not poll.complete), None):
            return poll.lagging()
        late = [peer for peer, its in self.partners.items() if its.received < self.sent or its.shares.awaited]
        return late or self.barriers.awaited()

    def status_for(self, peer: int) -> bytes:
        neighbour, theirs = self.neighbours[peer], self.neighbours[peer].status
        lost = theirs and theirs.epoch == self.epoch and theirs.sent > neighbour.received
        greeted = theirs and self._is_greeted(theirs) and not neighbour.refusal
        self._serial += 1
        return messages.pack_status(
            Status(
                version=messages.VERSION,
                node=self.me,
                folder_id=self.membership.folder_id,
                knows=self.membership.bound.get(peer),
                serial=self._serial,
                echo=theirs.serial if theirs else 0,
                epoch=self.epoch,
                settings=None if greeted else self._settings,
                polls=tuple((at, p.level, p.answers) for at, p in enumerate(self.polls) if p.interests(peer)),
                barriers=self.barriers.news_for(peer),
                pause=neighbour.pause,
                sent=self.sent,
                resend_from=neighbour.received if lost else None,
                shares=neighbour.shares.received,
                finished=self.membership.finished,
                failure=self.failure,
                awaits=self.awaited,
                **self._more_status(peer),
            )
        )

    # The rules

    @property
    def _has_halted(self) -> bool:
        return self.polls[HALTING].has_offer

    def _with_hint_if_added(self, reason: str) -> str:
        """If no neighbour has answered a new node, their topology may not list it."""
        was_answered = any(neighbour.status for neighbour in self.neighbours.values())
        return f"{reason} {IF_ADDED}" if self._is_new and not was_answered else reason

    def _propose_barrier(self, now: float) -> None:
        is_slow = now - self._worked_at > _SLOW_ESTIMATE_SECONDS and not self.waiting_for()
        if self.barriers.propose(self.me if self.is_asked_to_stop else None, is_slow, now):
            self._announce()

    def _more_status(self, peer: int) -> dict[str, Any]:
        return {}

    def _fails_alone(self, is_local: bool) -> bool:
        return False

    def _is_greeted(self, status: Status) -> bool:
        """Whether its sender has heard this very process."""
        return self._first_serial < status.echo <= self._serial

    def _heed(self, status: Status, known: Status | None, now: float) -> None:
        if known and known.folder_id != status.folder_id:
            self._enter(self.epoch + 1)  # it lost its folder, and with it the memory of its epochs
        if status.failure or status.finished:
            self._end(now, status.failure)
        elif status.epoch > self.epoch and not self.ended:
            self._enter(status.epoch)
        if status.epoch == self.epoch and not self.ended:
            self._follow(status, now)

    def _pause_for(self, neighbour: Neighbour, now: float) -> float:
        """About as long as a round takes, so that heartbeats cost no more than its few numbers do."""
        heartbeat, slowness = self.deadlines.heartbeat, max(self._slowness, now - self._worked_at)
        is_well = neighbour.status and neighbour.symptom != _CLOSED and now < neighbour.due_at + 3 * heartbeat
        if self.ended or not is_well or slowness < 2 * heartbeat:
            return 0.0
        return min(slowness, self.deadlines.longest_pause)

    def _admits(self, status: Envelope, now: float) -> bool:
        neighbour, name = self.neighbours[status.node], self.names[status.node]
        settings = status.settings if isinstance(status, Status) else None
        known = neighbour.status
        if self.membership.is_stranger(status) or (
            settings is not None and settings.get("run_id") != self._settings.get("run_id")
        ):
            neighbour.refusal = (
                f"a node named {name} answers, but its run identity differs: it belongs to another run, "
                "or one of the two has lost its folder"
            )
            if settings == self._settings and not self._running and (lost := self._lost_folder(status)):
                self.fail(recovery.lost_folder(lost), now, bad_input=True)
            return False
        if not isinstance(status, Status):
            problem = f"the protocol version is {messages.VERSION} here and {status.version} on node {name}"
        elif settings is None:
            return bool(known and known.process == status.process)
        elif not (problem := differences(self._settings, settings, "here", f"on node {name}")):
            return True
        neighbour.refusal = problem
        if not self._running and known is None:
            remedy = remedy_for(
                self._settings, settings or {}, "Give every node the same ZOMA and experiment."
            )
            self.fail(f"{problem}. {remedy}", now, bad_input=True)
        return False

    def _lost_folder(self, stranger: Envelope) -> str | None:
        """Of two nodes of one experiment, the one that knows no other, though it was meant to continue."""
        if self.membership.bound and stranger.knows is None:
            return self.names[stranger.node]
        return self.names[self.me] if self.membership.resuming and not self.membership.bound else None

    def _enter(self, epoch: int) -> None:
        self.epoch = epoch
        self.live_epoch = None if self.ended else epoch  # one comparison tells a node to abandon its rounds
        self.membership = replace(self.membership, epoch=epoch)
        self.polls = [Poll[Answers](self.partners, self._diameter) for _ in POLLS]
        self.barriers = Barriers(self.partners, self._diameter)
        self._stops_at = math.inf
        self.sent = 0
        self._earlier, self._latest = [], []
        for neighbour in self.neighbours.values():
            neighbour.received, neighbour.owed_status, neighbour.shares = 0, True, Shares(epoch)
            neighbour.inbox.clear()

    def _follow(self, status: Status, now: float) -> None:
        peer, neighbour = status.node, self.neighbours[status.node]
        for index, level, answers in status.polls:
            if index < len(self.polls) and self.polls[index].hear(peer, level, answers):
                self._announce()
        self._settle(now)
        for number, level, barrier in status.barriers:
            if self.barriers.hear(peer, number, level, barrier):
                self._announce()
        if status.sent > neighbour.received:
            neighbour.owed_status = True
        # A request made before our last resend reached the peer is already answered.
        if status.resend_from is not None and status.echo > neighbour.resent_at_serial:
            kept = enumerate(self._earlier + self._latest, self.sent - len(self._earlier + self._latest))
            self.outbox += [(peer, packet) for number, packet in kept if number >= status.resend_from]
            neighbour.resent_at_serial = self._serial
        self.outbox += [(peer, share) for share in neighbour.shares.lost(status, self._serial)]

    def _settle(self, now: float) -> None:
        if self.polls[RESUMING].complete and not self._running:
            self._running = True
            folder_ids = {peer: n.status.folder_id for peer, n in self.neighbours.items() if n.status}
            self.membership = replace(self.membership, bound=folder_ids)
        if self.polls[HALTING].complete:
            self._stops_at = min(self._stops_at, now + _RESTART_SECONDS)
        if self.polls[CLOSING].complete:
            self._end(now, None)

    def _announce(self) -> None:
        for neighbour in self.neighbours.values():
            neighbour.owed_status = True

    def _end(self, now: float, failure: messages.Failure | None) -> None:
        if not self.ended:
            self.failure, self._ended_at, self._ending_serial = failure, now, self._serial
            self.membership = replace(self.membership, finished=failure is None)
            self.live_epoch = None
            self._announce()

    def _check_silence(self, now: float) -> None:
        if self._has_halted:  # neighbours are then expected to leave
            return
        for peer, neighbour in self.neighbours.items():
            key, what = (
                ("peer", "has been silent for") if neighbour.status else ("start", "did not join within")
            )
            if now - neighbour.heard_at > (deadline := getattr(self.deadlines, key)):
                hint = neighbour.refusal or (neighbour.symptom if neighbour.status else _ABSENT)
                if neighbour.status and neighbour.heard_at < self._woke_at + self.deadlines.peer / 2:
                    hint = (
                        f"it has given up on node {self.names[self.me]}, which was silent first: {_BLOCKED}"
                    )
                reason = f"node {self.names[peer]} {what} {deadline:g} s (timeouts.{key}): {hint}."
                self.fail(self._with_hint_if_added(reason), now)

    def _check_progress(self, now: float) -> None:
        found = set[int]()
        for peer in self.waiting_for() if now - self._worked_at > _BRIEF_SECONDS else ():
            neighbour = self.neighbours[peer]
            is_alive = neighbour.status and now < neighbour.due_at + 3 * self.deadlines.heartbeat
            theirs = neighbour.status.awaits if neighbour.status and is_alive else ()
            found.update([node for node in theirs if node != self.me and node < len(self.names)] or [peer])
        if (awaited := tuple(sorted(found)[: messages.MOST_AWAITED])) != self.awaited:
            self.awaited = awaited
            if awaited and now - self._worked_at > self._slowness * 2:  # slow rounds are no news
                # With the next heartbeat. At once, each change would cross the whole network, and on a
                # crowded host that traffic would itself hold up the nodes.
                for neighbour in self.neighbours.values():
                    neighbour.pause = 0.0
        # The node that is stuck gives up first, so that its account is the one that spreads.
        waiting = [self.names[node] for node in self.awaited or self.waiting_for()]
        if now - self._worked_at > self.deadlines.round + (self.deadlines.start if waiting else 0):
            who = f"node {', '.join(waiting)}" if waiting else "its objective"
            reason = f"waited over {self.deadlines.round:g} s for {who}. Raise timeouts.round."
            self.fail(reason, now, is_local=not waiting)
