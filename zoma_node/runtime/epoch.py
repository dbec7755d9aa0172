"""An epoch: agree, go back to a common checkpoint, run the rounds, agree again. No sockets, disk or clock.

It reaches the neighbours only through its wires, any call of which may abandon it.
"""

from typing import Protocol

from zoma_node.method.arrays import Array
from zoma_node.method.mixer import Frame
from zoma_node.method.round import Method
from zoma_node.method.state import State
from zoma_node.net import recovery
from zoma_node.net.messages import Answers
from zoma_node.net.protocol import CLOSING, OPENING, RESUMING
from zoma_node.runtime.bookkeeping import Archive, BarrierWires, Bookkeeper
from zoma_node.topology import Topology


class Wires(BarrierWires, Protocol):
    def agree(self, poll: int, answers: Answers) -> Answers: ...

    def exchange(self, round_: int, draw: bool, payload: Frame) -> list[list[Frame]]: ...


class Host(Archive, Protocol):
    """What an epoch needs of its node."""

    index: int
    topology: Topology

    @property
    def introduction(self) -> Answers: ...

    def make_problem(self, agreed: Answers) -> Answers: ...

    def make_method(self, agreed: Answers) -> Method: ...

    def start(self) -> Array: ...

    def begin(self, first: int, state: State) -> State: ...

    def finish(self, state: State) -> None: ...


def run_epoch(host: Host, epoch: int, wires: Wires) -> None:
    disk, topology = host.checkpoints, host.topology
    ours = host.make_problem(wires.agree(OPENING, host.introduction))
    held = recovery.holdings(host.index, disk.intact(), host.saved)
    agreed = wires.agree(RESUMING, ours.model_copy(update={"holdings": held}))
    method, common = host.make_method(agreed), recovery.common_marks(agreed.holdings, topology.names)
    rounds = range(common[-1].round if common else 0, host.schedule.rounds)

    def resumed() -> State:
        state = method.init(host.start())
        state = method.restored(state, disk.load(common[-1])) if common else state
        host.saved = bool(common)
        return host.begin(rounds.start, method.begin(state, rounds.start))

    bookkeeper = Bookkeeper(host, wires, method, epoch, common)
    host.finish(method.run(resumed(), rounds, wires.exchange, bookkeeper.after))
    wires.agree(CLOSING, Answers())
