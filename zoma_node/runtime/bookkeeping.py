"""What follows a round: its record, its checkpoint, and the end of the rounds at a barrier.

A barrier is a round that all nodes have agreed on ahead, and after which all save. The nodes use one to stop
together, when one of them is asked to or when time runs out.

Like `epoch.py`, this uses no sockets, disk or clock of its own, so the tests can run it on simulated ones.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from zoma_node.method.arrays import HostArray
from zoma_node.method.cadence import Cadence
from zoma_node.method.round import Method
from zoma_node.method.state import NOT_ENDED, State
from zoma_node.net import recovery
from zoma_node.net.messages import Barrier
from zoma_node.net.recovery import Mark
from zoma_node.store.checkpoints import Checkpoints


class Halted(Exception):
    """A node was asked to stop, and this one has saved the round at which all do."""

    def __init__(self, node: int) -> None:
        self.node = node


class Schedule(NamedTuple):
    rounds: int
    records: Cadence
    checkpoint_every: int
    lag: int  # the most rounds by which one node can be behind another
    spares: int = 1  # checkpoints that are kept beyond need

    @property
    def checkpoints(self) -> Cadence:
        return Cadence(self.checkpoint_every)

    def is_last(self, done: int, state: State) -> bool:
        return done == self.rounds or state.decisions.ending != NOT_ENDED

    def has_regular_record(self, done: int) -> bool:
        """Other rounds may get one too, at an end or for a fault."""
        return not done or self.records.is_due(done)


class Journal(Protocol):
    """Where the records of a run go. `done` counts the rounds of the whole run."""

    schedule: Schedule

    def count_round(self, done: int) -> None: ...

    def record(self, done: int, state: State) -> None: ...

    def record_start(self, state: State) -> None:
        """Complete the record of round 0 with the first estimate, which tells how things stood there."""


class Archive(Journal, Protocol):
    """A journal with checkpoints."""

    checkpoints: Checkpoints
    saved: bool
    """Whether the node has saved a checkpoint since the run was last at its start. It outlasts a crash."""


class BarrierWires(Protocol):
    def pass_round(self, done: int, *, is_last: bool) -> Barrier | None:
        """Waits until it is known whether this round has a barrier."""

    def note_checkpoint(self) -> None:
        """Tells the others that this node has saved the round that it passed last."""


def keep_journal(journal: Journal, done: int, state: State, needs_record: bool) -> None:
    """The round gets a record if one is due, or if it `needs_record`, as the last one does."""
    journal.count_round(done)
    if done == 1:
        journal.record_start(state)
    if needs_record or journal.schedule.records.is_due(done):
        journal.record(done, state)


class Bookkeeper:
    """For the rounds of one epoch, with or without `min_nodes`."""

    _records_each_checkpoint = False

    def __init__(
        self,
        host: Archive,
        wires: BarrierWires,
        method: Method,
        epoch: int,
        common: Sequence[Mark],
        stage_round: int = 0,
    ) -> None:
        """All nodes hold the checkpoints in `common`. The method counts its rounds from `stage_round`."""
        self._host = host
        self._wires = wires
        self._method = method
        self._epoch = epoch
        self._common = common
        self._stage_round = stage_round
        self._saved_by_all = 0  # the latest such round that a barrier has told of
        self._nothing_due_before = 0  # a round, from `_earliest_due`

    def after_round(self, done_in_stage: int, state: State) -> bool:
        """Returns whether the run is complete. Raises `Halted` if it is to stop short of that."""
        done = self._stage_round + done_in_stage
        may_be_due = done >= self._nothing_due_before or state.decisions.ending != NOT_ENDED
        is_last = may_be_due and self._host.schedule.is_last(done, state)
        barrier = self._wires.pass_round(done, is_last=is_last)
        if not may_be_due and barrier is None:  # most rounds, which must cost little
            self._host.count_round(done)
            return False
        self._nothing_due_before = self._earliest_due(done)

        stopping_node = None
        if barrier is not None:
            self._saved_by_all = barrier.saved
            if barrier.out_of_time:
                state = self._method.steering.end_by_time(state, done_in_stage)
                is_last = True
            elif not is_last:
                stopping_node = barrier.stopped
        saves = is_last or barrier is not None or self._is_checkpoint_due(done)
        needs_record = is_last or stopping_node is not None or (saves and self._records_each_checkpoint)
        keep_journal(self._host, done, state, needs_record)
        if saves:
            self.save(done, state)
            self._wires.note_checkpoint()
        if stopping_node is not None:
            raise Halted(stopping_node)
        return is_last

    def save(self, done: int, state: State) -> None:
        """Write a checkpoint, after dropping those that no node can need any more."""
        checkpoints = self._host.checkpoints
        schedule = self._host.schedule
        mark = Mark(done, self._epoch)
        lag = min(schedule.lag, done - self._saved_by_all)
        checkpoints.drop(recovery.outdated(checkpoints.listed(), self._common, mark, lag, schedule.spares))
        checkpoints.save(mark, self._stored(state))
        self._host.saved = True

    def _earliest_due(self, done: int) -> int:
        """A later round before which no record or checkpoint is due, and the rounds do not end."""
        schedule = self._host.schedule
        next_record = schedule.records.earliest_due(done)
        next_checkpoint = schedule.checkpoints.earliest_due(done)
        return min(next_record, next_checkpoint, schedule.rounds)

    def _is_checkpoint_due(self, done: int) -> bool:
        return self._host.schedule.checkpoints.is_due(done)

    def _stored(self, state: State) -> dict[str, HostArray]:
        return self._method.stored(state)
