"""An epoch is one attempt to run the rounds. A new one begins whenever some node restarts.

The nodes take three polls in it. In a poll each node gives its answers, and all get their merger.

OPENING    the seed and the form of the data, from which each node makes its problem
RESUMING   the problems' sizes, and the checkpoints that each node holds. The rounds go on from a common one
CLOSING    that every node has stored its result

This uses no sockets, disk or clock of its own. Any call of the wires may raise, to abandon the epoch.
"""

from collections.abc import Callable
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
    def agree(self, poll: int, answers: Answers) -> Answers:
        """Waits for the answers of all nodes, merged."""

    def exchange(self, round_: int, draw: bool, payload: Frame) -> list[list[Frame]]:
        """Sends to every neighbour, and waits for the pieces of each one's payload."""

    def post(self, round_: int, draw: bool, payload: Frame) -> Callable[[], list[list[Frame]]]:
        """Only sends. What it returns does the waiting."""


class Host(Archive, Protocol):
    """What an epoch needs of its node."""

    index: int
    topology: Topology

    @property
    def introduction(self) -> Answers:
        """The node's answers in the opening poll."""

    def make_problem(self, agreed: Answers) -> Answers:
        """Returns the problem's sizes, as answers for the next poll."""

    def make_method(self, agreed: Answers) -> Method: ...

    def start(self) -> Array:
        """The model of round 0."""

    def begin(self, first: int, state: State) -> None:
        """The rounds are about to go on from this state, with `first` of them done."""

    def finish(self, state: State) -> None:
        """Store the result."""


def run_epoch(host: Host, epoch: int, wires: Wires) -> None:
    sizes = host.make_problem(wires.agree(OPENING, host.introduction))
    holdings = recovery.holdings(host.index, host.checkpoints.intact(), host.saved)
    agreed = wires.agree(RESUMING, sizes.model_copy(update={"holdings": holdings}))
    method = host.make_method(agreed)
    common = recovery.common_marks(agreed.holdings, host.topology.names)
    first = common[-1].round if common else 0

    # A function, so that no variable here holds the first state of a large model during the rounds.
    def first_state() -> State:
        state = method.init(host.start())
        if common:
            state = method.restored(state, host.checkpoints.load(common[-1]))
        host.saved = bool(common)
        state = method.begin(state, first)
        host.begin(first, state)
        return state

    bookkeeper = Bookkeeper(host, wires, method, epoch, common)
    rounds = range(first, host.schedule.rounds)
    host.finish(method.run(first_state(), rounds, wires.exchange, bookkeeper.after_round, wires.post))
    wires.agree(CLOSING, Answers())
