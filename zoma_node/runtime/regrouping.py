"""An epoch under `min_nodes`: find the group and its checkpoint, and begin a stage if anything has changed.

Like `epoch`, it uses no sockets, disk or clock.
"""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import HostArray
from zoma_node.method.mixer import Frame
from zoma_node.method.pieces import pieces
from zoma_node.method.pooling import Tree
from zoma_node.method.round import Method
from zoma_node.method.state import State
from zoma_node.net import presence
from zoma_node.net.messages import Answers
from zoma_node.net.presence import Claim, Stage
from zoma_node.net.protocol import CLOSING, OPENING, RESUMING
from zoma_node.net.recovery import Mark
from zoma_node.runtime.bookkeeping import Bookkeeper
from zoma_node.runtime.epoch import Host, Wires
from zoma_node.topology import Topology

_FIRST_CHECKPOINT = 8  # rounds into an epoch. Their distances then double, so that a change undoes little.


class Past(NamedTuple):
    """What a checkpoint knows of the run beyond its node's state, and a newcomer is told."""

    stages: tuple[Stage, ...] = (Stage(),)
    rows: int = 0  # in the largest shard of any member so far
    spent: int = 0  # oracle calls before the last stage, at most
    prepared: list[list[float]] | None = None  # the sums that the first members pooled about their data

    def packed(self) -> HostArray:
        return np.frombuffer(json.dumps(self).encode(), np.uint8)

    @classmethod
    def unpacked(cls, packed: HostArray | None) -> "Past":
        if packed is None:  # a checkpoint from before `min_nodes` was set
            return cls()
        stages, rows, spent, prepared = json.loads(packed.tobytes())
        stages = (Stage(at, tuple(a), tuple(map(tuple, cut)), tuple(anew)) for at, a, cut, anew in stages)
        return cls(tuple(stages), rows, spent, prepared)


class StageWires(Wires, Protocol):
    def share(self, peer: int, payload: bytes) -> None: ...

    def take_share(self, peer: int) -> Frame: ...

    def secure(self) -> None: ...


class Member(Host, Protocol):
    piece_bytes: int

    def empty_model(self) -> HostArray: ...

    def make_stage(self, agreed: Answers, past: Past, given_bytes: int) -> tuple[Method, Past]:
        """For the last of its stages, whose rounds it counts from 0. The sums in `past` are filled in."""

    def join(self, epoch: int) -> None: ...


def run_elastic_epoch(host: Member, epoch: int, wires: StageWires) -> None:
    disk, topology, me = host.checkpoints, host.topology, host.index
    opened = wires.agree(OPENING, host.introduction)
    group, ours = presence.group_around(me, topology, set(opened.cut)), host.make_problem(opened)
    pasts = {mark: Past.unpacked(own.get("past")) for mark, own in disk.readable(["past"]).items()}
    claims = {
        Claim(mark.epoch, mark.round, presence.history_of(own.stages), own.stages[-1].absent, (me,)): mark
        for mark, own in pasts.items()
    }
    agreed = wires.agree(RESUMING, ours.model_copy(update={"claims": tuple(sorted(claims))}))
    base = presence.chosen(agreed.claims, opened.veterans)
    mark, first = base and claims.get(base._replace(holders=(me,))), base.round if base else 0
    past, stored, given = pasts[mark] if mark else Past((group,)), disk.load(mark) if mark else {}, 0
    anew = tuple(node for node in group.members(len(topology)) if base and node not in base.holders)
    if is_changed := base is not None and (anew or past.stages[-1][1:3] != group[1:3]):
        stage = group._replace(round=first, anew=anew)
        past, stored, given = _handed_over(host, wires, stage, past, stored)
    method, past = host.make_stage(agreed, past._replace(rows=max(past.rows, agreed.rows)), given)
    since = past.stages[-1].round
    host.join(epoch)
    host.saved = base is not None
    # What lies beyond the base is of an abandoned history, whose records are about to go.
    disk.drop(own for own in disk.listed() if not mark or own.round > first or own.epoch > mark.epoch)
    bookkeeper = _StageBookkeeper(host, wires, method, epoch, mark, past, first)

    def resumed() -> State:
        if is_changed:
            state = method.init(method.arrays.put(stored["z"]))
            state = state.noted(ending=int(stored["ending"]), ended_at=float(stored["ended_at"]))
        else:
            state = method.init(host.start())
            state = method.restored(state, stored) if base else state
        stored.clear()
        state = host.begin(first, method.begin(state, first - since))
        if is_changed and host.schedule.is_last(first, state):
            bookkeeper.save(first, state)  # so that whoever has missed the end finds it in a later group
        return state

    rounds = range(first - since, host.schedule.rounds - since)
    host.finish(method.run(resumed(), rounds, wires.exchange, bookkeeper.after))
    last = max(own.round for own in disk.listed())
    wires.agree(
        CLOSING, Answers(history=presence.history_of([own for own in past.stages if own.round < last]))
    )


class _StageBookkeeper(Bookkeeper):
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
        self._secure, self._past, self._first = wires.secure, past, first
        self._secured_at = math.inf  # the round by which all nodes will hold one more checkpoint

    def after(self, done_in_stage: int, state: State) -> bool:
        has_ended = super().after(done_in_stage, state)
        if self._stage_round + done_in_stage == self._secured_at:
            self._secure()
            self._secured_at = math.inf
        return has_ended

    def save(self, done: int, state: State) -> None:
        super().save(done, state)
        self._secured_at = min(self._secured_at, done + self._host.schedule.lag)

    def _is_due(self, done: int) -> bool:
        in_epoch = done - self._first
        is_early = _FIRST_CHECKPOINT <= in_epoch < self._host.schedule.checkpoint_every
        return (is_early and in_epoch.bit_count() == 1) or super()._is_due(done)

    def _stored(self, state: State) -> dict[str, HostArray]:
        arrays = super()._stored(state) | {"past": self._past.packed()}
        model = self._method.steering.model(state)
        if model is not state.position.z:
            arrays["model"] = self._method.arrays.get(model)
        return arrays


def _handed_over(
    host: Member, wires: StageWires, stage: Stage, past: Past, stored: dict[str, HostArray]
) -> tuple[Past, dict[str, HostArray], int]:
    """The past with this stage, what it starts from, and the bytes of the models that this node gave."""
    me, donors = host.index, stage.donors(host.topology)
    passing = _Passing(wires, host.piece_bytes, _parents(stage, host.topology), me)
    if me in donors:
        length, ending, ended_at = passing.taken(donors[me], np.zeros(3))
        past = Past.unpacked(passing.taken(donors[me], np.zeros(int(length), np.uint8)))
        z = passing.taken(donors[me], host.empty_model(), is_last=True)
    else:
        past = past._replace(stages=(*past.stages, stage), spent=past.spent + int(stored.get("spent", 0)))
        z, ending, ended_at = (
            stored.get("model", stored["z"]),
            stored.get("ending", 0),
            stored.get("ended_at", 0),
        )
        stored.clear()
    takers = [taker for taker, donor in donors.items() if donor == me]
    for taker in takers:
        passing.give(taker, np.array([len(packed := past.packed()), ending, ended_at], float))
        passing.give(taker, packed)
        passing.give(taker, z, is_last=True)
    return past, {"z": z, "ending": np.array(ending), "ended_at": np.array(ended_at)}, len(takers) * z.nbytes


def _parents(stage: Stage, topology: Topology) -> dict[int, int]:
    members = stage.members(len(topology))
    return {
        members[child]: members[parent] for child, parent in tree_of(stage.among(topology)).parents.items()
    }


def tree_of(topology: Topology) -> Tree:
    return Tree.spanning([[peer for peer, _ in topology.neighbours(node)] for node in range(len(topology))])


class _Passing(NamedTuple):
    """Arrays as shares. The two ends of a link must take turns, and in pooling the child has the first."""

    wires: StageWires
    piece_bytes: int
    parents: dict[int, int]
    me: int

    def taken(self, donor: int, like: HostArray, is_last: bool = False) -> HostArray:
        content = like.view(np.uint8)
        for piece in pieces(slice(0, len(content)), self.piece_bytes):
            self.wires.share(donor, b"")
            if len(given := self.wires.take_share(donor)) != piece.stop - piece.start:
                raise RunError("a neighbour's model has another size. Give every node the same problem.")
            content[piece] = np.frombuffer(given, np.uint8)
        if is_last and self.parents.get(donor) == self.me:
            self.wires.share(donor, b"")
        return like

    def give(self, taker: int, array: HostArray, is_last: bool = False) -> None:
        content = array.view(np.uint8)
        for piece in pieces(slice(0, len(content)), self.piece_bytes):
            self.wires.take_share(taker)
            self.wires.share(taker, content[piece].tobytes())
        if is_last and self.parents.get(self.me) == taker:
            self.wires.take_share(taker)


def replaying(
    prepared: list[list[float]] | None, total: Callable[[Any], HostArray]
) -> tuple[Callable[[Any], HostArray], list[list[float]]]:
    """A `total` that gives the first members' sums again, or else pools and notes them; and those sums."""
    sums, earlier = list(prepared or ()), iter(prepared or ())

    def noted(rows: Any) -> HostArray:
        if prepared is not None:
            return np.array(next(earlier))
        sums.append((found := total(rows)).tolist())
        return found

    return noted, sums
