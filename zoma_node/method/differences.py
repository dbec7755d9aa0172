"""Gradient estimates q from finite differences of the objective Q, as means over a batch of samples.

along coordinates         qⱼ = [Q(z + δeⱼ) − Q(z − δeⱼ)] / 2δ
along random directions   q = d [Q(z + μu) − Q(z)] / μ · u
the same, two-sided       q = d [Q(z + μu) − Q(z − μu)] / 2μ · u

The blocks x and y are probed apart. Each has its own size d, its own smoothing δ or μ, and for each sample
its own random unit vector u.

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
from zoma_node.method.direction_kinds import RANDOM
from zoma_node.method.directions import Probe, RandomDirections
from zoma_node.method.draws import Stream
from zoma_node.method.oracle import Oracle, Points
from zoma_node.method.oracle_log import ValuePair
from zoma_node.method.presets import Parameters
from zoma_node.method.probing import ProbeBox, Probing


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

    offsets: Array  # μu, with a row for each sample
    weights: list[Array]
    scales: list[Array | float]  # that turned each block's raw entries into its offsets


class FiniteDifferences:
    def __init__(
        self, oracle: Oracle, parameters: Parameters, smoothing: Pair, seed: int, probing: Probing
    ) -> None:
        self._oracle = oracle
        self._arrays = oracle.arrays
        self._kind = parameters.directions
        self._is_two_sided = parameters.differences == "two-sided"
        self._seed = seed
        self._probing = probing
        self.level: Array | float | None = None
        """A typical value of Q in the latest estimate along coordinates, to judge rounding error by."""
        self.set_smoothing(smoothing)

    def set_smoothing(self, smoothing: Pair, units: Array | None = None) -> None:
        dim_x, dim_y = self._oracle.dim_x, self._oracle.dim_y
        self.smoothing = smoothing
        self._units = units
        self.blocks = [_Block(slice(0, dim_x), dim_x, smoothing[0])]
        if dim_y:
            self.blocks.append(_Block(slice(dim_x, dim_x + dim_y), dim_y, smoothing[1]))
        self._deltas_and_widths: tuple[Array, Array] | None = None  # made when needed, as they may be large

    @functools.cached_property
    def directions(self) -> RandomDirections:
        sizes = self._oracle.dim_x, self._oracle.dim_y
        return RandomDirections(RANDOM[self._kind], sizes, self._seed, self._arrays)

    def deltas_and_widths(self) -> tuple[Array, Array]:
        """The move of each coordinate, and the 2δ that its difference is divided by."""
        if self._deltas_and_widths is None:
            deltas = Blocks(self._oracle.dim_x, self._oracle.dim_y, self._arrays).spread(self.smoothing)
            self._deltas_and_widths = self._in_units(deltas), 2 * deltas * self._probing.sign
        return self._deltas_and_widths

    def along_coordinates(self, z: Array, samples: Array) -> Array:
        """q(z). Under `directions: gradient`, the problem's exact gradient takes its place."""
        oracle = self._oracle
        if self._kind == "gradient":
            exact: Array = oracle.gradient(z[: oracle.dim_x], z[oracle.dim_x :], samples)
            return self._in_units(exact) * self._probing.sign
        deltas, widths = self._deltas_and_widths or self.deltas_and_widths()
        box = self._probing.box
        if box and not box.holds(self._arrays.stack([z + deltas, z - deltas])):
            return self._along_coordinates_in(box, z, samples) / (widths * len(samples))
        differences, self.level = oracle.coordinate_differences(z, samples, deltas)
        # One sample is the usual case, and saves a product.
        return differences / (widths if len(samples) == 1 else widths * len(samples))

    def _along_coordinates_in(self, box: ProbeBox, z: Array, samples: Array) -> Array:
        """The differences of probes that are cut short, each scaled up to the full width."""
        deltas, _ = self.deltas_and_widths()
        z = box.clipped(z)
        upper = box.clipped(z + deltas)
        lower = box.clipped(z - deltas)
        differences, self.level = self._oracle.probe_between(z, samples, upper, lower, range(len(z)))
        distances = self._arrays.xp.where(upper > lower, upper - lower, math.inf)  # no slope if it is fixed
        return differences * (2 * deltas / distances)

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
            parts.append(self._arrays.get(self._arrays.stack(by_block)).T)
        return np.concatenate(parts)

    def coefficients_in_pieces(self, query: RandomQuery) -> HostArray:
        """`coefficients` for a large model: no direction is ever written out whole."""
        assert query.control is None, "a control variate would need whole directions"
        directions = self.directions
        sizes = np.array([block.size for block in self.blocks], float)
        smoothings = np.array([block.smoothing for block in self.blocks])
        coefficients = []
        pairs = []
        for index in range(len(query.samples)):
            sample = query.samples[index : index + 1]
            codes = directions.draw(query.stream, 1)
            lengths = [directions.kind.length(codes, block.span, self._arrays) for block in self.blocks]
            scales = smoothings / lengths
            kept: HostArray | float = 0.0
            if query.keep and query.earlier is not None:
                earlier_changes, _ = self._changes_along(query.earlier, codes, scales, sample)
                kept = query.keep * earlier_changes
            changes, pair = self._changes_along(query.z, codes, scales, sample)
            # u is scale · raw entries / μ, which with the 1/μ of the difference makes μ².
            coefficients.append(
                self._probing.sign * (changes - kept) * sizes / smoothings**2 / len(query.samples) * scales
            )
            pairs.append(pair)
        # The estimator reads the objective's value from these, and whether it is flat.
        ahead, behind = (self._arrays.xp.concatenate(side) for side in zip(*pairs, strict=True))
        self._oracle.oracle_log.last_pair = ValuePair(ahead, behind)
        return np.array(coefficients)

    def _terms(self, query: RandomQuery) -> Iterator[_Terms]:
        """The terms of the answer, for as many samples at a time as fit in the memory budget."""
        oracle = self._oracle
        sign = self._probing.sign
        at_once = oracle.rows_at_once()
        for start in range(0, len(query.samples), at_once):
            samples = query.samples[start : start + at_once]
            offsets, scales = self._draw_offsets(query.stream, len(samples))
            changes, moves = self._changes_at(query.z, samples, offsets)
            if query.keep and query.earlier is not None:
                earlier_changes, _ = self._changes_at(query.earlier, samples, offsets)
                changes = [
                    now - query.keep * then for now, then in zip(changes, earlier_changes, strict=True)
                ]
            weights = []
            for change, (span, size, mu) in zip(changes, self.blocks, strict=True):
                if query.control is not None:
                    change = change - sign * (moves[:, span] * query.control[span]).sum(1)
                weights.append(change * (sign * size / mu**2 / len(query.samples)))
            yield _Terms(offsets, weights, scales)

    def _changes_at(self, z: Array, samples: Array, offsets: Array) -> tuple[list[Array], Array]:
        """For each block, the change in Q over one offset. Also the offsets, as a box has cut them."""
        oracle = self._oracle
        box = self._probing.box
        moves = self._in_units(offsets)
        if not box or (box.holds(z + moves) and box.holds(z - moves)):
            changes_at = oracle.central_differences if self._is_two_sided else oracle.directional_differences
            return changes_at(z, samples, moves), offsets
        at_z = self._arrays.xp.broadcast_to(box.clipped(z), offsets.shape)
        ahead = box.clipped(z + moves)
        behind = box.clipped(z - moves) if self._is_two_sided else at_z
        sides = 2 if self._is_two_sided else 1
        here, there, before = (Points.of(rows, oracle.dim_x) for rows in (at_z, ahead, behind))
        changes = oracle.differences_between(here, samples, there, before if self._is_two_sided else None)
        moves = (ahead - behind) / sides
        return [change / sides for change in changes], moves if self._units is None else moves / self._units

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

    def _changes_along(
        self, z: Array, codes: HostArray, scales: HostArray, sample: Array
    ) -> tuple[HostArray, ValuePair]:
        """The change in Q when each block in turn moves along one direction, and the two values for x."""

        def value(moves: HostArray) -> Array:
            return self._oracle.probed(
                Probe(z, self.directions, codes, moves.tolist(), self._probing.box), sample
            )

        one_block_each = np.diag(scales)
        ahead = [value(moves) for moves in one_block_each]
        if self._is_two_sided:
            behind = [value(-moves) for moves in one_block_each]
        else:
            behind = [value(0 * scales)] * len(ahead)
        changes = np.array([float((there - here)[0]) for there, here in zip(ahead, behind, strict=True)])
        return changes / 2 if self._is_two_sided else changes, ValuePair(ahead[0], behind[0])
