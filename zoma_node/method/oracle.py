"""Function values, and the differences of them that estimates are made from.

Q(x, y; sample) is one node's objective, and z = (x, y). A probe is a point near z at which Q is evaluated.
"""

import functools
import reprlib
from typing import NamedTuple

import numpy as np

from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Array, Arrays, Native
from zoma_node.method.constraints import Constraint
from zoma_node.method.directions import Probe
from zoma_node.method.draws import Stream
from zoma_node.method.oracle_log import Caller, OracleLog, ValuePair

SEEDS = 1 << 32  # the range that every common random library accepts as a seed


class Differences(NamedTuple):
    values: Array
    level: Array | float  # a typical value of Q, to judge rounding error by


class Oracle:
    """Q on one node. A subclass defines `values`, and may override the differences with quicker equivalents.

    The methods that users define take `Native` arrays: NumPy's or torch's, as `arrays` has them.
    """

    dim_x: int
    dim_y: int = 0
    size: int | None = None
    """Samples in this node's shard, or None for an endless stream."""
    memory_budget: int = 16 << 20
    """Bytes of probe points that are evaluated at once."""
    constraint_x: Constraint | None = None
    constraint_y: Constraint | None = None
    arrays: Arrays = Arrays()

    @functools.cached_property
    def oracle_log(self) -> OracleLog:
        # It is made on first use, since a user's `__init__` need not call ours.
        return OracleLog(Caller())

    def values(self, x: Native, y: Native, samples: Native) -> Native:
        """Q(x[i], y[i]; samples[i]) for every row i. The arguments must not be changed."""
        raise NotImplementedError(f"{type(self).__name__} must define values(self, x, y, samples)")

    def sample(self, rng: Stream, count: int) -> Native:
        """`count` independent samples along the first axis: row numbers of a shard, or else seeds."""
        return self.arrays.put_exact(rng.indices(self.size or SEEDS, count))

    def gradient(self, x: Native, y: Native, samples: Native) -> Native:
        """The exact mean gradient in (x, y), for first-order comparisons. Optional."""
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
        try:
            values = self.arrays.numbers(returned)
        except (TypeError, ValueError, RuntimeError):
            raise ObjectiveError(f"the objective returned {reprlib.repr(returned)}, not numbers.") from None
        if values.shape != (len(x),):
            raise ObjectiveError(
                f"the objective returned the shape {tuple(values.shape)} for {len(x)} points. "
                f"Return one value a point, in the shape ({len(x)},)."
            )
        return self.checked(values, x)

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
        return self.probe_coordinates(z, samples, deltas, range(len(z)))

    def probe_coordinates(self, z: Array, samples: Array, deltas: Array, coordinates: range) -> Differences:
        """`coordinate_differences` for some coordinates only, as many at a time as the budget allows."""
        arrays = self.arrays
        pairs_at_once = max(1, self.rows_at_once() // 2)
        sums = []
        for first in range(coordinates.start, coordinates.stop, pairs_at_once):
            width = min(pairs_at_once, coordinates.stop - first)
            probes = self._coordinate_probes(z, deltas, first, width)
            samples_at_once = pairs_at_once // width
            total: Array | None = None
            for start in range(0, len(samples), samples_at_once):
                batch = samples[start : start + samples_at_once]
                points = arrays.xp.tile(probes, (len(batch), 1)) if len(batch) > 1 else probes
                sample_of_point = batch[arrays.arange(len(points)) // len(probes)]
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
        points = self.arrays.xp.broadcast_to(z, offsets.shape)
        x, y = points[:, : self.dim_x], points[:, self.dim_x :]
        at_z = self.evaluate(x, y, samples)
        moved = [self.evaluate(x + offsets[:, : self.dim_x], y, samples)]
        if self.dim_y:
            moved.append(self.evaluate(x, y + offsets[:, self.dim_x :], samples))
        self.oracle_log.last_pair = ValuePair(moved[0], at_z)
        return [self.arrays.cast(values - at_z) for values in moved]

    def central_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        """For each block, half of Q(z moved in that block by offsets[i]) − Q(z moved by −offsets[i])."""
        points = self.arrays.xp.broadcast_to(z, offsets.shape)
        x, y = points[:, : self.dim_x], points[:, self.dim_x :]
        in_x, in_y = offsets[:, : self.dim_x], offsets[:, self.dim_x :]
        pairs = [ValuePair(self.evaluate(x + in_x, y, samples), self.evaluate(x - in_x, y, samples))]
        if self.dim_y:
            pairs.append(ValuePair(self.evaluate(x, y + in_y, samples), self.evaluate(x, y - in_y, samples)))
        self.oracle_log.last_pair = pairs[0]
        return [self.arrays.cast(ahead - behind) / 2 for ahead, behind in pairs]

    def _coordinate_probes(self, z: Array, deltas: Array, first: int, width: int) -> Array:
        """The rows z + δⱼeⱼ for `width` coordinates j from `first` on, and then the rows z − δⱼeⱼ."""
        size = len(z)
        entries = self.arrays.empty(2 * width * size)
        probes = entries.reshape((2 * width, size))
        probes[:] = z
        # In each half, the entries that move lie on a diagonal. A slice reaches them quicker than indices do.
        half = width * size
        moved = slice(first, first + width)
        entries[first : half : size + 1] = z[moved] + deltas[moved]
        entries[half + first :: size + 1] = z[moved] - deltas[moved]
        return probes
