"""Function values, and the differences of them that estimates are made from.

Q(x, y; sample) is one node's objective, and z = (x, y). A probe is a point near z at which Q is evaluated.
"""

import functools
import math
import reprlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Array, Arrays, HostArray, Native
from zoma_node.method.constraints import Constraint
from zoma_node.method.directions import Probe
from zoma_node.method.draws import Stream
from zoma_node.method.low_rank import Matrix
from zoma_node.method.oracle_log import Caller, OracleLog, ValuePair, not_finite

SEEDS = 1 << 32  # the range that every common random library accepts as a seed


class Differences(NamedTuple):
    values: Array
    level: Array | float  # a typical value of Q, to judge rounding error by


class Points(NamedTuple):
    """Each block has a row for each point."""

    x: Array
    y: Array

    @classmethod
    def of(cls, rows: Array, dim_x: int) -> "Points":
        return cls(rows[:, :dim_x], rows[:, dim_x:])

    def with_block(self, block: int, other: "Points") -> "Points":
        """With the other's x for block 0, or its y for block 1."""
        return Points(self.x, other.y) if block else Points(other.x, self.y)


class Oracle:
    """Q on one node. A subclass defines `values`, and may override the differences with quicker equivalents.

    The methods that users define take `Native` arrays: NumPy's or torch's, as `arrays` has them.
    """

    dim_x: int
    """The length of x, which must be the same on every node."""
    dim_y: int = 0
    """The length of y, which must be the same on every node. With 0, the problem is a plain minimisation."""
    size: int | None = None
    """The number of samples in this node's shard, or None for an endless stream."""
    memory_budget: int = 16 << 20
    """Bytes of probe points that are evaluated at once."""
    constraint_x: Constraint | None = None
    """The set in which x must stay: a `Simplex`, a `Box`, a `Ball`, or None."""
    constraint_y: Constraint | None = None
    """The set in which y must stay, given likewise."""
    arrays: Arrays = Arrays()
    matrices_in_x: Sequence[Matrix] = ()
    """In their order. Directions of low rank have rank one in each."""
    has_coarse_arithmetic = False
    """Whether it is known to compute in 16 bits or fewer, whatever type its values have."""

    @functools.cached_property
    def oracle_log(self) -> OracleLog:
        # It is made on first use, since a user's `__init__` need not call ours.
        return OracleLog(Caller())

    def values(self, x: Native, y: Native, samples: Native) -> Native:
        """Return the objective Q(x[i], y[i]; samples[i]) for every row i, as a vector.

        It must not change its arguments.
        """
        raise NotImplementedError(f"{type(self).__name__} must define values(self, x, y, samples)")

    def sample(self, rng: Stream, count: int) -> Native:
        """Draw `count` independent samples from the NumPy generator `rng`, as an array with a row for each.

        By default they are row numbers below `size`, or seeds if there is no `size`. With a `size`, an
        override must keep to row numbers, since large batches are drawn as those.
        """
        return self.placed_samples(rng.indices(self.size or SEEDS, count))

    def placed_samples(self, samples: HostArray) -> Array:
        """Row numbers or seeds, where the objective needs them."""
        return self.arrays.put_exact(samples)

    def gradient(self, x: Native, y: Native, samples: Native) -> Native:
        """Return the exact gradient at one point, as a mean over the samples: x's part, and then y's.

        Only `estimator.directions: gradient` needs it, for comparisons with first-order methods.
        """
        raise NotImplementedError(f"{type(self).__name__} has no gradient(self, x, y, samples)")

    def checked_samples(self, rng: Stream, count: int) -> Array:
        """What `sample` draws, as an array on the node's device, after a check of its shape."""
        samples = self.sample(rng, count)
        if isinstance(samples, list):
            samples = np.asarray(samples)
        shape = getattr(samples, "shape", None)
        if shape is None or tuple(shape)[:1] != (count,):
            given = type(samples).__name__ if shape is None else f"the shape {tuple(shape)}"
            raise ObjectiveError(
                f"sample returned {given} for a count of {count}. Return a row for each sample."
            )
        if isinstance(samples, np.ndarray):
            return self.arrays.put(samples) if samples.dtype.kind == "f" else self.arrays.put_exact(samples)
        tensor: Array = samples
        return tensor

    def evaluate(self, x: Array, y: Array, samples: Array) -> Array:
        """What `values` returns, after a check of its type, shape and finiteness."""
        log = self.oracle_log
        log.last_samples = samples
        log.values_asked += len(x)
        returned = log.caller.call(len(x), self.values, x, y, samples)
        return self.checked(one_value_a_point(returned, len(x), self.arrays), x)

    def values_or_errors(self, x: Array, y: Array, samples: Array) -> list[float | BaseException]:
        """For each row its finite value, or the error that it caused. No row is asked twice.

        This makes one call of `values`. If that call fails, every row gets its error.
        """
        log = self.oracle_log
        log.last_samples = samples
        log.values_asked += len(x)
        try:
            returned = log.caller.call(len(x), self.values, x, y, samples)
            values = one_value_a_point(returned, len(x), self.arrays).tolist()
        except (Exception, SystemExit) as error:
            return [error] * len(x)
        return [finite_or_error(value, point) for value, point in zip(values, x, strict=True)]

    def checked(self, values: Array, x: Array) -> Array:
        """The values of points near x, after a check that they are finite."""
        self.oracle_log.check(values, x, self.arrays)
        return values

    def progress(self, fraction: float) -> None:
        """Tell the run how far a pass over all coordinates has come."""
        self.oracle_log.note_progress(fraction)

    def probed(self, probe: Probe, sample: Array) -> Array:
        """`evaluate` at one point of a large model. An override may write out less of it at a time."""
        point = probe.part(slice(0, len(probe.z)))[None]
        return self.evaluate(point[:, : self.dim_x], point[:, self.dim_x :], sample)

    def rows_at_once(self) -> int:
        """The number of probes that fit in the memory budget."""
        probe_bytes = (self.dim_x + self.dim_y) * self.arrays.host_dtype.itemsize
        return max(1, self.memory_budget // probe_bytes)

    def coordinate_differences(self, z: Array, samples: Array, deltas: Array) -> Differences:
        """Q(z + δⱼeⱼ) − Q(z − δⱼeⱼ) for every coordinate j, summed over the samples."""
        return self.probe_between(z, samples, z + deltas, z - deltas, range(len(z)))

    def probe_coordinates(self, z: Array, samples: Array, deltas: Array, coordinates: range) -> Differences:
        """`coordinate_differences` for some coordinates only, as many at a time as the budget allows."""
        return self.probe_between(z, samples, z + deltas, z - deltas, coordinates)

    def probe_between(
        self, z: Array, samples: Array, upper: Array, lower: Array, coordinates: range
    ) -> Differences:
        """For each of those coordinates, the change in Q as that entry alone goes from `lower` to `upper`."""
        arrays = self.arrays
        pairs_at_once = max(1, self.rows_at_once() // 2)
        sums = []
        for first in range(coordinates.start, coordinates.stop, pairs_at_once):
            width = min(pairs_at_once, coordinates.stop - first)
            probes = self._coordinate_probes(z, upper, lower, first, width)
            samples_at_once = pairs_at_once // width
            total: Array | None = None
            for start in range(0, len(samples), samples_at_once):
                batch = samples[start : start + samples_at_once]
                points = arrays.xp.tile(probes, (len(batch), 1)) if len(batch) > 1 else probes
                sample_of_point = batch[np.arange(len(points)) // len(probes)]
                values = self.evaluate(points[:, : self.dim_x], points[:, self.dim_x :], sample_of_point)
                values = values.reshape((len(batch), 2, width))
                ahead, behind = values[:, 0], values[:, 1]
                self.oracle_log.last_pair = ValuePair(ahead, behind)
                differences = (ahead - behind).sum(0)
                total = differences if total is None else total + differences
                self.progress((first + width * (start + len(batch)) / len(samples)) / len(z))
            assert total is not None
            sums.append(total)
        joined = sums[0] if len(sums) == 1 else arrays.xp.concatenate(sums)
        return Differences(arrays.cast(joined), values[0, 0, 0])

    def directional_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        """For each block, Q(z moved in that block by offsets[i]; samples[i]) − Q(z; samples[i])."""
        at_z = Points.of(self.arrays.xp.broadcast_to(z, offsets.shape), self.dim_x)
        moves = Points.of(offsets, self.dim_x)
        return self.differences_between(
            at_z, samples, Points(at_z.x + moves.x, at_z.y + moves.y), behind=None
        )

    def central_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        """For each block, half of Q(z moved in that block by offsets[i]) − Q(z moved by −offsets[i])."""
        at_z = Points.of(self.arrays.xp.broadcast_to(z, offsets.shape), self.dim_x)
        moves = Points.of(offsets, self.dim_x)
        ahead = Points(at_z.x + moves.x, at_z.y + moves.y)
        behind = Points(at_z.x - moves.x, at_z.y - moves.y)
        return [change / 2 for change in self.differences_between(at_z, samples, ahead, behind)]

    def differences_between(
        self, at_z: Points, samples: Array, ahead: Points, behind: Points | None
    ) -> list[Array]:
        """For each block and row, Q's change as that block alone goes from `behind`, or z, to `ahead`."""
        if not behind:
            values_behind = self.evaluate(*at_z, samples)  # which the blocks share
        pairs = []
        for block in range(2 if self.dim_y else 1):
            values_ahead = self.evaluate(*at_z.with_block(block, ahead), samples)
            if behind:
                values_behind = self.evaluate(*at_z.with_block(block, behind), samples)
            pairs.append(ValuePair(values_ahead, values_behind))
        self.oracle_log.last_pair = pairs[0]
        return [self.arrays.cast(pair.ahead - pair.behind) for pair in pairs]

    def _coordinate_probes(self, z: Array, upper: Array, lower: Array, first: int, width: int) -> Array:
        """Rows for `width` coordinates from `first` on: each at its upper setting, then at its lower."""
        size = len(z)
        entries = self.arrays.empty(2 * width * size)
        probes = entries.reshape((2 * width, size))
        probes[:] = z
        # In each half, the entries that move lie on a diagonal. A slice reaches them quicker than indices do.
        half = width * size
        moved = slice(first, first + width)
        entries[first : half : size + 1] = upper[moved]
        entries[half + first :: size + 1] = lower[moved]
        return probes


def one_value_a_point(returned: object, points: int, arrays: Arrays) -> Array:
    """What a call for so many points returned, after a check of its type and shape."""
    try:
        values = arrays.numbers(returned)
    except (TypeError, ValueError, RuntimeError):
        raise ObjectiveError(f"the objective returned {reprlib.repr(returned)}, not numbers.") from None
    if values.shape != (points,):
        raise ObjectiveError(
            f"the objective returned the shape {tuple(values.shape)} for {points} points. "
            f"Return one value a point, in the shape ({points},)."
        )
    return values


def finite_or_error(value: float, x: Array) -> float | BaseException:
    """The value at the point x, or the error that says that it is not finite."""
    return value if math.isfinite(value) else not_finite(value, x)
