"""Gradient estimates q from finite differences of the objective Q, as means over a batch of samples.

along coordinates         qⱼ = [Q(z + δeⱼ) − Q(z − δeⱼ)] / 2δ
along random directions   q = d [Q(z + μu) − Q(z)] / μ · u

The last is the one-sided difference. `stencil.py` has the others.

The blocks x and y are probed apart. Each has its own size d, its own smoothing δ or μ, and for each sample
its own random unit vectors u.

A probe that must stay in a box is cut short at the bound. Along coordinates, the quotient then takes the
distance that is left. If the entries have units, q is the gradient in those units.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Blocks, Pair
from zoma_node.method.directions import RandomDirections, random_kind
from zoma_node.method.draws import Stream
from zoma_node.method.oracle import Oracle, Points
from zoma_node.method.oracle_log import ValuePair
from zoma_node.method.pieces import pieces
from zoma_node.method.presets import Parameters
from zoma_node.method.probing import ProbeBox, Probing
from zoma_node.method.tempering import Tempering


class RandomQuery(NamedTuple):
    """Asks for q(z) − keep·q(earlier), with both on the same samples and directions."""

    z: Array
    samples: Array
    stream: Stream  # of the directions
    keep: float = 0.0
    earlier: Array | None = None  # z_prev. Without one, that term is left out
    control: Array | None = None  # the q of a linear function with this gradient is subtracted too


class _Block(NamedTuple):
    span: slice
    size: int
    smoothing: float


class _Terms(NamedTuple):
    """For some samples, q in block b is `weights[b] @ offsets[:, span of b]`."""

    offsets: Array  # μu, with a row for each direction
    weights: list[Array]
    scales: list[Array | float]  # that turned each block's raw entries into its offsets
    changes: list[Array]  # in Q at z, over each block's offsets


class FiniteDifferences:
    def __init__(
        self, oracle: Oracle, parameters: Parameters, smoothing: Pair, seed: int, probing: Probing
    ) -> None:
        self.oracle = oracle
        self._arrays = oracle.arrays
        self._kind = parameters.directions
        self.stencil = parameters.stencil
        self.tempering: Tempering | None = None  # only the trace rule sets one
        self._seed = seed
        self.probing = probing
        self.level: Array | float | None = None
        """A typical value of Q in the latest estimate along coordinates, to judge rounding error by."""
        self.squared_slope = 0.0
        """‖∇Q‖², as the directions of the latest `coefficients` tell it."""
        self.set_smoothing(smoothing)

    def set_smoothing(self, smoothing: Pair, units: Array | None = None) -> None:
        dim_x, dim_y = self.oracle.dim_x, self.oracle.dim_y
        self.smoothing = smoothing
        self._units = units
        self.blocks = [_Block(slice(0, dim_x), dim_x, smoothing[0])]
        if dim_y:
            self.blocks.append(_Block(slice(dim_x, dim_x + dim_y), dim_y, smoothing[1]))
        self._deltas_and_widths: tuple[Array, Array] | None = None  # made when needed, as they may be large

    @functools.cached_property
    def directions(self) -> RandomDirections:
        sizes = self.oracle.dim_x, self.oracle.dim_y
        kind = random_kind(self._kind, self.oracle.matrices_in_x, sum(sizes))
        return RandomDirections(kind, sizes, self._seed, self._arrays)

    def deltas_and_widths(self) -> tuple[Array, Array]:
        """The move of each coordinate, and the 2δ that its difference is divided by."""
        if self._deltas_and_widths is None:
            deltas = Blocks(self.oracle.dim_x, self.oracle.dim_y, self._arrays).spread(self.smoothing)
            self._deltas_and_widths = self._in_units(deltas), 2 * deltas / self.probing.factor
        return self._deltas_and_widths

    def along_coordinates(self, z: Array, samples: Array, span: slice | None = None) -> Array:
        """q(z), or that span of it. Under `directions: gradient`, the problem's gradient takes its place."""
        oracle = self.oracle
        if self._kind == "gradient":
            exact: Array = oracle.gradient(z[: oracle.dim_x], z[oracle.dim_x :], samples)
            return self._in_units(exact) * self.probing.factor
        deltas, widths = self._deltas_and_widths or self.deltas_and_widths()
        box = self.probing.box
        if box and not box.holds(self._arrays.stack([z + deltas, z - deltas])):
            differences = self._along_coordinates_in(box, z, samples, span or slice(0, len(z)))
        elif span:
            coordinates = range(span.start, span.stop)
            differences, self.level = oracle.probe_coordinates(z, samples, deltas, coordinates)
        else:
            differences, self.level = oracle.coordinate_differences(z, samples, deltas)
        if span:
            widths = widths[span]
        # One sample is the usual case, and saves a product.
        return differences / (widths if len(samples) == 1 else widths * len(samples))

    def _along_coordinates_in(self, box: ProbeBox, z: Array, samples: Array, span: slice) -> Array:
        """The differences of probes that are cut short, each scaled up to the full width."""
        deltas, _ = self.deltas_and_widths()
        z = box.clipped(z)
        upper = box.clipped(z + deltas)
        lower = box.clipped(z - deltas)
        coordinates = range(span.start, span.stop)
        differences, self.level = self.oracle.probe_between(z, samples, upper, lower, coordinates)
        distances = self._arrays.xp.where(upper > lower, upper - lower, math.inf)  # no slope if it is fixed
        return differences * (2 * deltas / distances)[span]

    def along_directions(self, query: RandomQuery) -> Array:
        """The answer to the query, as a vector."""
        total = self._arrays.zeros(len(query.z))
        for terms in self._terms(query):
            for block, weights in zip(self.blocks, terms.weights, strict=True):
                total[block.span] += weights @ terms.offsets[:, block.span]
        return total

    def coefficients(self, query: RandomQuery) -> HostArray:
        """The answer to the query, as a coefficient on the raw entries of each direction and block."""
        parts = []
        for terms in self._terms(query):
            by_block = [weights * scale for weights, scale in zip(terms.weights, terms.scales, strict=True)]
            parts.append(self._arrays.get(self._arrays.stack([*by_block, *terms.changes])).T)
        coefficients, changes = np.hsplit(np.concatenate(parts), 2)
        self.note_changes(changes)
        return coefficients

    def note_changes(self, changes: HostArray) -> None:
        """Sets `squared_slope` from the changes in Q, with a row for each direction and a column a block."""
        slopes = changes * [math.sqrt(block.size) / block.smoothing for block in self.blocks]
        mean_square = float(np.square(self.probing.weight * slopes).sum(1).mean())
        squared_slope = self.stencil.squares_share * mean_square
        if math.isfinite(squared_slope):
            self.squared_slope = squared_slope

    def _terms(self, query: RandomQuery) -> Iterator[_Terms]:
        """The terms of the answer, for as many samples at a time as fit in the memory budget."""
        oracle = self.oracle
        factor = self.probing.factor
        at_once = max(1, oracle.rows_at_once() // self.stencil.per_sample)
        direction_count = len(query.samples) * self.stencil.per_sample
        for start in range(0, len(query.samples), at_once):
            samples = query.samples[start : start + at_once]
            offsets, scales = self._draw_offsets(query.stream, len(samples) * self.stencil.per_sample)
            changes_at_z, moves = self._changes_at(query.z, samples, offsets)
            changes = changes_at_z
            tempered = self._tempered(changes)
            if query.keep and query.earlier is not None:
                earlier_changes, _ = self._changes_at(query.earlier, samples, offsets)
                changes = [
                    now - query.keep * then for now, then in zip(changes, earlier_changes, strict=True)
                ]
            weights = []
            for change, (span, size, mu) in zip(changes, self.blocks, strict=True):
                if query.control is not None:
                    change = change - (moves[:, span] * query.control[span]).sum(1) / factor
                weights.append(change * (factor * size / mu**2 / direction_count))
            if tempered is not None:
                weights[0] *= tempered
            yield _Terms(offsets, weights, scales, changes_at_z)

    def _tempered(self, changes: list[Array]) -> Array | None:
        """The weight of each direction in x, if there is a `tempering`."""
        if not self.tempering:
            return None
        slopes = [
            change * (self.probing.weight * math.sqrt(block.size) / block.smoothing)
            for change, block in zip(changes, self.blocks, strict=True)
        ]
        return self.tempering.weights(slopes, self._arrays)

    def _changes_at(self, z: Array, samples: Array, offsets: Array) -> tuple[list[Array], Array]:
        """For each block, the change in Q over one offset. Also the offsets, as a box has cut them."""
        oracle = self.oracle
        box = self.probing.box
        is_two_sided = self.stencil.is_two_sided
        moves = self._in_units(offsets)
        if self.stencil.is_grouped:
            return self._changes_among(z, samples, moves)
        if not box or (box.holds(z + moves) and box.holds(z - moves)):
            changes_at = oracle.central_differences if is_two_sided else oracle.directional_differences
            return changes_at(z, samples, moves), offsets
        at_z = self._arrays.xp.broadcast_to(box.clipped(z), offsets.shape)
        ahead = box.clipped(z + moves)
        behind = box.clipped(z - moves) if is_two_sided else at_z
        sides = 2 if is_two_sided else 1
        here, there, before = (Points.of(rows, oracle.dim_x) for rows in (at_z, ahead, behind))
        changes = oracle.differences_between(here, samples, there, before if is_two_sided else None)
        moves = (ahead - behind) / sides
        return [change / sides for change in changes], self._out_of_units(moves)

    def _changes_among(self, z: Array, samples: Array, moves: Array) -> tuple[list[Array], Array]:
        """`_changes_at` with several directions on each sample. The offsets too are taken from their mean."""
        oracle = self.oracle
        arrays = self._arrays
        at_z = Points.of(arrays.xp.broadcast_to(self.probing.inside(z), moves.shape), oracle.dim_x)
        ahead = self.probing.inside(z + moves)
        repeated = samples[np.arange(len(moves)) // self.stencil.per_sample]
        pairs = []
        for block in range(len(self.blocks)):
            x, y = at_z.with_block(block, Points.of(ahead, oracle.dim_x))
            chunks = pieces(slice(0, len(moves)), oracle.rows_at_once())
            values = arrays.xp.concatenate([oracle.evaluate(x[at], y[at], repeated[at]) for at in chunks])
            pairs.append(ValuePair(values, self.stencil.sample_means(values, arrays)))
        oracle.oracle_log.last_pair = pairs[0]
        changes = [arrays.cast(pair.ahead - pair.behind) * self.stencil.factor for pair in pairs]
        return changes, self._out_of_units(
            (ahead - self.stencil.sample_means(ahead, arrays)) * self.stencil.factor
        )

    def _out_of_units(self, vectors: Array) -> Array:
        return vectors if self._units is None else vectors / self._units

    def _in_units(self, vectors: Array) -> Array:
        return vectors if self._units is None else vectors * self._units

    def _draw_offsets(self, stream: Stream, count: int) -> tuple[Array, list[Array | float]]:
        """The `offsets` and `scales` of the stream's next directions."""
        directions = self.directions
        offsets = directions.entries(directions.draw(stream, count), slice(0, directions.dimension))
        scales = [
            directions.kind.normalize(offsets[:, span], mu, self._arrays) for span, _, mu in self.blocks
        ]
        return offsets, scales
