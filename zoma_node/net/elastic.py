"""The protocol under `min_nodes`, where each epoch runs on the nodes and links that are there.

An epoch is one attempt to run the rounds. A new one makes all nodes go back to a common checkpoint. Nodes
agree through polls, whose answers travel in the statuses that neighbours send each other. An epoch has three:
OPENING finds the group, RESUMING chooses the checkpoint, and CLOSING tells that all have stored their result.
Each status also has an `echo`, which is the number of the last status that its sender has heard from us.
A node's folder holds all that it has stored. See `protocol.py`.

The rules that take the place of a fixed graph:

1.  Links. In each epoch a node votes on each of its links: yes when the neighbour answers in that epoch,
    and no when it has not answered for `timeouts.peer`, or has itself voted no. A link is live if both ends
    vote yes, and the neighbours on live links are the node's partners.
2.  Breaks. If a neighbour falls silent or restarts after a yes, a new epoch begins.
3.  The group. The opening poll runs over the live links and pools the dead ones as `cut`, so all nodes that
    it reaches come to the same group. Nothing from a dead link disturbs them, save the news that the run has
    finished.
4.  Quorum. A group goes on only with `min_nodes`, which is over half. Veterans are the nodes whose folders
    have taken part. Any other node may have been in another group and lost the memory of it. So once there
    are veterans, this group must have at least half of all nodes as veterans. Any two groups thus share a
    node that remembers the earlier. A group without a quorum waits, and then stops.
5.  Returns. A neighbour that answers on a dead link is readmitted with a new epoch, once the present one has
    made a checkpoint that all hold. A flap is a return that costs the others some rounds. The first few are
    free. After those a neighbour must wait, twice as long each time (see `Backoff`), and then for the next
    checkpoint. One that keeps restarting is suppressed: its link counts as dead until it is readmitted.
6.  Trouble. A node whose objective or host fails stops alone, and so does one that cannot join a run under
    way. In a halt, all nodes save one round because one of them is asked to stop. The others then wait
    until rule 2 begins a new epoch without it.
"""

import math
from dataclasses import replace

from zoma_node.net.barriers import Barriers
from zoma_node.net.link_state import Backoff, LinkState
from zoma_node.net.liveness import Deadlines
from zoma_node.net.membership import Membership
from zoma_node.net.messages import Answers, ElasticFields, Failure, Fingerprint, Status
from zoma_node.net.presence import edge, group_around, hops_from
from zoma_node.net.protocol import CLOSING, OPENING, RESUMING, Protocol
from zoma_node.net.quorum import missing_quorum
from zoma_node.topology import Topology

_LEFT_OUT = "the run has finished without this node. Its result is on the nodes that were there at the end."


class Elastic(Protocol):
    """It overrides six public methods of `Protocol`, and the six hooks at the end of that class.

    It uses no private field of `Protocol`. Of the private methods, it calls these:

    - `_announce` has the next tick send a status to every neighbour.
    - `_apply_status` takes in a partner's polls and barriers, and resends what that has lost.
    - `_echoes_this_process` tells whether the sender of a status has heard us since we started.
    - `_end` ends the run, with a failure or as finished.
    - `_new_polls` makes an epoch's polls among the present `partners`.
    - `_with_hint_if_added` extends the error of a new node that nobody has answered.
    """

    def __init__(
        self,
        me: int,
        topology: Topology,
        min_nodes: int,
        settings: Fingerprint,
        deadlines: Deadlines,
        membership: Membership,
        now: float,
    ) -> None:
        peers = [peer for peer, _ in topology.neighbours(me)]
        longest_path = len(topology) - 1  # No group's diameter can be greater, whichever links are dead.
        # `bound` would tie each neighbour to the folder that it had before. Here it may return with another.
        unbound = replace(membership, bound={})
        super().__init__(me, topology.names, peers, longest_path, settings, deadlines, unbound, now)
        self._topology = topology
        self._min_nodes = min_nodes
        self._started_at = now
        self._links = {peer: LinkState(Backoff(deadlines.peer), now) for peer in peers}

        # How far the present epoch has come
        self._opening_answers: Answers | None = None  # They are held back until the polls open.
        self._are_polls_open = False
        self._has_quorum: bool | None = None  # It is None until the group is known.

        self._no_quorum_reason: str | None = None
        self._no_quorum_since: float | None = None  # over all epochs in a row that have had none
        self._secured_epoch = 0  # the newest with a checkpoint that all its nodes hold. The first is 1
        self._has_fresh_checkpoint = False  # whether all have got one since we last looked for returns
        self._enter_epoch(self.epoch)  # Unlike on a fixed graph, an epoch begins without partners.

    # Public methods that differ

    def offer(self, poll: int, answers: Answers, now: float) -> None:
        """Put this node's answers into a poll. Those to the opening poll wait until each link is decided."""
        if poll == OPENING:
            self.liveness.worked_at = now  # as in any offer, the wait for the others begins now
            self._opening_answers = answers
            self._update_links(now)
            return
        if poll == CLOSING:  # `history` is a hash of who took part when, and so identifies the stored result
            self.membership = replace(self.membership, result=answers.history)
        super().offer(poll, answers, now)

    def agreed(self, poll: int) -> Answers | None:
        """Return the group's merged answers, once it has them and a quorum."""
        return super().agreed(poll) if self._has_quorum else None

    def note_common_checkpoint(self, epoch: int) -> None:
        """Note that every node of `epoch` holds one more checkpoint of it."""
        self._secured_epoch = epoch
        self._has_fresh_checkpoint = True

    def may_stop(self, now: float) -> bool:
        """After a halt, only a node that was itself asked to stop does so (rule 6)."""
        return self.is_asked_to_stop and super().may_stop(now)

    def may_leave(self, now: float) -> bool:
        """A node that fails alone may also leave as soon as it has told its neighbours."""
        if super().may_leave(now):
            return True
        if self.failure is None or not self.failure.alone:
            return False
        return not any(neighbour.is_owed_status for neighbour in self.neighbours.values())

    def waiting_for(self) -> list[int]:
        """Return the neighbours from which this node needs something before it can go on."""
        if not self._are_polls_open:
            return self._undecided_peers()
        if self._has_quorum is False:
            return self._excluded_peers()
        return super().waiting_for()

    # The hooks

    def _enter_epoch(self, epoch: int) -> None:
        """Begin an epoch in which no link has a vote yet, and so there are no partners."""
        if self._are_polls_open:
            for peer, partner in self.partners.items():
                # Rounds go on only while a partner hears us, so any sign of life from it was an answer.
                link = self._links[peer]
                link.answered_at = max(link.answered_at, partner.heard_at)
        for link in self._links.values():
            link.vote = None
        self.partners = {}
        self._opening_answers = None
        self._are_polls_open = False
        self._has_quorum = None
        super()._enter_epoch(epoch)

    def _react_to_status(
        self, status: Status, previous: Status | None, previously_heard_at: float, now: float
    ) -> None:
        """Act on a neighbour's new status, which replaces `previous`."""
        peer = status.node
        link = self._links[peer]
        has_restarted = previous is not None and status.process != previous.process
        # If the echo stays the same, the link may work in one direction only.
        has_new_echo = previous is None or has_restarted or status.echo != previous.echo
        if has_new_echo and self._echoes_this_process(status):
            link.answered_at = now
        if self.ended:
            return
        is_excluded = link.vote is False or link.is_suppressed
        if status.finished:
            self._react_to_finish(status, now)
        elif status.failure:
            self._react_to_failure(status, status.failure, now)
        elif has_restarted and link.vote:
            self._react_to_restart(status, previously_heard_at, now)
        elif status.epoch > self.epoch and not is_excluded:
            self._enter_epoch(status.epoch)
        self._update_links(now)
        # Any of that may have changed the epoch and the partners.
        if peer in self.partners and status.epoch == self.epoch and not self.ended:
            self._apply_status(status, now)

    def _act_on_polls(self, now: float) -> None:
        """Form the group, note that rounds begin, or finish the run, as far as the polls allow."""
        opening = self.polls[OPENING]
        if self._has_quorum is None and opening.has_offer:
            # We have heard from all nodes within `level` hops, and each has named its own dead links. If the
            # other links lead no further than that, we have heard the whole group, and need wait no longer.
            hops = hops_from(self.me, self._topology, set(opening.answers.cut))
            if opening.level >= max(hops.values()):
                opening.complete_early()
                self._form_group(opening.answers, now)
                self._announce()
        if self.polls[RESUMING].complete and not self.polls[CLOSING].has_offer:
            self.has_begun_rounds = True
            if self.membership.result is not None:  # These rounds replace the result of an earlier epoch.
                self.membership = replace(self.membership, result=None)
        if self.polls[CLOSING].complete:
            self._end(now, None)

    def _check_neighbours(self, now: float) -> None:
        """Drop silent neighbours, readmit those that are back, and give up if no quorum comes."""
        self._update_links(now)
        if self._has_quorum is not None and not self.polls[CLOSING].has_offer:
            self._readmit_returned(now)
        if self._has_quorum is False:
            self._check_wait_for_quorum(now)

    def _fails_alone(self, is_local: bool) -> bool:
        """Whether the others may go on after a failure of this node (rule 6).

        The failure `is_local` if its cause lies with this node, as with a fault of its objective.
        """
        is_run_under_way = any(
            neighbour.status and neighbour.status.running for neighbour in self.neighbours.values()
        )
        return is_local or (is_run_under_way and not self.has_begun_rounds)

    def _extra_status_fields(self, peer: int) -> ElasticFields:
        # A node is ready once it has heard from its other neighbours, or given them up. To readmit it sooner
        # would keep the group waiting for those.
        is_ready = all(
            link.vote is False or self.neighbours[other].status is not None
            for other, link in self._links.items()
            if other != peer
        )
        return ElasticFields(
            linked=self._links[peer].vote,
            ready=is_ready,
            running=self.has_begun_rounds,
            result=self.membership.result if self.membership.finished else None,
        )

    # A neighbour has finished, failed or restarted

    def _react_to_finish(self, status: Status, now: float) -> None:
        """Finish too if we have stored the same result. Otherwise the run has ended without us."""
        if status.result == self.membership.result:
            self._end(now, None)
        else:
            self.fail(_LEFT_OUT, now, is_local=True)

    def _react_to_failure(self, status: Status, failure: Failure, now: float) -> None:
        """Share a failure of the whole group. After any other, go on without the neighbour."""
        link = self._links[status.node]
        is_link_dead = link.vote is False or status.linked is False
        if not failure.alone and not is_link_dead:
            self._end(now, failure)
            return
        link.answered_at = -math.inf  # so that it counts as silent at once
        # Without a quorum we are about to stop as it has, and need no new epoch.
        if link.vote and self._has_quorum is not False:
            self.partners.pop(status.node, None)  # or `_enter_epoch` would take its last words for an answer
            self._enter_epoch(self.epoch + 1)

    def _react_to_restart(self, status: Status, previously_heard_at: float, now: float) -> None:
        """Begin a new epoch (rule 2), and count the restart against the neighbour if it was costly."""
        link = self._links[status.node]
        uptime = previously_heard_at - link.voted_at
        downtime = now - previously_heard_at
        has_saved_nothing = self._secured_epoch != self.epoch
        # A neighbour that is away for longer than it is there holds the others up for most of the time.
        link.note_restart(is_flap=has_saved_nothing or downtime > uptime, now=now)
        self._enter_epoch(max(self.epoch + 1, status.epoch))

    # Links (rules 1 and 2)

    def _update_links(self, now: float) -> None:
        """Vote on the links, begin a new epoch if one has broken, and open the polls once all are decided."""
        if self.ended:
            return
        for peer, link in self._links.items():
            is_silent = self._is_silent(peer, now)
            if is_silent and link.vote:
                self._enter_epoch(self.epoch + 1)
                self._update_links(now)  # The new epoch has cleared the votes.
                return
            status = self._current_status(peer)
            if is_silent or link.is_suppressed or (status and status.linked is False):
                self._vote(link, False, now)  # this may replace a yes, but only on a link that was never live
            elif status and link.vote is None:
                self._vote(link, True, now)
        if not self._are_polls_open and self._opening_answers is not None and not self._undecided_peers():
            self._open_polls(self._opening_answers, now)

    def _vote(self, link: LinkState, vote: bool, now: float) -> None:
        if link.vote != vote:
            link.cast_vote(vote, now)
            self._announce()

    def _is_silent(self, peer: int, now: float) -> bool:
        """A partner need only give a sign of life. Any other neighbour must show that it hears us."""
        neighbour = self.neighbours[peer]
        last_sign_at = neighbour.heard_at if peer in self.partners else self._links[peer].answered_at
        # The others need not wait longer for a node that has never answered than a run may take to start.
        deadline = self.deadlines.peer if neighbour.status else min(self.deadlines.peer, self.deadlines.start)
        return now - last_sign_at > deadline

    def _current_status(self, peer: int) -> Status | None:
        """Return the peer's status if that is of this epoch, meant for this process, and has no failure."""
        status = self.neighbours[peer].status
        if status and status.epoch == self.epoch and not status.failure and self._echoes_this_process(status):
            return status
        return None

    def _is_live(self, peer: int) -> bool | None:
        """Whether both ends have voted for the link. It is None while a vote that matters is missing."""
        vote = self._links[peer].vote
        if not vote:
            return vote
        status = self._current_status(peer)
        return status.linked if status else None

    def _undecided_peers(self) -> list[int]:
        return [peer for peer in self._links if self._is_live(peer) is None]

    def _excluded_peers(self) -> list[int]:
        """Return the neighbours whose link this node has voted against."""
        return [peer for peer, link in self._links.items() if link.vote is False]

    # The group and its quorum (rules 3 and 4)

    def _open_polls(self, opening_answers: Answers, now: float) -> None:
        """Fix this epoch's partners, and answer the opening poll, with our dead links added."""
        self.partners = {
            peer: neighbour for peer, neighbour in self.neighbours.items() if self._is_live(peer)
        }
        self.polls = self._new_polls()
        self._are_polls_open = True
        dead_links = tuple(sorted(edge(self.me, peer) for peer in self._excluded_peers()))
        super().offer(OPENING, opening_answers.model_copy(update={"cut": dead_links}), now)
        # Partners whose polls opened earlier have sent their answers already.
        for partner in self.partners.values():
            assert partner.status
            self._apply_status(partner.status, now)

    def _form_group(self, opening_answers: Answers, now: float) -> None:
        """Fit the later polls and the barriers to the group, and decide whether it has a quorum."""
        group = group_around(self.me, self._topology, set(opening_answers.cut))
        diameter = group.subtopology(self._topology).diameter
        for poll in self.polls[RESUMING:]:
            poll.diameter = diameter
        self.barriers = Barriers(self.partners, diameter)
        veterans = len(opening_answers.veterans)
        self._no_quorum_reason = missing_quorum(self.names, group.absent, veterans, self._min_nodes)
        self._has_quorum = self._no_quorum_reason is None
        if self._has_quorum:
            self._no_quorum_since = None
        elif self._no_quorum_since is None:
            self._no_quorum_since = now

    def _check_wait_for_quorum(self, now: float) -> None:
        """Stop after `timeouts.peer` without a quorum. Before any rounds, also allow `timeouts.start`."""
        assert self._no_quorum_reason is not None and self._no_quorum_since is not None
        has_waited = now - self._no_quorum_since > self.deadlines.peer
        is_start_over = self.has_begun_rounds or now - self._started_at > self.deadlines.start
        if has_waited and is_start_over:
            self.fail(self._with_hint_if_added(self._no_quorum_reason), now, is_local=True)

    # Returns (rule 5)

    def _readmit_returned(self, now: float) -> None:
        """Begin a new epoch for the first excluded neighbour that is back and need not wait."""
        # A checkpoint is fresh for one call only: right after it, an interruption undoes the fewest rounds.
        has_fresh_checkpoint = self._has_fresh_checkpoint
        self._has_fresh_checkpoint = False
        for peer in self._excluded_peers():
            link = self._links[peer]
            status = self.neighbours[peer].status
            if status is None or status.failure or not self._is_back(link, now):
                continue
            if not self._has_quorum:
                # A group without a quorum has no progress to protect, and needs every link.
                readmitted = list(self._links.values())
            elif status.ready and self._may_interrupt_for(link, has_fresh_checkpoint, now):
                readmitted = [link]
            else:
                continue
            link.backoff.count_flap(now)
            for readmitted_link in readmitted:
                readmitted_link.readmit()
            # Both ends have voted in their present epochs, so the new one must be above both.
            self._enter_epoch(max(self.epoch, status.epoch) + 1)
            self._update_links(now)
            return

    def _is_back(self, link: LinkState, now: float) -> bool:
        """Whether the neighbour has answered since we voted against its link, and not long ago."""
        # With an older answer, it could count as silent again before the new epoch is under way.
        recently = now - self.deadlines.peer / 2
        return link.answered_at > max(link.voted_at, recently)

    def _may_interrupt_for(self, link: LinkState, has_fresh_checkpoint: bool, now: float) -> bool:
        """Whether the group can afford a new epoch, which undoes the rounds since its last checkpoint."""
        if self._secured_epoch != self.epoch:
            return False
        if link.backoff.has_free_flap:
            return True
        return has_fresh_checkpoint and now - link.voted_at > link.backoff.wait_seconds
