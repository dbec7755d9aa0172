"""What follows a round: its record, its checkpoint, and the end of the rounds at a barrier.

Like `epoch`, it uses no sockets, disk or clock.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from zoma_node.method.arrays import HostArray
from zoma_node.method.cadence import Cadence
from zoma_node.method.round import Method
from zoma_node.method.state import State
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

    def is_last(self, done: int, state: State) -> bool:
        return done == self.rounds or state.course.ending != 0


class Journal(Protocol):
    schedule: Schedule

    @property
    def count(self) -> Callable[[int], None]: ...

    def record(self, done: int, state: State) -> None: ...

    def record_start(self, state: State) -> None:
        """The first round's estimate tells how things stood at the start."""


class Archive(Journal, Protocol):
    """A journal with checkpoints. `saved` must outlast a crash."""

    checkpoints: Checkpoints
    saved: bool


class BarrierWires(Protocol):
    def pass_round(self, done: int, *, is_last: bool) -> Barrier | None:
        """Waits until it is known whether this round has a barrier."""

    def note_checkpoint(self) -> None: ...


def keep_journal(journal: Journal, done: int, state: State, *, record_anyway: bool = False) -> None:
    journal.count(done)
    if done == 1:
        journal.record_start(state)
    schedule = journal.schedule
    if record_anyway or schedule.records.is_due(done) or schedule.is_last(done, state):
        journal.record(done, state)


class Bookkeeper:
    """For the rounds of one epoch."""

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
        self._host, self._wires, self._method = host, wires, method
        self._epoch, self._common, self._stage_round = epoch, common, stage_round
        self._saved_by_all = 0  # a round, as far as barriers have told

    def after(self, done_in_stage: int, state: State) -> bool:
        """Returns whether the run ends here."""
        done = self._stage_round + done_in_stage
        is_last = self._host.schedule.is_last(done, state)
        barrier = self._wires.pass_round(done, is_last=is_last)
        if barrier is not None:
            self._saved_by_all = barrier.saved
            if barrier.out_of_time:
                state = self._method.steering.out_of_time(state, done_in_stage)
                is_last = True
        stopped = None if barrier is None or is_last else barrier.stopped
        saves = is_last or barrier is not None or self._is_due(done)
        needs_record = stopped is not None or (saves and self._records_each_checkpoint)
        keep_journal(self._host, done, state, record_anyway=needs_record)
        if saves:
            self.save(done, state)
            self._wires.note_checkpoint()
        if stopped is not None:
            raise Halted(stopped)
        return is_last

    def save(self, done: int, state: State) -> None:
        disk, schedule = self._host.checkpoints, self._host.schedule
        mark = Mark(done, self._epoch)
        lag = min(schedule.lag, done - self._saved_by_all)
        disk.drop(recovery.outdated(disk.listed(), self._common, mark, lag, schedule.spares))
        disk.save(mark, self._stored(state))
        self._host.saved = True

    def _is_due(self, done: int) -> bool:
        return done % self._host.schedule.checkpoint_every == 0

    def _stored(self, state: State) -> dict[str, HostArray]:
        return self._method.stored(state)
