"""Function values, and the differences of them that estimates are made from."""

import math
import reprlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Arrays
from zoma_node.method.directions import Probe
from zoma_node.method.draws import Array, Stream
from zoma_node.method.finiteness import Evaluation, Unchecked, all_finite, not_finite

SEEDS = 1 << 32  # the range that every common random library accepts as a seed
Returned = TypeVar("Returned")


class Caller:
    """Calls code of the user's that computes so many `values`. Subclasses guard the call."""

    def call(self, values: int, function: Callable[..., Returned], *arguments: object) -> Returned:
        return function(*arguments)


class Differences(NamedTuple):
    values: Array
    level: Array  # the size of the values of Q, to judge rounding error by


class Oracle:
    """Q on one node. `values` is enough; the differences may be overridden with quicker equivalents."""

    dim_x: int
    dim_y: int = 0
    size: int | None = None
    """Samples in this node's shard, or None for an endless stream."""
    memory_budget: int = 16 << 20
    """Bytes of probe points that are evaluated at once."""
    arrays: Arrays = Arrays()
    # What is left over from the latest evaluations, to tell how a run goes and where it failed.
    _last_pair: tuple[Array, ...] | None = None  # values whose differences were taken
    _last_samples: Array = None
    _values_asked = 0
    _caller = Caller()
    _unchecked: Unchecked | None = None

    def values(self, x: Array, y: Array, samples: Array) -> Array:
        """Q(x[i], y[i]; samples[i]) for every row i. The arguments must not be changed."""
        raise NotImplementedError(f"{type(self).__name__} must define values(self, x, y, samples)")

    def sample(self, rng: Stream, count: int) -> Array:
        """`count` independent samples along the first axis: row numbers of a shard, or else seeds."""
        return rng.indices(self.size or SEEDS, count)

    def gradient(self, x: Array, y: Array, samples: Array) -> Array:
        """The exact mean gradient in (x, y), for first-order comparisons. Optional."""
        raise NotImplementedError(f"{type(self).__name__} has no gradient(self, x, y, samples)")

    def progress(self, fraction: float) -> None:
        """Told how far a long coordinate pass has come."""

    def _call_through(self, caller: Caller) -> None:
        self._caller = caller

    def evaluate(self, x: Array, y: Array, samples: Array) -> Array:
        """`values`, after a check of their type and shape."""
        self._last_samples, self._values_asked = samples, self._values_asked + len(x)
        returned = self._caller.call(len(x), self.values, x, y, samples)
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

    def probed(self, probe: Probe, sample: Array) -> Array:
        """`evaluate` at one point of a large model. An override may spell out less of it at a time."""
        point = probe.part(slice(0, len(probe.z)))[None]
        return self.evaluate(point[:, : self.dim_x], point[:, self.dim_x :], sample)

    def checked(self, values: Array, x: Array) -> Array:
        """Raises unless they are finite. A look would stall an accelerator, so there `_verify` does it."""
        if not self.arrays.is_host:
            self._unchecked = self._unchecked or []
            self._unchecked.append(Evaluation(values * 1, self._last_samples))  # `values` may be reused
        elif not self.arrays.xp.isfinite(values).all():
            self._refuse(Evaluation(values, self._last_samples), x)
        return values

    def _take_unchecked(self) -> Unchecked:
        unchecked, self._unchecked = self._unchecked, None
        return unchecked or []

    def _verify(self, unchecked: Unchecked, x: Array) -> None:
        """Raises unless all their values are finite. If they are, it has waited for the device once."""
        if unchecked and not self.arrays.get(all_finite(unchecked, self.arrays)):
            self._last_pair = None
            for evaluation in unchecked:
                self._refuse(evaluation, x)

    def _refuse(self, evaluation: Evaluation, x: Array) -> None:
        """Raises for the first value that is not finite, and notes its sample."""
        values, samples = evaluation
        for at, value in enumerate(values.tolist()):
            if not math.isfinite(value):
                has_one_each = samples is not None and len(samples) == len(values)
                self._last_samples = samples[at : at + 1] if has_one_each else samples
                raise not_finite(value, x)

    def rows_at_once(self) -> int:
        return max(1, self.memory_budget // ((self.dim_x + self.dim_y) * self.arrays.host_dtype.itemsize))

    def coordinate_differences(self, z: Array, samples: Array, deltas: Array) -> Differences:
        """Q(z + δⱼeⱼ) − Q(z − δⱼeⱼ) for every coordinate j, summed over the samples."""
        return self.probe_coordinates(z, samples, deltas, range(len(z)))

    def probe_coordinates(self, z: Array, samples: Array, deltas: Array, coordinates: range) -> Differences:
        arrays, pairs = self.arrays, max(1, self.rows_at_once() // 2)
        sums = []
        for first in range(coordinates.start, coordinates.stop, pairs):
            width = min(pairs, coordinates.stop - first)
            probes = arrays.xp.tile(z, (2 * width, 1))
            row, moved = arrays.arange(width), slice(first, first + width)
            probes[row, row + first] = z[moved] + deltas[moved]
            probes[row + width, row + first] = z[moved] - deltas[moved]
            total = 0
            for start in range(0, len(samples), pairs // width):
                some = samples[start : start + pairs // width]
                points = arrays.xp.tile(probes, (len(some), 1)) if len(some) > 1 else probes
                repeated = some[arrays.arange(len(points)) // (2 * width)]
                values = self.evaluate(points[:, : self.dim_x], points[:, self.dim_x :], repeated)
                values = values.reshape(len(some), 2, width)
                ahead, behind = self._last_pair = values[:, 0], values[:, 1]
                total = total + (ahead - behind).sum(0)
                self.progress((first + width * (start + len(some)) / len(samples)) / len(z))
            sums.append(total)
        return Differences(arrays.cast(arrays.xp.concatenate(sums)), values[0, 0, 0])

    def directional_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        """For each block, Q(z moved in that block by offsets[i]; samples[i]) − Q(z; samples[i])."""
        points = self.arrays.xp.broadcast_to(z, offsets.shape)
        x, y = points[:, : self.dim_x], points[:, self.dim_x :]
        here = self.evaluate(x, y, samples)
        moved = [self.evaluate(x + offsets[:, : self.dim_x], y, samples)]
        if self.dim_y:
            moved.append(self.evaluate(x, y + offsets[:, self.dim_x :], samples))
        self._last_pair = moved[0], here
        return [self.arrays.cast(there - here) for there in moved]

    def central_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        """The same from both sides: half of Q(z moved by offsets[i]) − Q(z moved by −offsets[i])."""
        points = self.arrays.xp.broadcast_to(z, offsets.shape)
        x, y, in_x, in_y = (v[:, at] for v in (points, offsets) for at in np.s_[: self.dim_x, self.dim_x :])
        pairs = [(self.evaluate(x + in_x, y, samples), self.evaluate(x - in_x, y, samples))]
        if self.dim_y:
            pairs.append((self.evaluate(x, y + in_y, samples), self.evaluate(x, y - in_y, samples)))
        self._last_pair = pairs[0]
        return [self.arrays.cast(ahead - behind) / 2 for ahead, behind in pairs]
