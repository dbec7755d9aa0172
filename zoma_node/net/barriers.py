"""Barriers: rounds after which all nodes save a checkpoint, because of what one node's clock or user says.

Nodes may be several rounds apart, and none can go back. So they agree, by a poll (see `Poll`), on a round
that all have yet to pass.

1.  Proposing. A node opens a poll when it is asked to stop, when `max_seconds` are over, or when its last
    checkpoint is old. Whoever hears of the poll joins it at once, also in the middle of a round.
2.  The round. Each node answers with the round that it will complete next, and the greatest is the barrier.
3.  Waiting. A node that has answered passes no round that may still turn out to be the barrier.
4.  Order. An epoch's polls are numbered, and a node joins one only when the one before is complete.

A barrier changes nothing that is computed.
"""

import math
from collections.abc import Collection

from zoma_node.net.messages import Barrier, BarrierNews
from zoma_node.net.poll import Poll

CHECKPOINT_SECONDS = 60.0  # the age at which a checkpoint is old
_WORK_PER_CHECKPOINT = 20  # times as long as the last one took, so that they cost 5% at most


class Barriers:
    """One node's view of the barriers of one epoch. `partners` are the neighbours that take part in it."""

    def __init__(self, partners: Collection[int], diameter: int) -> None:
        self.open_poll: Poll[Barrier] | None = None
        """The poll that this node has answered and that is not complete. Without one, any round may pass."""
        self._partners = partners
        self._diameter = diameter
        self._polls: dict[int, Poll[Barrier]] = {}  # by number
        self._current_number = 0  # of the first poll that is not complete
        self._upcoming: dict[int, Barrier] = {}  # the agreed barriers that lie ahead, by round

        self._has_begun = False
        self._out_of_time_at = math.inf
        self._passed_round = 0
        self._passed_at = math.inf
        self._saved_round = 0
        self._saved_at = math.inf

        # What the last checkpoint and the last wait for a poll have cost
        self._saving_seconds = 0.0
        self._waiting_seconds = 0.0
        self._waiting_since: float | None = None

    def begin(self, first: int, seconds_left: float, now: float) -> None:
        """Note that rounds begin, with `first` of them done and `seconds_left` of `max_seconds`."""
        self._has_begun = True
        self._out_of_time_at = now + seconds_left
        self._passed_round = first
        self._passed_at = now
        self._saved_at = now

    def propose(self, stopping_node: int | None, is_slow: bool, now: float) -> bool:
        """Open a poll if there is a reason for one (rule 1). Returns whether one was opened.

        `stopping_node` is this node, if it is asked to stop. It `is_slow` if its estimate is taking long.
        """
        if not self._has_begun or self.open_poll is not None:
            return False
        if any(barrier.is_final for barrier in self._upcoming.values()):
            return False
        out_of_time = now >= self._out_of_time_at
        if stopping_node is None and not out_of_time and not self._is_checkpoint_due(is_slow, now):
            return False
        self._answer(stopping_node, out_of_time)
        self._advance()
        return True

    def hear(self, peer: int, number: int, level: int, barrier: Barrier) -> bool:
        """Take in a partner's state of poll `number`. Returns whether we have news for the partners."""
        # By rule 4, a partner can be at most one poll ahead.
        if number not in self._polls and number not in (self._current_number, self._current_number + 1):
            return False
        has_risen = self._poll(number).hear(peer, level, barrier)
        has_joined = self._advance()
        return has_joined or has_risen

    def may_pass(self, done: int, now: float) -> bool:
        """Whether it is known by now if round `done` has a barrier (rule 3)."""
        # The poll's round can only grow, so a round below it is safe.
        if self.open_poll is None or self.open_poll.answers.round > done:
            return True
        if self._waiting_since is None:
            self._waiting_since = now
        return False

    def pass_round(self, done: int, now: float) -> Barrier | None:
        """Pass round `done`, once `may_pass` allows it. Returns its barrier, if it has one."""
        self._passed_round = done
        self._passed_at = now
        if self._waiting_since is not None:
            self._waiting_seconds = now - self._waiting_since
            self._waiting_since = None
        return self._upcoming.pop(done, None)

    def note_checkpoint(self, now: float) -> None:
        """Note that the node has saved the round that it passed last, whether that had a barrier or not."""
        self._saved_round = self._passed_round
        self._saved_at = now
        self._saving_seconds = now - self._passed_at

    def awaited(self) -> list[int]:
        """Return the partners whose answers keep this node from passing its round."""
        if self.open_poll is None or self._waiting_since is None:
            return []
        return self.open_poll.lagging()

    def news_for(self, peer: int) -> tuple[BarrierNews, ...]:
        """Return our state of each poll that the peer may not have completed."""
        return tuple(
            (number, poll.level, poll.answers)
            for number, poll in self._polls.items()
            if poll.has_news_for(peer)
        )

    def _is_checkpoint_due(self, is_slow: bool, now: float) -> bool:
        age = now - self._saved_at
        if self._upcoming or age < _WORK_PER_CHECKPOINT * self._saving_seconds:
            return False
        return age > CHECKPOINT_SECONDS or (is_slow and age > _WORK_PER_CHECKPOINT * self._waiting_seconds)

    def _poll(self, number: int) -> Poll[Barrier]:
        """Return the poll of this number, which is made when it is first needed."""
        if number not in self._polls:
            self._polls[number] = Poll(self._partners, self._diameter)
        return self._polls[number]

    def _answer(self, stopped: int | None = None, out_of_time: bool = False) -> None:
        """Offer the round that this node will complete next to the current poll (rule 2)."""
        answer = Barrier(
            round=self._passed_round + 1, saved=self._saved_round, stopped=stopped, out_of_time=out_of_time
        )
        self._poll(self._current_number).offer(answer)

    def _advance(self) -> bool:
        """Join the current poll, and go on to the next while it is complete (rule 4).

        Returns whether this node has joined a poll.
        """
        has_joined = False
        while self._current_number in self._polls:
            poll = self._polls[self._current_number]
            if not poll.has_offer:
                self._answer()
                has_joined = True
            if not poll.complete:
                break
            barrier = poll.answers
            # Two polls may choose the same round.
            self._upcoming[barrier.round] = barrier.merge(self._upcoming.get(barrier.round, barrier))
            # All nodes have completed the poll before, or they could not have answered this one.
            self._polls.pop(self._current_number - 1, None)
            self._current_number += 1
        self.open_poll = self._polls.get(self._current_number)
        return has_joined
