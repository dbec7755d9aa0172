"""The round and recovery protocol, as a state machine with no sockets, no disk and no clock.

Neighbours send each other two kinds of frame. Packets carry the rounds' messages, and a status carries all
else that its sender has to say. Each status has a serial number, and echoes the newest one that its sender
has heard from the receiver. A driver passes frames and the time in, calls `tick`, and sends the `outbox`.

The rules:

1.  Handshake. A status is accepted only from this run's neighbour with our version and settings (see
    `Handshake`). A difference stops a node that has not begun its rounds; a running node ignores it.
    Each node's folder has a random id. Once rounds begin, a node is `bound` to its neighbours' ids, and tells
    each which id it `knows`. So a node that has lost its folder, or belongs to another run, is refused.
2.  Epochs. A process starts in an epoch above any that its node has been in, and a node that hears of a
    higher epoch joins it and abandons its rounds. `membership` must be stored before `outbox` is sent,
    so no two processes of one node ever speak in the same epoch.
3.  Polls. Each epoch opens with polls (see `Poll`) that settle the seed and the checkpoint that all
    hold, and closes with one that tells each node that all have stored their result. A poll's level
    is the number of hops from which it has heard, so it is complete at the graph's diameter.
4.  Packets. Within an epoch they are numbered, and only the next is accepted. A neighbour is at most one
    message ahead, so a node holds two messages at most: its own for resending, or a neighbour's.
5.  Loss. A connection keeps order, so a status that counts more packets than arrived proves a loss, and the
    answer asks for them again. No timer resends, so a slow link is never sent anything twice.
    Shares, the packets with which nodes pool numbers, are numbered apart and treated likewise.
6.  Agreement. A packet whose round or draw (the round's common coin) differs from ours stops the run.
7.  Liveness. An idle link carries a status every heartbeat (see `Liveness`). While rounds are slow and all
    is well, the sender makes longer pauses, which it announces. Silence beyond the deadline stops the run.
    So does a stall: too long a wait for nodes that are alive. A status tells whom its sender `awaits`.
8.  Endings. `failure` and `finished` spread to every node. Each stays until its neighbours know, but only
    for a bounded time.
9.  Halts. A barrier is a coming round that all agree to save (see `Barriers`). A node that is asked to stop
    proposes one, and leaves once a poll says that all have saved it. The others wait briefly, in case it
    is only being restarted, and then stop too.

Under `min_nodes`, the subclass `Elastic` changes rules 2, 3, 7, 8 and 9.

The time that is passed in must leave out this node's own pauses, as `clock.now` does.

Frames may be delayed or lost, and around a reconnect also repeated or reordered. That costs time only.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from zoma_node.net import messages
from zoma_node.net.barriers import Barriers
from zoma_node.net.handshake import Handshake
from zoma_node.net.liveness import Deadlines, Liveness
from zoma_node.net.membership import ADDED_NODE_HINT, Membership
from zoma_node.net.messages import (
    HEADER_BYTES,
    PREFIX_BYTES,
    Answers,
    ElasticFields,
    Envelope,
    Failure,
    Fingerprint,
    Frame,
    Status,
    pack_header,
    packet_prefix,
)
from zoma_node.net.neighbour import Neighbour
from zoma_node.net.packets import PieceSizes, ResendBuffer, piece_sizes
from zoma_node.net.poll import Poll
from zoma_node.net.shares import Shares

# The polls of an epoch. Their numbers go on the wire.
OPENING = 0  # settles the seed, and what the nodes' data have in common
RESUMING = 1  # settles the checkpoint from which the rounds go on
CLOSING = 2  # tells that all nodes have stored their result
HALTING = 3  # tells that all nodes have saved the round at which they stop
POLLS = (OPENING, RESUMING, CLOSING, HALTING)

HALT_SECONDS = 20.0  # the most that a stop may take. By default, Slurm and Kubernetes kill after 30
_RESTART_SECONDS = 10.0  # for which the others wait for a node that was stopped
_PARTING_SECONDS = 2.0  # for which a node waits for a last status that it can do without
# A halt may not have the time to complete a round that computes for longer, so each such round is saved.
_SLOW_ESTIMATE_SECONDS = 5.0


class Protocol:
    """One node's side of the protocol. Nodes are known by their index in `names`, and this one is `me`."""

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
        self.me = me
        self.names = names
        self.deadlines = deadlines
        self.outbox: list[tuple[int, Frame]] = []
        """The frames to be sent, each after its receiver."""
        self.is_asked_to_stop = False
        """Any thread may set this."""
        self.has_begun_rounds = False
        """Whether this process has, in any epoch."""
        self.failure: Failure | None = None

        self.epoch = membership.epoch + 1
        self.membership = replace(membership, epoch=self.epoch)
        self.live_epoch = None if membership.finished else self.epoch
        """The epoch, or None once the run has ended. One comparison tells a node to abandon its rounds."""
        self.neighbours = {peer: Neighbour(Shares(self.epoch), heard_at=now) for peer in neighbours}
        self.partners = self.neighbours
        """The neighbours that take part in this epoch. Only under `min_nodes` can they be fewer than all."""
        self.sent = 0
        """Packets in this epoch. A neighbour has answered our last message once as many are `received`."""

        self._diameter = diameter
        self.polls = self._new_polls()
        self.barriers = Barriers(self.partners, diameter)
        self.liveness = Liveness(me, names, self.neighbours, deadlines, now)
        self._handshake = Handshake(me, names, settings)
        self._piece_sizes = PieceSizes()
        self._resend_buffer = ResendBuffer()

        self._is_first_process = membership.epoch == 0
        self._first_serial = self.epoch << messages.SERIAL_BITS  # so that serials rise across restarts
        self._serial = self._first_serial  # of our newest status
        self._ended_at: float | None = None
        self._serial_at_end = self._serial  # Any later status of ours tells of the ending.
        self._stops_at = math.inf  # when a halted node stops waiting

    # Messages. `send`, `receive_packet` and `take` run in every round, so they do their work in place.

    def expect(self, message_bytes: Sequence[int], piece_bytes: int) -> None:
        """Fix the sizes of a round's messages, in their order. Packets of any other size are refused."""
        self._piece_sizes = piece_sizes(message_bytes, piece_bytes)

    def send(self, round_: int, draw: bool, payload: Frame, now: float) -> None:
        """Cut a message into numbered packets, and put them in the outbox for every partner."""
        self.liveness.worked_at = now
        piece_bytes = self._piece_sizes.largest
        packets = []
        for start in range(0, len(payload), piece_bytes):
            packet = pack_header(self.epoch, self.sent, round_, draw) + payload[start : start + piece_bytes]
            packets.append(packet)
            self.sent += 1
            for peer, neighbour in self.partners.items():
                self.outbox.append((peer, packet))
                neighbour.spoke_at = now
        kept = self._resend_buffer
        kept.previous = kept.latest
        kept.latest = packets

    def receive_packet(self, peer: int, packet: Frame, now: float) -> None:
        """Accept the peer's next packet or its next share, and drop anything else (rule 4)."""
        neighbour = self.neighbours[peer]
        number = neighbour.received
        sizes = self._piece_sizes
        # The packet must be at most one message ahead, of the expected size, and the next of this epoch.
        if (
            number < self.sent + sizes.most_per_message
            and len(packet) == HEADER_BYTES + sizes.in_round[number % len(sizes.in_round)]
            and packet[:PREFIX_BYTES] == packet_prefix(self.epoch, number)
        ):
            neighbour.inbox.append(packet)
            neighbour.received = number + 1
            neighbour.heard_at = now
        elif neighbour.shares.accept(packet):
            neighbour.heard_at = now

    def take(self, peer: int, now: float) -> list[Frame]:
        """Return the pieces of the peer's counterpart to our last message, which must have arrived.

        Both are messages of the same round, so their headers must be equal. A disagreement (rule 6) ends the
        run, so the caller must check `live_epoch` before it uses the pieces.
        """
        self.liveness.worked_at = now
        inbox = self.neighbours[peer].inbox
        sent_packets = self._resend_buffer.latest
        if sent_packets and not sent_packets[0].startswith(inbox[0][:HEADER_BYTES]):
            self._fail_on_disagreement(peer, inbox[0], sent_packets[0], now)
        if len(sent_packets) == 1:  # as most messages are
            return [inbox.pop(0)[HEADER_BYTES:]]
        return [inbox.pop(0)[HEADER_BYTES:] for _ in sent_packets]

    def share(self, peer: int, payload: bytes, now: float) -> None:
        """Put a share for one neighbour in the outbox."""
        neighbour = self.neighbours[peer]
        self.liveness.note_share(now)
        neighbour.spoke_at = now
        # If the peer later echoes a newer status of ours and still lacks this share, then it was lost.
        self.outbox.append((peer, neighbour.shares.pack(payload, self._serial)))

    def take_share(self, peer: int) -> Frame | None:
        """Return the peer's next share, or None if it has yet to arrive."""
        return self.neighbours[peer].shares.take()

    def _fail_on_disagreement(self, peer: int, peer_packet: Frame, sent_packet: Frame, now: float) -> None:
        peer_round, peer_draw = messages.round_and_draw(peer_packet)
        round_, draw = messages.round_and_draw(sent_packet)
        self.fail(
            f"node {self.names[peer]} sent round {peer_round} with draw {peer_draw}, but this is round "
            f"{round_} with draw {draw}. Run the same ZOMA and experiment on every node.",
            now,
        )

    # Polls, barriers and halts

    def offer(self, poll: int, answers: Answers, now: float) -> None:
        """Put this node's answers into one of the `POLLS`."""
        self.liveness.worked_at = now
        self.polls[poll].offer(answers)
        self._announce()
        self._act_on_polls(now)

    def agreed(self, poll: int) -> Answers | None:
        """Return the merged answers of all nodes, or None while the poll is not complete."""
        return self.polls[poll].answers if self.polls[poll].complete else None

    def may_pass(self, done: int, now: float) -> bool:
        """Whether the node, with `done` rounds complete, may start the next.

        It may not while the nodes might still choose round `done` as a barrier. If the node has been asked
        to stop, this first proposes one.
        """
        if self.is_asked_to_stop:  # a quick run would be many rounds further by the next tick
            self._propose_barrier(now)
        return self.barriers.may_pass(done, now)

    def note_common_checkpoint(self, epoch: int) -> None:
        """Note that every node of `epoch` holds one more checkpoint of it. Only `Elastic` needs to know."""

    @property
    def can_halt(self) -> bool:
        """Whether rounds are under way, and no partner is known to be gone. Any thread may ask."""
        if not self.polls[RESUMING].complete or self.ended:
            return False
        partners = list(self.partners.values())  # a copy, since another thread may change them
        return not any(self.liveness.has_exited(partner) for partner in partners)

    def halt(self, now: float) -> None:
        """Tell the others that this node has saved the barrier at which all stop."""
        # This is the latest time. `_act_on_polls` brings it forward once all nodes have saved.
        self._stops_at = now + HALT_SECONDS + _RESTART_SECONDS
        self.offer(HALTING, Answers(), now)

    def may_stop(self, now: float) -> bool:
        """Whether a node that has called `halt` is done waiting (rule 9)."""
        return now > self._stops_at or (self.is_asked_to_stop and self.polls[HALTING].complete)

    def _new_polls(self) -> list[Poll[Answers]]:
        return [Poll[Answers](self.partners, self._diameter) for _ in POLLS]

    def _propose_barrier(self, now: float) -> None:
        """Propose a barrier if this node is asked to stop, is out of time, or is due for a checkpoint.

        `barriers` keeps the times that this takes, and has polls of its own, which are not among `POLLS`.
        """
        # A node that waits for nobody, and has not called us for long, is at work on its gradient estimate.
        is_slow = now - self.liveness.worked_at > _SLOW_ESTIMATE_SECONDS and not self.waiting_for()
        stopping_node = self.me if self.is_asked_to_stop else None
        if self.barriers.propose(stopping_node, is_slow, now):
            self._announce()

    # Statuses

    def receive_status(self, status: Envelope, now: float) -> bool:
        """Act on a status. The driver passes only those that name a neighbour as their sender.

        Returns whether it was new, and from the true neighbour. A status of another version of the protocol
        is a bare `Envelope`, and is never accepted. A refusal leaves its reason in `neighbour.refusal`.
        """
        neighbour = self.neighbours[status.node]
        previous = neighbour.status
        verdict = self._handshake.judge(status, previous, self.membership)
        if verdict.refusal:
            neighbour.refusal = verdict.refusal
        if verdict.reason_to_stop and not self.has_begun_rounds:
            self.fail(verdict.reason_to_stop, now, bad_input=True)
        if not verdict.is_accepted or not isinstance(status, Status):
            return False
        if previous and previous.folder_id == status.folder_id and status.serial <= previous.serial:
            return False
        previously_heard_at = neighbour.heard_at
        neighbour.status = status
        neighbour.heard_at = now
        neighbour.refusal = None
        # A neighbour that sends its settings, or has just finished, waits to see that we have heard.
        has_just_finished = status.finished and not (previous and previous.finished)
        if status.settings is not None or has_just_finished:
            neighbour.is_owed_status = True
        self._react_to_status(status, previous, previously_heard_at, now)
        return True

    def status_for(self, peer: int) -> bytes:
        """Return a new status for the peer, as a frame."""
        neighbour = self.neighbours[peer]
        heard = neighbour.status
        has_lost_packets = heard is not None and heard.epoch == self.epoch and heard.sent > neighbour.received
        is_handshake_done = heard is not None and self._echoes_this_process(heard) and not neighbour.refusal
        polls = tuple(
            (index, poll.level, poll.answers)
            for index, poll in enumerate(self.polls)
            if poll.has_news_for(peer)
        )
        self._serial += 1
        status = Status(
            version=messages.VERSION,
            node=self.me,
            folder_id=self.membership.folder_id,
            knows=self.membership.bound.get(peer),
            serial=self._serial,
            echo=heard.serial if heard else 0,
            epoch=self.epoch,
            settings=None if is_handshake_done else self._handshake.settings,
            polls=polls,
            barriers=self.barriers.news_for(peer),
            pause=neighbour.announced_pause,
            sent=self.sent,
            resend_from=neighbour.received if has_lost_packets else None,
            shares=neighbour.shares.received,
            finished=self.membership.finished,
            failure=self.failure,
            awaits=self.liveness.awaited,
            **self._extra_status_fields(peer),
        )
        return messages.pack_status(status)

    def _echoes_this_process(self, status: Status) -> bool:
        """Whether its sender has heard this very process, and not only an earlier one of this node."""
        return self._first_serial < status.echo <= self._serial

    def _announce(self) -> None:
        """Have the next tick send a status to every neighbour."""
        for neighbour in self.neighbours.values():
            neighbour.is_owed_status = True

    def _apply_status(self, status: Status, now: float) -> None:
        """Take in the polls and barriers of a partner that is in our epoch, and repair losses."""
        for index, level, answers in status.polls:
            if index < len(self.polls) and self.polls[index].hear(status.node, level, answers):
                self._announce()
        self._act_on_polls(now)
        for number, level, barrier in status.barriers:
            if self.barriers.hear(status.node, number, level, barrier):
                self._announce()
        self._repair_losses(status)

    def _repair_losses(self, status: Status) -> None:
        """Ask for the packets that we lack, and resend the packets and the shares that the peer lacks."""
        peer = status.node
        neighbour = self.neighbours[peer]
        if status.sent > neighbour.received:
            neighbour.is_owed_status = True  # `status_for` will put the request in
        # Resend only if the peer has heard a status that followed our last resend, and so has missed that.
        if status.resend_from is not None and status.echo > neighbour.resent_at_serial:
            for packet in self._resend_buffer.packets_from(status.resend_from, self.sent):
                self.outbox.append((peer, packet))
            neighbour.resent_at_serial = self._serial
        for share in neighbour.shares.resend_lost(status, self._serial):
            self.outbox.append((peer, share))

    # Time

    def tick(self, now: float) -> None:
        """Check the deadlines, and put the statuses that are due in the outbox."""
        self.liveness.note_tick(now)
        if not self.ended:
            self._check_neighbours(now)
        if not self.ended and not self.polls[HALTING].has_offer:
            self._check_progress(now)
            self._propose_barrier(now)
        for peer, neighbour in self.neighbours.items():
            pause = 0.0 if self.ended else self.liveness.pause_for(neighbour, now)
            if neighbour.is_owed_status or self.liveness.is_heartbeat_due(neighbour, pause, now):
                neighbour.announced_pause = pause
                self.outbox.append((peer, self.status_for(peer)))
                neighbour.is_owed_status = False
                neighbour.spoke_at = now

    def notice_traffic(self, peer: int, now: float) -> None:
        """Count it as a sign of life that part of a frame has come from the peer, or it takes our bytes."""
        self.neighbours[peer].heard_at = now

    def waiting_for(self) -> list[int]:
        """Return the neighbours from which this node needs something before it can go on."""
        for poll in self.polls:
            if poll.has_offer and not poll.complete:
                return poll.lagging()
        late_peers = [
            peer
            for peer, partner in self.partners.items()
            if partner.received < self.sent or partner.shares.is_awaited
        ]
        return late_peers or self.barriers.awaited()

    def _check_progress(self, now: float) -> None:
        late_peers = self.waiting_for()
        self.liveness.update_awaited(late_peers, now)
        stall = self.liveness.find_stall(late_peers, now)
        if stall:
            self.fail(stall.reason, now, is_local=stall.is_local)

    # Endings

    @property
    def ended(self) -> bool:
        return self.failure is not None or self.membership.finished

    def fail(self, reason: str, now: float, *, bad_input: bool = False, is_local: bool = False) -> None:
        """End the run, unless it has ended. A failure `is_local` if the other nodes need not share it."""
        failure = Failure(
            node=self.me,
            reason=messages.sendable_reason(reason),
            bad_input=bad_input,
            alone=self._fails_alone(is_local),
        )
        self._end(now, failure)

    def may_leave(self, now: float) -> bool:
        """Whether the run has ended, and the partners know it or have had their time to learn (rule 8)."""
        if not self.ended:
            return False
        statuses = [partner.status for partner in self.partners.values()]
        # A process that was started after the run had finished counts from `worked_at`, which is its start.
        ended_at = self.liveness.worked_at if self._ended_at is None else self._ended_at
        waited = now - ended_at
        if self.failure:
            return waited >= _PARTING_SECONDS or all(status and status.failure for status in statuses)
        if not all(status and status.finished for status in statuses):
            return waited >= self.deadlines.peer  # such a partner may still need us, to complete its poll
        all_have_heard_us = all(status and status.echo > self._serial_at_end for status in statuses)
        return all_have_heard_us or waited >= _PARTING_SECONDS

    def _end(self, now: float, failure: Failure | None) -> None:
        """End the run with a failure, or as finished if there is none. Only the first ending counts."""
        if self.ended:
            return
        self.failure = failure
        self._ended_at = now
        self._serial_at_end = self._serial
        self.membership = replace(self.membership, finished=failure is None)
        self.live_epoch = None
        self._announce()

    def _with_hint_if_added(self, reason: str) -> str:
        """Add a hint if this node is new and no neighbour has answered: their topology may not list it."""
        was_answered = any(neighbour.status for neighbour in self.neighbours.values())
        return f"{reason} {ADDED_NODE_HINT}" if self._is_first_process and not was_answered else reason

    # Hooks. These are the only private methods that `Elastic` overrides, and `__init__` calls none of them.

    def _enter_epoch(self, epoch: int) -> None:
        """Abandon the present epoch with its polls, barriers and packets, and begin `epoch` (rule 2)."""
        self.epoch = epoch
        self.live_epoch = None if self.ended else epoch
        self.membership = replace(self.membership, epoch=epoch)
        self.polls = self._new_polls()
        self.barriers = Barriers(self.partners, self._diameter)
        self._stops_at = math.inf
        self.sent = 0
        self._resend_buffer = ResendBuffer()
        for neighbour in self.neighbours.values():
            neighbour.received = 0
            neighbour.inbox.clear()
            neighbour.shares = Shares(epoch)
        self._announce()

    def _react_to_status(
        self, status: Status, previous: Status | None, previously_heard_at: float, now: float
    ) -> None:
        """Follow a neighbour's ending or higher epoch, and apply its status if that is of our epoch.

        This is called for each new status. `previous` is the one that it replaces, and
        `previously_heard_at` is the time of the neighbour's last sign of life before it.
        """
        if previous and previous.folder_id != status.folder_id:
            self._enter_epoch(self.epoch + 1)  # it lost its folder, and with it the memory of its epochs
        if status.failure or status.finished:
            self._end(now, status.failure)
        elif status.epoch > self.epoch and not self.ended:
            self._enter_epoch(status.epoch)
        if status.epoch == self.epoch and not self.ended:
            self._apply_status(status, now)

    def _act_on_polls(self, now: float) -> None:
        """Bind the neighbours' folders, shorten a halt or finish the run, as the complete polls allow."""
        if self.polls[RESUMING].complete and not self.has_begun_rounds:
            self.has_begun_rounds = True
            folder_ids = {
                peer: neighbour.status.folder_id
                for peer, neighbour in self.neighbours.items()
                if neighbour.status
            }
            self.membership = replace(self.membership, bound=folder_ids)
        if self.polls[HALTING].complete:
            self._stops_at = min(self._stops_at, now + _RESTART_SECONDS)
        if self.polls[CLOSING].complete:
            self._end(now, None)

    def _check_neighbours(self, now: float) -> None:
        """Fail if a neighbour has been silent for too long. Each tick calls this until the run ends."""
        if self.polls[HALTING].has_offer:  # neighbours are then expected to leave
            return
        reason = self.liveness.find_silence(now)
        if reason:
            self.fail(self._with_hint_if_added(reason), now)

    def _fails_alone(self, is_local: bool) -> bool:
        """Whether the others may go on after a failure of this node. On a fixed graph they never can."""
        return False

    def _extra_status_fields(self, peer: int) -> ElasticFields:
        """Return what a status for the peer holds beyond the fields that `status_for` fills in."""
        return {}
