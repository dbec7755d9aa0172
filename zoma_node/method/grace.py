"""ZO-GRACE, the gradient estimator.

round 0    g = mean coordinate estimate over b₀ samples
π = 1      g = mean coordinate estimate over B samples, without replacement from a shard
π = 0      g = (1 − β)(g_prev − q(z_prev)) + q(z), both q on the same b samples and directions

coordinate estimate    qⱼ = [Q(w + δeⱼ) − Q(w − δeⱼ)] / 2δ
sphere estimate        q = d_w [Q(w + μu) − Q(w)] / μ · u, for each block w with its own u
two-sided, it is       q = d_w [Q(w + μu) − Q(w − μu)] / 2μ · u

With `start: directions`, round 0 and π = 1 take the sphere estimate too.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.directions import RandomDirections
from zoma_node.method.draws import Draws, Stream, coin
from zoma_node.method.oracle import SEEDS, Oracle
from zoma_node.method.oracle_log import all_finite
from zoma_node.method.presets import RANDOM, Parameters

_HARMLESS_NOISE = 1e-9  # in an entry of the estimate
_ROWS_AHEAD = 128
Measured = TypeVar("Measured")


class GraceState(NamedTuple):
    g: Array
    z_estimated: Array  # where g was
    calls: int


class Batch(NamedTuple):
    """What one round estimates from."""

    samples: Array
    keep: float  # of the earlier estimate
    directions: Stream | None  # or else the coordinates
    calls_each: int


class Grace:
    probing_calls = 0
    """Values that were asked for between rounds."""
    _steady = False  # whether a point is known to have one value, whatever the sample

    def __init__(
        self, oracle: Oracle, parameters: Parameters, smoothing: tuple[float, float], draws: Draws
    ) -> None:
        self.oracle, self._parameters, self._draws, self._arrays = oracle, parameters, draws, oracle.arrays
        self.node, self._sizes = draws.node, (oracle.dim_x, oracle.dim_y)
        self.is_random = parameters.directions in RANDOM
        self.starts_at_random = parameters.start == "directions"
        self._two_sided = parameters.differences == "two-sided"
        self._full_calls, self._small_calls = parameters.calls_a_sample(*self._sizes)
        self.calls_a_round = parameters.calls_a_round(*self._sizes)
        self._level: Array = None
        self._batches: dict[int, Array] = {}
        self._is_exact = parameters.directions == "gradient"
        self.smooth(smoothing)

    def smooth(self, smoothing: tuple[float, float]) -> None:
        sizes, columns = self._sizes, (slice(0, self._sizes[0]), slice(self._sizes[0], None))
        self.smoothing = smoothing
        self._blocks = [block for block in zip(columns, sizes, smoothing, strict=True) if block[1]]
        for vector in ("_probes", "_sign_sizes"):  # made when needed, since they may be large
            vars(self).pop(vector, None)

    @functools.cached_property
    def compass(self) -> RandomDirections:
        return RandomDirections(self._parameters.directions, self._sizes, self._draws.seed, self._arrays)

    @functools.cached_property
    def _probes(self) -> tuple[Array, Array]:
        """δ and 2δ for each coordinate."""
        deltas = self._arrays.put(np.repeat(np.array(self.smoothing, self._arrays.host_dtype), self._sizes))
        return deltas, 2 * deltas

    @functools.cached_property
    def _sign_sizes(self) -> Array:
        sizes = self.smoothing / np.sqrt(np.maximum(self._sizes, 1))
        return self._arrays.put(np.repeat(sizes.astype(self._arrays.host_dtype), self._sizes))

    def init(self, z: Array) -> Any:
        return GraceState(self._arrays.zeros(len(z)), z, 0)

    def draw(self, round_: int) -> bool:
        return round_ > 0 and self._parameters.p > 0 and coin(self._draws.seed, round_, self._parameters.p)

    def update(self, state: Any, z: Array, round_: int, refresh: bool) -> Any:
        batch = self.batch(round_, refresh)
        return self.advanced(state, z, self.estimate(state, z, batch), len(batch.samples) * batch.calls_each)

    def batch(self, round_: int, refresh: bool) -> Batch:
        parameters, oracle = self._parameters, self.oracle
        if round_ == 0 or refresh:
            rng = self._draws.stream("samples", round_)
            if refresh and oracle.size:
                samples = self._arrays.put_exact(rng.subset(oracle.size, parameters.large_batch))
            else:
                samples = oracle.checked_samples(
                    rng, parameters.large_batch if refresh else parameters.initial_batch
                )
            directions = self._draws.stream("directions", round_) if self.starts_at_random else None
            return Batch(samples, 0.0, directions, self._full_calls)
        keep, directions = (
            1 - parameters.beta,
            self._draws.stream("directions", round_) if self.is_random else None,
        )
        if round_ not in self._batches:
            self._batches = self._small_batches(round_)
        return Batch(self._batches.pop(round_), keep, directions, (2 if keep else 1) * self._small_calls)

    def cost(self, round_: int) -> tuple[int, int]:
        """The round's samples on a node that has enough, and the calls for each."""
        parameters = self._parameters
        if round_ == 0 or self.draw(round_):
            return parameters.large_batch if round_ else parameters.initial_batch, self._full_calls
        return parameters.batch, (2 if parameters.beta < 1 else 1) * self._small_calls

    def estimate(self, state: Any, z: Array, batch: Batch) -> Array:
        """The new g. It is the mean of those that the batch's samples would give one by one."""
        samples, keep, directions, _ = batch
        if directions:
            known = self._known(state)
            g = self._along_directions(z, state.z_estimated, keep, samples, directions, known)
            if keep:
                g += keep * state.g
            return g if known is None else known + g
        if keep:
            return keep * (state.g - self._full(state.z_estimated, samples)) + self._full(z, samples)
        return self._full(z, samples)

    def advanced(self, state: Any, z: Array, g: Array, calls: int) -> Any:
        return GraceState(g, z, state.calls + calls)

    def value(self, z: Array, key: int) -> float:
        """Q at z on the sample that `key` stands for, or NaN if it fails."""
        oracle = self.oracle
        x, y = z[None, : oracle.dim_x], z[None, oracle.dim_x :]
        found = self.attempt(lambda: float(oracle.evaluate(x, y, self.samples(key, 1))[0]), 1)
        return math.nan if found is None else found

    def samples(self, key: int, count: int) -> Array:
        """Apart from those of the rounds."""
        return self.oracle.checked_samples(self._draws.stream("tuning", key), count)

    def attempt(self, measure: Callable[[], Measured], calls: int) -> Measured | None:
        """The rounds themselves will meet any fault that lasts, and say what it is."""
        oracle, asked = self.oracle, self.oracle.oracle_log.values_asked
        try:
            measured = measure()
            unchecked = oracle.oracle_log.take_unchecked()
            if isinstance(measured, float):  # a single value, which has been waited for already
                return measured if math.isfinite(measured) else None
            is_sound = not unchecked or self._arrays.get(all_finite(unchecked, self._arrays))
            return measured if is_sound else None
        except (Exception, SystemExit):
            oracle.oracle_log.take_unchecked()
            calls = oracle.oracle_log.values_asked - asked or calls
            return None
        finally:
            self.probing_calls += calls

    def drowned(self, state: GraceState) -> bool:
        """Whether the differences behind the first estimate were hardly above rounding error."""
        get = self._arrays.get
        if self.starts_at_random and (
            pair := self.oracle.oracle_log.last_pair
        ):  # their own noise hides more rounding
            differences, level = np.abs(get(pair[0] - pair[1])), float(abs(pair[0]).mean()) / 4
        elif self._level is None:
            return False
        else:
            differences = np.abs(get(self._probes[1] * state.g))
            level = self._level if isinstance(self._level, float) else float(get(self._level))
        typical = (
            np.sqrt(np.mean(np.square(differences, dtype=float))) if self.is_random else differences.max()
        )
        rounding = 16 * float(np.finfo(self._arrays.host_dtype).eps) * abs(level)
        # Differences also vanish at a stationary point, which is no cause for alarm unless the noise is.
        return bool(typical < rounding and rounding > _HARMLESS_NOISE * min(mu for *_, mu in self._blocks))

    def _known(self, state: Any) -> Array:
        """A gradient that directions need only correct, if there is one."""
        return None

    def _small_batches(self, first: int) -> dict[int, Array]:
        """Row numbers are drawn for many rounds in one go, which is several times cheaper than one by one."""
        oracle, count = self.oracle, self._parameters.batch
        is_plain = type(oracle).sample is Oracle.sample
        rounds = range(first, first + max(1, _ROWS_AHEAD // count * is_plain))
        if is_plain and count == 1:
            drawn = self._draws.first_indices("samples", rounds, oracle.size or SEEDS)
            return dict(zip(rounds, self._arrays.put_exact(drawn), strict=True))
        return {at: oracle.checked_samples(self._draws.stream("samples", at), count) for at in rounds}

    def _full(self, z: Array, samples: Array) -> Array:
        """The mean coordinate estimate."""
        oracle = self.oracle
        if self._is_exact:
            return oracle.gradient(z[: oracle.dim_x], z[oracle.dim_x :], samples)
        deltas, spans = self._probes
        differences, self._level = oracle.coordinate_differences(z, samples, deltas)
        return differences / (spans if len(samples) == 1 else spans * len(samples))

    def _along_directions(
        self, z: Array, before: Array, keep: float, samples: Array, rng: Stream, known: Array = None
    ) -> Array:
        """q(z) − keep · q(before), less the q of a `known` gradient."""
        total = self._arrays.zeros(len(z))
        for offsets, _, weights in self._weights(z, before, keep, samples, rng, known):
            for weight, (columns, *_) in zip(weights, self._blocks, strict=True):
                total[columns] += weight @ offsets[:, columns]
        return total

    def _weights(
        self, z: Array, before: Array, keep: float, samples: Array, rng: Stream, known: Array
    ) -> Iterator[tuple[Array, list[Array], list[Array]]]:
        """For some samples at a time, their `_offsets`, and for each block the weights of those in q."""
        oracle, rows = self.oracle, self.oracle.rows_at_once()
        differences = oracle.central_differences if self._two_sided else oracle.directional_differences
        for start in range(0, len(samples), rows):
            some, weights = samples[start : start + rows], []
            offsets, scales = self._offsets(rng, len(some), len(z))
            changes = differences(z, some, offsets)
            if keep:
                earlier = differences(before, some, offsets)
                changes = [now - keep * then for now, then in zip(changes, earlier, strict=True)]
            for change, (columns, size, mu) in zip(changes, self._blocks, strict=True):
                if known is not None:
                    change = change - (offsets[:, columns] * known[columns]).sum(1)
                weights.append(change * (size / mu**2 / len(samples)))
            yield offsets, scales, weights

    def _offsets(self, rng: Stream, count: int, dimension: int) -> tuple[Array, list[Array]]:
        """μu for each sample, as a row of two blocks. And for each block, the factor on its raw entries."""
        if self._parameters.directions == "sign":
            scales = [mu / math.sqrt(size) for _, size, mu in self._blocks]
            return self.compass.entries(
                rng.sign_codes(count, dimension), slice(0, dimension)
            ) * self._sign_sizes, scales
        offsets, scales = self.compass.entries(rng.normal_codes(count, dimension), slice(0, dimension)), []
        for columns, _, mu in self._blocks:
            block = offsets[:, columns]
            block *= (scale := mu / self._arrays.row_norms(block))
            scales.append(scale[:, 0])
        return offsets, scales
