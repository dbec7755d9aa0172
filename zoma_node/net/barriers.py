"""Barriers: rounds after which all nodes save a checkpoint, because of what one node's clock or user says.

Nodes may be several rounds apart, and none can go back. So they agree on a round that all have yet to pass.

1.  Proposing. A node opens a poll when it is asked to stop, when `max_seconds` are over, or when its last
    checkpoint is old. Whoever hears of the poll joins it at once, also in the middle of a round.
2.  The round. Each node answers with the round that it will complete next, and the greatest is the barrier.
3.  Waiting. A node that has answered passes no round that may still turn out to be the barrier.
4.  Order. An epoch's polls are numbered, and a node joins one only when the one before is complete.

A barrier changes nothing that is computed.
"""

import math
from collections.abc import Collection

from zoma_node.net.messages import Barrier
from zoma_node.net.poll import Poll

CHECKPOINT_SECONDS = 60.0
_WORK_PER_CHECKPOINT = 20  # times as long as the last one took, so that they cost 5% at most


class Barriers:
    """Those of one epoch, on one node."""

    def __init__(self, partners: Collection[int], diameter: int) -> None:
        self._partners, self._diameter = partners, diameter
        self._polls: dict[int, Poll[Barrier]] = {}
        self._number = 0  # of the first poll that is not complete
        self._agreed: dict[int, Barrier] = {}  # those that lie ahead, by round
        self._passed = self._saved = 0  # rounds
        self._ends_at = math.inf
        self._passed_at = self._saved_at = math.inf
        self._waiting_since: float | None = None
        self._waiting_took = self._saving_took = 0.0

    def begin(self, first: int, seconds_left: float, now: float) -> None:
        self._passed = first
        self._passed_at = self._saved_at = now
        self._ends_at = now + seconds_left

    def propose(self, stopped: int | None, is_slow: bool, now: float) -> bool:
        """Rule 1. Returns whether a poll was opened.

        `stopped` is this node, if it has been asked to stop. It `is_slow` if its estimate is taking long.
        """
        has_begun = self._passed_at < math.inf
        if not has_begun or self._number in self._polls or any(b.is_final for b in self._agreed.values()):
            return False
        out_of_time = now >= self._ends_at
        if stopped is None and not out_of_time and not self._is_checkpoint_due(is_slow, now):
            return False
        self._answer(stopped, out_of_time)
        self._advance()
        return True

    def hear(self, peer: int, number: int, level: int, barrier: Barrier) -> bool:
        """Returns whether the neighbours have news to be told."""
        if number not in self._polls and number not in (self._number, self._number + 1):
            return False
        has_risen = self._poll(number).hear(peer, level, barrier)
        return self._advance() or has_risen

    def may_pass(self, done: int, now: float) -> bool:
        """Rule 3."""
        poll = self._polls.get(self._number)
        if poll is None or poll.answers.round > done:
            return True
        if self._waiting_since is None:
            self._waiting_since = now
        return False

    def pass_round(self, done: int, now: float) -> Barrier | None:
        """Once it `may_pass`. Returns the barrier at this round, if there is one."""
        self._passed, self._passed_at = done, now
        if self._waiting_since is not None:
            self._waiting_took, self._waiting_since = now - self._waiting_since, None
        return self._agreed.pop(done, None)

    def note_checkpoint(self, now: float) -> None:
        """Of the round that was passed last, whether that had a barrier or not."""
        self._saved, self._saved_at = self._passed, now
        self._saving_took = now - self._passed_at

    def awaited(self) -> list[int]:
        poll = self._polls.get(self._number)
        return poll.lagging() if poll and self._waiting_since is not None else []

    def news_for(self, peer: int) -> tuple[tuple[int, int, Barrier], ...]:
        return tuple(
            (number, poll.level, poll.answers) for number, poll in self._polls.items() if poll.interests(peer)
        )

    def _is_checkpoint_due(self, is_slow: bool, now: float) -> bool:
        age = now - self._saved_at
        if self._agreed or age < _WORK_PER_CHECKPOINT * self._saving_took:
            return False
        return age > CHECKPOINT_SECONDS or (is_slow and age > _WORK_PER_CHECKPOINT * self._waiting_took)

    def _poll(self, number: int) -> Poll[Barrier]:
        if number not in self._polls:
            self._polls[number] = Poll(self._partners, self._diameter)
        return self._polls[number]

    def _answer(self, stopped: int | None = None, out_of_time: bool = False) -> None:
        """Rule 2."""
        ours = Barrier(round=self._passed + 1, saved=self._saved, stopped=stopped, out_of_time=out_of_time)
        self._poll(self._number).offer(ours)

    def _advance(self) -> bool:
        """Rule 4. Returns whether this node has joined a poll."""
        has_joined = False
        while poll := self._polls.get(self._number):
            if not poll.has_offer:
                self._answer()
                has_joined = True
            if not poll.complete:
                break
            barrier = poll.answers
            self._agreed[barrier.round] = barrier.merge(self._agreed.get(barrier.round, barrier))
            self._polls.pop(self._number - 1, None)  # all have completed it, or they could not have answered
            self._number += 1
        return has_joined
