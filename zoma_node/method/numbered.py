"""ZO-GRACE with each round's news as numbers: one for each direction and block.

That is what `strategy: scalars` sends, and it lets a large model be probed a piece at a time.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.directions import Combination, Probe
from zoma_node.method.draws import Stream
from zoma_node.method.grace import Batch, Grace, GraceState
from zoma_node.method.oracle import Oracle
from zoma_node.method.pieces import LARGE


class Numbered(Grace):
    """`estimate` gives only q(z) − (1 − β)q(z_prev), as a `Combination`, and `absorbed` makes g of it."""

    sharing_among = 0
    """The number of nodes, if they share their numbers. g is then the mean of all."""
    _news: Combination | None = None
    _round = _row = 0
    _keep = 0.0

    def init(self, z: Array) -> Any:
        if not self._forgets:
            return super().init(z)
        nodes = range(self.sharing_among) or [self.node]
        nothing = Combination(self.compass, 0, nodes, self._no_numbers(len(nodes)))
        return GraceState(nothing if self._parameters.start == "directions" else z * 0, None, 0)

    def batch(self, round_: int, refresh: bool) -> Batch:
        batch = super().batch(round_, refresh)
        self._round, self._row, self._keep, self._news = round_, 0, batch.keep, None
        return batch._replace(directions=batch.directions and self.compass.stream(self._owner, round_))

    def estimate(self, state: Any, z: Array, batch: Batch) -> Array:
        samples, keep, rng, _ = batch
        if not rng:
            return super().estimate(state, z, batch)
        rows = slice(self._row, self._row + len(samples))  # a batch may come a sample at a time
        numbers, self._row = self._no_numbers(1), rows.stop
        has_shortcut = type(self.oracle).directional_differences is not Oracle.directional_differences
        if len(z) >= LARGE and not has_shortcut:
            numbers[0, rows] = self._one_at_a_time(z, state.z_estimated, keep, samples, rng)
        else:
            parts = self._weights(z, state.z_estimated, keep, samples, rng, self._known(state))
            numbers[0, rows] = np.concatenate(
                [
                    self._arrays.get(self._arrays.stack([w * s for w, s in zip(own, scales, strict=True)])).T
                    for _, scales, own in parts
                ]
            )
        return Combination(self.compass, self._round, [self._owner], numbers)

    def advanced(self, state: Any, z: Array, g: Array, calls: int) -> Any:
        if not self.sharing_among:
            return self.absorbed(state, z, g, calls)
        self._news = g
        return state._replace(calls=state.calls + calls)

    def news(self) -> HostArray:
        """This round's numbers, to be shared. They are zero if every sample has failed."""
        return (self._news.numbers if self._news else self._no_numbers(1)).ravel()

    def mean(self, of_all: HostArray) -> Combination:
        """From every node's `news`."""
        numbers = of_all.reshape(len(of_all), -1, len(self._blocks)) / len(of_all)
        mean = Combination(self.compass, self._round, range(len(numbers)), numbers)
        return replace(mean, nodes=[0], numbers=numbers.sum(0, keepdims=True)) if self._in_unison else mean

    def absorbed(self, state: Any, z: Array, g: Array, calls: int) -> Any:
        if isinstance(news := g, Combination) and not isinstance(state.g, Combination):
            known = self._known(state)
            g = self._keep * state.g if known is None else known * 1
            news.add_to(g)
        return super().advanced(state, None if self._forgets else z, g, calls)

    @property
    def _forgets(self) -> bool:
        """With β = 1, a large model needs no earlier point, and its g can stay in numbers."""
        return self._parameters.beta == 1 and sum(self._sizes) >= LARGE

    @property
    def _in_unison(self) -> bool:
        """The nodes' gradients differ even at the solution. Only along the same directions do they cancel."""
        return bool(self.sharing_among and self._steady)

    @property
    def _owner(self) -> int:
        return 0 if self._in_unison else self.node

    def _no_numbers(self, nodes: int) -> HostArray:
        return np.zeros((nodes, self.cost(self._round)[0], len(self._blocks)), self._arrays.host_dtype)

    def _one_at_a_time(self, z: Array, before: Array, keep: float, samples: Array, rng: Stream) -> HostArray:
        numbers, pairs = [], []
        sizes, smoothings = np.array([block[1:] for block in self._blocks]).T
        for at in range(len(samples)):
            codes, sample = self.compass.draw(rng, 1), samples[at : at + 1]
            moves = smoothings / [self.compass.length(codes, block) for block in self.compass.blocks]
            earlier = keep and keep * self._changes(before, codes, moves, sample)
            changes = self._changes(z, codes, moves, sample) - earlier
            numbers.append(changes * sizes / smoothings**2 / len(samples) * moves)
            pairs.append(self.oracle.oracle_log.last_pair or ())
        self.oracle.oracle_log.last_pair = tuple(map(self._arrays.xp.concatenate, zip(*pairs, strict=True)))
        return np.array(numbers)

    def _changes(self, z: Array, codes: HostArray, moves: HostArray, sample: Array) -> HostArray:
        def value(moved: HostArray) -> Array:
            return self.oracle.probed(Probe(z, self.compass, codes, moved.tolist()), sample)

        ahead = [value(moved) for moved in np.diag(moves)]
        behind = [value(-moved) for moved in np.diag(moves)] if self._two_sided else [value(0 * moves)] * 2
        self.oracle.oracle_log.last_pair = ahead[0], behind[0]
        changes = [float((there - here)[0]) for there, here in zip(ahead, behind, strict=False)]
        return np.asarray(np.divide(changes, 1 + self._two_sided))
