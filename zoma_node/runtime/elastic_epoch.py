"""An epoch under `min_nodes`, in which some nodes may be absent. See `epoch.py` for the plain one.

An epoch is one attempt to run the rounds, and lasts until a node restarts, leaves or returns. In a poll, each
node gives its answers, and all get their merger.

Such a run is a sequence of stages. A stage has its `absent` nodes, its `cut` links, which are dead, and the
nodes that begin `anew` with a neighbour's model. `Past` holds the stages so far. In the opening poll, the
nodes that can reach each other form a group. In the next, each claims the checkpoints that it holds, and the
group chooses one as its base. If the group is the one that computed the base, it simply goes on. Otherwise a
new stage begins there: it keeps the models, and starts the rest of the method afresh.
"""

import math
from typing import NamedTuple, Protocol

from zoma_node.method.arrays import HostArray
from zoma_node.method.cadence import next_power_of_two
from zoma_node.method.pooling import ShareWires
from zoma_node.method.round import Method
from zoma_node.method.state import NOT_ENDED, State
from zoma_node.net import presence
from zoma_node.net.messages import Answers
from zoma_node.net.presence import Claim, Stage
from zoma_node.net.protocol import CLOSING, OPENING, RESUMING
from zoma_node.net.recovery import Mark
from zoma_node.runtime.bookkeeping import Bookkeeper
from zoma_node.runtime.epoch import Host, Wires
from zoma_node.runtime.handover import Handover, StageStart
from zoma_node.runtime.past import Past

_FIRST_CHECKPOINT = 8  # rounds into an epoch. Their distances then double, so that a change undoes little.


class StageWires(Wires, ShareWires, Protocol):
    def note_common_checkpoint(self) -> None:
        """Every member now holds one more checkpoint of this epoch, so a returning node may interrupt it."""


class Member(Host, Protocol):
    """What an elastic epoch needs of its node."""

    piece_bytes: int

    def empty_model(self) -> HostArray: ...

    def make_stage(self, agreed: Answers, past: Past, handover_bytes: int) -> tuple[Method, Past]:
        """The method of the last stage in `past`, and `past` with the sums that prepare the nodes' data.

        The method counts its rounds from 0. Its traffic begins at `handover_bytes`, which are those of the
        models that this node has sent to others.
        """

    def join(self, epoch: int) -> None:
        """Store that the node has taken part in the run."""


def run_elastic_epoch(host: Member, epoch: int, wires: StageWires) -> None:
    _ElasticEpoch(host, epoch, wires).run()


class _Origin(NamedTuple):
    """From where an epoch's rounds go on."""

    past: Past  # whose last stage is that of the epoch
    round: int = 0  # counted over the whole run
    mark: Mark | None = None  # of this node's own checkpoint of that round, if it has one
    handover_bytes: int = 0


class _ElasticEpoch:
    def __init__(self, host: Member, epoch: int, wires: StageWires) -> None:
        self._host = host
        self._epoch = epoch
        self._wires = wires
        # The rounds begin with one of these, or else at the run's start. Each is let go once it is used.
        self._checkpoint: dict[str, HostArray] = {}
        self._stage_start: StageStart | None = None

    def run(self) -> None:
        host = self._host
        opened = self._wires.agree(OPENING, host.introduction)
        group = presence.group_around(host.index, host.topology, set(opened.cut))
        answers = host.make_problem(opened)
        held = self._held_checkpoints()
        agreed = self._wires.agree(RESUMING, answers.model_copy(update={"claims": tuple(sorted(held))}))
        # The veterans are the nodes that have taken part before, and so should hold a checkpoint.
        base = presence.choose_checkpoint(agreed.claims, opened.veterans)
        origin = self._origin_at(base, group, held) if base else _Origin(Past((group,)))

        # Default batches follow the largest shard, and must not shrink when its node leaves.
        most_rows = max(origin.past.rows, agreed.rows)
        method, past = host.make_stage(agreed, origin.past._replace(rows=most_rows), origin.handover_bytes)
        host.join(self._epoch)
        host.saved = base is not None  # with no base, the run is back at its start
        self._drop_abandoned_checkpoints(origin.mark)

        stage_round = past.stages[-1].round
        rounds_in_stage = range(origin.round - stage_round, host.schedule.rounds - stage_round)
        bookkeeper = _StageBookkeeper(host, self._wires, method, self._epoch, origin.mark, past, origin.round)
        # No variable here holds the first state, which may be large, during the rounds.
        last_state = method.run(
            self._first_state(method, bookkeeper, origin.round, stage_round),
            rounds_in_stage,
            self._wires.exchange,
            bookkeeper.after_round,
            self._wires.post,
        )
        host.finish(last_state)
        del last_state
        self._close(past)

    def _held_checkpoints(self) -> dict[Claim, tuple[Mark, Past]]:
        """Each checkpoint that this node can read, by the claim that it makes to it."""
        held: dict[Claim, tuple[Mark, Past]] = {}
        for mark, arrays in self._host.checkpoints.readable(["past"]).items():
            past = Past.unpacked(arrays.get("past"))
            history = presence.history_of(past.stages)
            claim = Claim(mark.epoch, mark.round, history, past.stages[-1].absent, (self._host.index,))
            held[claim] = mark, past
        return held

    def _origin_at(self, base: Claim, group: Stage, held: dict[Claim, tuple[Mark, Past]]) -> _Origin:
        """Go on from the base, in a new stage unless the group is as it was then.

        This sets `_checkpoint` for a stage that goes on, and `_stage_start` for a new one.
        """
        host = self._host
        claim_to_base = base._replace(holders=(host.index,))
        mark, past = held.get(claim_to_base, (None, Past((group,))))
        without_model = tuple(node for node in group.members(len(host.topology)) if node not in base.holders)
        last_stage = past.stages[-1]
        if mark and not without_model and (last_stage.absent, last_stage.cut) == (group.absent, group.cut):
            self._checkpoint = host.checkpoints.load(mark)
            return _Origin(past, base.round, mark)

        stage = group._replace(round=base.round, anew=without_model)
        handover = Handover(stage, host.topology, host.index, self._wires, host.piece_bytes)
        if handover.donor is None:  # this node holds the model itself
            assert mark
            self._stage_start = _start_from_checkpoint(host.checkpoints.load(mark), past, stage)
        else:
            self._stage_start = handover.take(host.empty_model())
        handover_bytes = handover.give(self._stage_start)
        return _Origin(self._stage_start.past, base.round, mark, handover_bytes)

    def _drop_abandoned_checkpoints(self, kept: Mark | None) -> None:
        """Drop those that came after `kept`, or all if it is None. The group does not go on from them."""
        checkpoints = self._host.checkpoints
        checkpoints.drop(
            mark
            for mark in checkpoints.listed()
            if not kept or mark.round > kept.round or mark.epoch > kept.epoch
        )

    def _first_state(self, method: Method, bookkeeper: Bookkeeper, first: int, stage_round: int) -> State:
        """The state at round `first`, fitted to the run's settings. The host records it."""
        host = self._host
        is_new_stage = self._stage_start is not None  # the next line lets that go
        state = method.begin(self._restored_or_new(method), first - stage_round)
        host.begin(first, state)
        if is_new_stage and host.schedule.is_last(first, state):
            bookkeeper.save(first, state)  # so that whoever has missed the end finds it in a later group
        return state

    def _restored_or_new(self, method: Method) -> State:
        """The state from a new stage's start, or else from the checkpoint, or else that of round 0."""
        start = self._stage_start
        checkpoint = self._checkpoint
        self._stage_start = None
        self._checkpoint = {}
        if start:
            state = method.init(method.arrays.put(start.z))
            # If a limit such as `max_calls` has ended the run, it stays ended.
            return state.deciding(ending=start.ending, ended_at=start.ended_at)
        state = method.init(self._host.start())
        return method.restored(state, checkpoint) if checkpoint else state

    def _close(self, past: Past) -> None:
        """The closing poll names the history that gave the result. A stage with no round is no part of it."""
        # The last round is always saved.
        last_round = max(mark.round for mark in self._host.checkpoints.listed())
        stages = [stage for stage in past.stages if stage.round < last_round]
        self._wires.agree(CLOSING, Answers(history=presence.history_of(stages)))


def _start_from_checkpoint(checkpoint: dict[str, HostArray], past: Past, stage: Stage) -> StageStart:
    """What a new stage takes from the last one's checkpoint. That of an older run may lack some keys.

    `spent` bounds the oracle calls of that stage, and `past.spent` those of the stages before it. `ending`
    says which limit has ended the run, if any, and `ended_at` is the value that this limit had.
    """
    calls_spent = past.spent + int(checkpoint.get("spent", 0))
    return StageStart(
        past._replace(stages=(*past.stages, stage), spent=calls_spent),
        z=checkpoint.get("model", checkpoint["z"]),
        ending=int(checkpoint.get("ending", NOT_ENDED)),
        ended_at=float(checkpoint.get("ended_at", 0)),
    )


class _StageBookkeeper(Bookkeeper):
    """It also saves early in an epoch, and adds to each checkpoint what a new stage would need."""

    _records_each_checkpoint = True  # any of them may become the end of a stage

    def __init__(
        self,
        host: Member,
        wires: StageWires,
        method: Method,
        epoch: int,
        base: Mark | None,
        past: Past,
        first: int,
    ) -> None:
        """The epoch goes on from round `first`. `base` is this node's checkpoint of that, if it has one."""
        common = [base] if base else []
        super().__init__(host, wires, method, epoch, common, stage_round=past.stages[-1].round)
        self._stage_wires = wires
        self._past = past
        self._first = first
        self._common_at = math.inf  # the round by which even the slowest member holds one more checkpoint

    def after_round(self, done_in_stage: int, state: State) -> bool:
        """As in any run. It also tells the wires once every member must hold a checkpoint that it saved."""
        is_complete = super().after_round(done_in_stage, state)
        if self._stage_round + done_in_stage == self._common_at:
            self._stage_wires.note_common_checkpoint()
            self._common_at = math.inf
        return is_complete

    def save(self, done: int, state: State) -> None:
        super().save(done, state)
        # No member is over `lag` rounds behind. An earlier checkpoint that is still due goes first.
        self._common_at = min(self._common_at, done + self._host.schedule.lag)

    def _earliest_due(self, done: int) -> int:
        next_early_checkpoint = self._first + next_power_of_two(done - self._first)
        return min(next_early_checkpoint, super()._earliest_due(done))

    def _is_checkpoint_due(self, done: int) -> bool:
        in_epoch = done - self._first
        is_early = _FIRST_CHECKPOINT <= in_epoch < self._host.schedule.checkpoint_every
        is_power_of_two = in_epoch.bit_count() == 1
        return (is_early and is_power_of_two) or super()._is_checkpoint_due(done)

    def _stored(self, state: State) -> dict[str, HostArray]:
        arrays = super()._stored(state) | {"past": self._past.packed()}
        model = self._method.steering.model(state)
        if model is not state.position.z:  # `auto` may give another point as its result
            arrays["model"] = self._method.arrays.get(model)
        return arrays
