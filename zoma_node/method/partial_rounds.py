"""Rounds in which a slow node makes only a share w of the probes.

It takes fewer samples, each with its own directions, or else renews only some entries of g, in turn. Either
way the expectation of g at a point that stays put is the same, so the method's fixed point does not move. The
price is more noise, or entries that are up to 1/w rounds old.

Where a share is less than one sample or one entry, the node rests in some rounds: its batch is empty, and it
goes on with the g that it has. All slow nodes with one share rest in the same rounds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.directions import Gradient, dense
from zoma_node.method.draws import coin
from zoma_node.method.grace import Batch, Grace, GraceState, Recursion
from zoma_node.method.work import whole_part


class FewerSamples(Recursion):
    """Each round takes a share of its samples.

    A refresh on a large batch may be what makes the method exact, as in PAGE. So unless it is along random
    directions, it is made whole, in a share of the rounds that have one.
    """

    def __init__(self, inner: Recursion, grace: Grace) -> None:
        self._inner = inner
        self._grace = grace

    @property
    def unwrapped(self) -> Recursion:
        return self._inner

    def init(self, z: Array) -> GraceState:
        return self._inner.init(z)

    def batch(self, round_: int, refresh: bool) -> Batch:
        grace = self._grace
        batch = self._inner.batch(round_, refresh)
        if refresh and not batch.plan.is_random:
            is_its_turn = coin(grace.seed, round_, grace.parameters.p * grace.work_share)
            return batch if is_its_turn or grace.needs_whole_estimate(round_) else _with_samples(batch, 0)
        amount = len(batch.samples) * grace.work_share
        if refresh or grace.needs_whole_estimate(round_):
            return _with_samples(batch, max(1, round(amount)))
        batch = _with_samples(batch, whole_part(amount, round_))
        return batch._replace(rounds_covered=max(1.0, 1 / amount))

    def estimate(self, state: GraceState, z: Array, batch: Batch) -> Gradient:
        return self._inner.estimate(state, z, batch)

    def advance(
        self, state: GraceState, z: Array, batch: Batch, estimate: Gradient, calls: int
    ) -> GraceState:
        return self._inner.advance(state, z, batch, estimate, calls)


def _with_samples(batch: Batch, count: int) -> Batch:
    """They are spread over the batch from a start that moves, since a large batch may be a whole shard."""
    size = len(batch.samples)
    places = (np.arange(count) * size // max(1, count) + batch.round) % size
    return batch._replace(samples=batch.samples[places])


class _Stretch(NamedTuple):
    """Entries of g that were last renewed in the same round."""

    size: int
    z_estimated: HostArray


class EntriesInTurn(Recursion):
    """Each round renews a share of the entries along coordinates, and the others stay as they are.

    Every entry follows the recursion of `grace.py` over the rounds in which it has its turn. So its z_prev is
    the point of its last turn. The state keeps those points in a queue, whose first is that of `next_entry`.

    Where a share of the batch is still a whole sample, and no refresh needs all of them, it takes fewer
    samples instead, so that no entry is old.
    """

    def __init__(self, grace: Grace) -> None:
        self._grace = grace
        self._fewer_samples = FewerSamples(grace, grace)
        self._dimension = grace.oracle.dim_x + grace.oracle.dim_y

    def init(self, z: Array) -> GraceState:
        return self._grace.init(z)._replace(earlier_sizes=(), earlier_points=[])

    def batch(self, round_: int, refresh: bool) -> Batch:
        grace = self._grace
        if not grace.parameters.p and grace.plan(round_, refresh).samples * grace.work_share >= 1:
            return self._fewer_samples.batch(round_, refresh)
        batch = grace.batch(round_, refresh)
        if grace.needs_whole_estimate(round_):
            return batch
        entries = whole_part(self._dimension * grace.work_share, round_)
        if not entries:
            return _with_samples(batch, 0)
        calls_each = batch.plan.calls_each // self._dimension * entries
        return batch._replace(plan=batch.plan._replace(calls_each=calls_each), entries=entries)

    def estimate(self, state: GraceState, z: Array, batch: Batch) -> Array:
        grace = self._grace
        if not batch.entries:
            return grace.estimate(state, z, batch)
        q = grace.differences.along_coordinates
        g = dense(state.g) * batch.plan.keep
        if batch.plan.keep:
            first = state.next_entry
            due, _ = _split(self._queue(state), batch.entries)
            for size, z_estimated in due:
                earlier = grace.oracle.arrays.put(z_estimated)
                for span in self._spans(first, size):
                    g[span] -= batch.plan.keep * q(earlier, batch.samples, span)
                first += size
        for span in self._spans(state.next_entry, batch.entries):
            g[span] += q(z, batch.samples, span)
        return self._renewed(dense(state.g), g, state, batch)

    def advance(
        self, state: GraceState, z: Array, batch: Batch, estimate: Gradient, calls: int
    ) -> GraceState:
        advanced = self._grace.advance(state, z, batch, estimate, calls)
        if not batch.entries:
            return advanced
        if advanced.typical_g is not None:
            advanced = self._with_others_unchanged(state, advanced, batch)
        advanced = advanced._replace(next_entry=(state.next_entry + batch.entries) % self._dimension)
        if self._grace.parameters.beta == 1:  # no round needs an earlier point
            return advanced
        _, waiting = _split(self._queue(state), batch.entries)
        sizes, points = zip(*waiting, _Stretch(batch.entries, self._grace.oracle.arrays.get(z)), strict=True)
        return advanced._replace(earlier_sizes=sizes, earlier_points=list(points))

    def _queue(self, state: GraceState) -> list[_Stretch]:
        if state.earlier_sizes and state.earlier_points:
            return list(map(_Stretch, state.earlier_sizes, state.earlier_points))
        assert state.z_estimated is not None
        return [_Stretch(self._dimension, self._grace.oracle.arrays.get(state.z_estimated))]

    def _spans(self, first: int, size: int) -> Iterator[slice]:
        """So many entries from `first` on, where entry 0 follows the last."""
        first %= self._dimension
        yield slice(first, min(first + size, self._dimension))
        if first + size > self._dimension:
            yield slice(0, first + size - self._dimension)

    def _renewed(self, old: Array, new: Array, state: GraceState, batch: Batch) -> Array:
        """The new vector in the entries that have their turn, and the old one in the others."""
        vector = old * 1
        for span in self._spans(state.next_entry, batch.entries):
            vector[span] = new[span]
        return vector

    def _with_others_unchanged(self, before: GraceState, after: GraceState, batch: Batch) -> GraceState:
        """`auto` tracks each entry's noise, and would find none in an entry that waits for its turn."""

        def renewed(old: Gradient | None, new: Gradient | None) -> Array:
            assert old is not None and new is not None
            return self._renewed(dense(old), dense(new), before, batch)

        return after._replace(
            g=renewed(before.g, after.g),
            typical_g=renewed(before.typical_g, after.typical_g),
            typical_deviation=renewed(before.typical_deviation, after.typical_deviation),
        )


def _split(queue: list[_Stretch], entries: int) -> tuple[list[_Stretch], list[_Stretch]]:
    """The part of the queue that covers its first so many entries, and the rest."""
    front = []
    rest = []
    for stretch in queue:
        taken = min(entries, stretch.size)
        entries -= taken
        if taken:
            front.append(stretch._replace(size=taken))
        if taken < stretch.size:
            rest.append(stretch._replace(size=stretch.size - taken))
    return front, rest


def with_partial_rounds(recursion: Recursion, grace: Grace) -> Recursion:
    """The recursion, which is `grace` or wraps it, as the node's `work` has it run."""
    if grace.work.share(is_deterministic=True) == 1:  # the least that it may come to
        return recursion
    if grace.parameters.directions == "coordinate":
        return EntriesInTurn(grace)
    return FewerSamples(recursion, grace)
