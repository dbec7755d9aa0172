"""An epoch: agree, go back to a common checkpoint, run the rounds, agree again. No sockets, disk or clock.

It reaches the neighbours only through `agree` and `exchange`, either of which may abandon it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from zoma_node.method.draws import Array
from zoma_node.method.mixer import Exchange
from zoma_node.method.round import Method
from zoma_node.method.state import State
from zoma_node.net import recovery
from zoma_node.net.messages import Answers
from zoma_node.net.protocol import CLOSING, OPENING, RESUMING
from zoma_node.net.recovery import Mark
from zoma_node.store.checkpoints import Checkpoints
from zoma_node.topology import Topology


class Schedule(NamedTuple):
    rounds: int
    record_every: int
    checkpoint_every: int
    lag: int  # the most rounds by which one node can be behind another
    spares: int = 1  # checkpoints that are kept beyond need


class Journal(Protocol):
    schedule: Schedule

    @property
    def count(self) -> Callable[[int], None]: ...

    def record(self, done: int, state: State) -> None: ...

    def record_start(self, state: State) -> None:
        """The first round's estimate tells how things stood at the start."""


class Host(Journal, Protocol):
    """What an epoch needs of its node. `saved` must outlast a crash."""

    index: int
    topology: Topology
    checkpoints: Checkpoints
    saved: bool

    @property
    def introduction(self) -> Answers: ...

    def make_problem(self, agreed: Answers) -> Answers: ...

    def make_method(self, agreed: Answers) -> Method: ...

    def start(self) -> Array: ...

    def begin(self, first: int, state: State) -> State: ...

    def finish(self, state: State) -> None: ...


def after_each_round(
    journal: Journal, save: Callable[[int, State], None] | None = None
) -> Callable[[int, State], None]:
    (rounds, record_every, checkpoint_every, *_), count = journal.schedule, journal.count

    def after(done: int, state: State) -> None:
        count(done)
        if done == 1:
            journal.record_start(state)
        is_last = done == rounds or state.course.ending
        if done % record_every == 0 or is_last:
            journal.record(done, state)
        if save and (done % checkpoint_every == 0 or is_last):
            save(done, state)

    return after


def run_epoch(host: Host, epoch: int, agree: Callable[[int, Answers], Answers], exchange: Exchange) -> None:
    disk, topology = host.checkpoints, host.topology
    ours = host.make_problem(agree(OPENING, host.introduction))
    held = recovery.holdings(host.index, disk.intact(), host.saved)
    agreed = agree(RESUMING, ours.model_copy(update={"holdings": held}))
    method, common = host.make_method(agreed), recovery.common_marks(agreed.holdings, topology.names)
    rounds = range(common[-1].round if common else 0, host.schedule.rounds)

    def resumed() -> State:
        state = method.init(host.start())
        state = method.restored(state, disk.load(common[-1])) if common else state
        host.saved = bool(common)
        return host.begin(rounds.start, method.begin(state, rounds.start))

    def save(done: int, state: State) -> None:
        mark, (*_, lag, spares) = Mark(done, epoch), host.schedule
        disk.drop(recovery.outdated(disk.listed(), common, mark, lag, spares))
        disk.save(mark, method.stored(state))
        host.saved = True

    host.finish(method.run(resumed(), rounds, exchange, after_each_round(host, save)))
    agree(CLOSING, Answers())
