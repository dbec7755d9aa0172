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
from typing import Protocol

from zoma_node.method.arrays import HostArray
from zoma_node.method.pooling import ShareWires
from zoma_node.method.round import Method
from zoma_node.method.state import State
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
        """Every member is now known to hold one more checkpoint of this epoch."""


class Member(Host, Protocol):
    """What an elastic epoch needs of its node."""

    piece_bytes: int

    def empty_model(self) -> HostArray: ...

    def make_stage(self, agreed: Answers, past: Past, given_bytes: int) -> tuple[Method, Past]:
        """The method of the last stage in `past`, and `past` with the nodes' `data_sums` filled in.

        The method counts its rounds from 0, and its traffic from `given_bytes`.
        """

    def join(self, epoch: int) -> None:
        """Store that the node has taken part in the run."""


def run_elastic_epoch(host: Member, epoch: int, wires: StageWires) -> None:
    _ElasticEpoch(host, epoch, wires).run()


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
        sizes = host.make_problem(opened)
        held = self._held_checkpoints()
        agreed = self._wires.agree(RESUMING, sizes.model_copy(update={"claims": tuple(sorted(held))}))
        # The veterans are the nodes that have taken part before, and so should hold a checkpoint.
        base = presence.choose_checkpoint(agreed.claims, opened.veterans)

        first = 0
        mark = None  # of this node's part of the base, if it has one
        past = Past((group,))
        given_bytes = 0
        if base:
            first = base.round
            own_claim = base._replace(holders=(host.index,))
            if own_claim in held:
                mark, past = held[own_claim]
            self._checkpoint = host.checkpoints.load(mark) if mark else {}
            past, given_bytes = self._regroup(group, base, past)
        # Default batches follow the largest shard, and must not shrink when its node leaves.
        past = past._replace(rows=max(past.rows, agreed.rows))
        method, past = host.make_stage(agreed, past, given_bytes)
        host.join(self._epoch)
        host.saved = base is not None  # with no base, the run is back at its start
        self._drop_checkpoints_after(mark)

        stage_round = past.stages[-1].round
        rounds = range(first - stage_round, host.schedule.rounds - stage_round)
        bookkeeper = _StageBookkeeper(host, self._wires, method, self._epoch, mark, past, first)
        # No variable here holds the first state, which may be large, during the rounds.
        last_state = method.run(
            self._first_state(method, bookkeeper, first, stage_round),
            rounds,
            self._wires.exchange,
            bookkeeper.after_round,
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

    def _regroup(self, group: Stage, base: Claim, past: Past) -> tuple[Past, int]:
        """Begin a stage at the base, unless the group is as it was then.

        Returns the past to go on with, and the bytes of the models that this node has given to others.
        """
        host = self._host
        without_model = tuple(node for node in group.members(len(host.topology)) if node not in base.holders)
        last_stage = past.stages[-1]
        if not without_model and (last_stage.absent, last_stage.cut) == (group.absent, group.cut):
            return past, 0
        stage = group._replace(round=base.round, anew=without_model)
        handover = Handover(stage, host.topology, host.index, self._wires, host.piece_bytes)
        if handover.donor is None:  # this node holds the model itself
            start = _start_from_checkpoint(self._checkpoint, past, stage)
        else:
            start = handover.take(host.empty_model())
        self._checkpoint = {}
        self._stage_start = start
        return start.past, handover.give(start)

    def _drop_checkpoints_after(self, base: Mark | None) -> None:
        """They are of an abandoned history, whose records are about to go."""
        checkpoints = self._host.checkpoints
        checkpoints.drop(
            mark
            for mark in checkpoints.listed()
            if not base or mark.round > base.round or mark.epoch > base.epoch
        )

    def _first_state(self, method: Method, bookkeeper: Bookkeeper, first: int, stage_round: int) -> State:
        host = self._host
        is_new_stage = self._stage_start is not None
        state = method.begin(self._restored_or_new(method), first - stage_round)
        host.begin(first, state)
        if is_new_stage and host.schedule.is_last(first, state):
            bookkeeper.save(first, state)  # so that whoever has missed the end finds it in a later group
        return state

    def _restored_or_new(self, method: Method) -> State:
        start = self._stage_start
        checkpoint = self._checkpoint
        self._stage_start = None
        self._checkpoint = {}
        if start:  # if a limit such as `max_calls` has ended the run, it stays ended
            return method.init(method.arrays.put(start.z)).deciding(
                ending=start.ending, ended_at=start.ended_at
            )
        state = method.init(self._host.start())
        return method.restored(state, checkpoint) if checkpoint else state

    def _close(self, past: Past) -> None:
        """The closing poll names the history that gave the result. A stage with no round is no part of it."""
        # The last round is always saved.
        last_round = max(mark.round for mark in self._host.checkpoints.listed())
        stages = [stage for stage in past.stages if stage.round < last_round]
        self._wires.agree(CLOSING, Answers(history=presence.history_of(stages)))


def _start_from_checkpoint(checkpoint: dict[str, HostArray], past: Past, stage: Stage) -> StageStart:
    calls_spent = past.spent + int(checkpoint.get("spent", 0))
    return StageStart(
        past._replace(stages=(*past.stages, stage), spent=calls_spent),
        z=checkpoint.get("model", checkpoint["z"]),
        ending=int(checkpoint.get("ending", 0)),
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
        super().__init__(host, wires, method, epoch, [base] if base else [], past.stages[-1].round)
        self._stage_wires = wires
        self._past = past
        self._first = first
        self._common_at = math.inf  # the round by which even the slowest member holds one more checkpoint

    def after_round(self, done_in_stage: int, state: State) -> bool:
        is_complete = super().after_round(done_in_stage, state)
        if self._stage_round + done_in_stage == self._common_at:
            self._stage_wires.note_common_checkpoint()
            self._common_at = math.inf
        return is_complete

    def save(self, done: int, state: State) -> None:
        super().save(done, state)
        self._common_at = min(self._common_at, done + self._host.schedule.lag)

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
