"""ZO-GRACE, the gradient estimator.

round 0    g = mean coordinate estimate over b₀ samples
π = 1      g = mean coordinate estimate over B samples, without replacement from a shard
π = 0      g = (1 − β)(g_prev − q(z_prev)) + q(z), both q on the same b samples and directions

coordinate estimate    qⱼ = [Q(w + δeⱼ) − Q(w − δeⱼ)] / 2δ
sphere estimate        q = d_w [Q(w + μu) − Q(w)] / μ · u, for each block w with its own u
"""

from typing import NamedTuple

import numpy as np

from zoma_node.method.draws import Array, Draws, Stream, coin
from zoma_node.method.oracle import Oracle
from zoma_node.method.presets import Parameters

_HARMLESS_NOISE = 1e-9  # in an entry of the estimate


class GraceState(NamedTuple):
    g: Array
    z_estimated: Array  # where g was
    calls: int


class Grace:
    def __init__(
        self, oracle: Oracle, parameters: Parameters, smoothing: tuple[float, float], draws: Draws
    ) -> None:
        self._oracle, self._parameters, self._draws, self._arrays = oracle, parameters, draws, oracle.arrays
        sizes = (oracle.dim_x, oracle.dim_y)
        columns = (slice(0, oracle.dim_x), slice(oracle.dim_x, None))
        self._blocks = [block for block in zip(columns, sizes, smoothing, strict=True) if block[1]]
        self._deltas = self._arrays.put(np.repeat(smoothing, sizes))
        self._spans = 2 * self._deltas
        self._random = parameters.directions in ("sphere", "sign")
        if parameters.directions == "sign":
            self._sign_sizes = self._arrays.put(np.repeat(smoothing / np.sqrt(np.maximum(sizes, 1)), sizes))
        self._full_calls = 1 if parameters.directions == "gradient" else 2 * sum(sizes)
        self._small_calls = 1 + len(self._blocks) if self._random else self._full_calls
        self._level: Array = None
        self._batches: dict[int, Array] = {}
        self._rounds_ahead = max(1, 64 // parameters.batch) if type(oracle).sample is Oracle.sample else 1

    def init(self, z: Array) -> GraceState:
        return GraceState(self._arrays.zeros(len(z)), z, 0)

    def draw(self, round_: int) -> bool:
        return round_ > 0 and self._parameters.p > 0 and coin(self._draws.seed, round_, self._parameters.p)

    def update(self, state: GraceState, z: Array, round_: int, refresh: bool) -> GraceState:
        parameters, oracle = self._parameters, self._oracle
        if round_ == 0 or refresh:
            rng = self._draws.stream("samples", round_)
            if refresh and oracle.size:
                samples = rng.subset(oracle.size, parameters.large_batch)
            else:
                samples = oracle.sample(rng, parameters.large_batch if refresh else parameters.initial_batch)
            return GraceState(self._full(z, samples), z, state.calls + len(samples) * self._full_calls)

        samples, keep = self._small_batch(round_), 1 - parameters.beta
        if self._random:
            g = self._along_directions(
                z, state.z_estimated, keep, samples, self._draws.stream("directions", round_)
            )
            if keep:
                g += keep * state.g
        elif keep:
            g = keep * (state.g - self._full(state.z_estimated, samples)) + self._full(z, samples)
        else:
            g = self._full(z, samples)
        return GraceState(g, z, state.calls + (2 if keep else 1) * parameters.batch * self._small_calls)

    def drowned(self, state: GraceState) -> bool:
        """Whether the differences behind a fresh coordinate estimate were hardly above rounding error."""
        if self._level is None:
            return False
        differences = np.abs(self._arrays.get(self._spans * state.g))
        typical = np.sqrt(np.mean(np.square(differences, dtype=float))) if self._random else differences.max()
        level = self._level if isinstance(self._level, float) else float(self._arrays.get(self._level))
        rounding = 16 * float(np.finfo(self._arrays.host_dtype).eps) * abs(level)
        # Differences also vanish at a stationary point, which is no cause for alarm unless the noise is.
        return bool(typical < rounding and rounding > _HARMLESS_NOISE * min(mu for *_, mu in self._blocks))

    def _small_batch(self, round_: int) -> Array:
        """Row numbers are drawn for many rounds in one go, which is several times cheaper than one by one."""
        if round_ not in self._batches:
            rounds = range(round_, round_ + self._rounds_ahead)
            draw, count = self._oracle.sample, self._parameters.batch
            self._batches = {at: draw(self._draws.stream("samples", at), count) for at in rounds}
        return self._batches.pop(round_)

    def _full(self, z: Array, samples: Array) -> Array:
        """The mean coordinate estimate."""
        oracle = self._oracle
        if self._parameters.directions == "gradient":
            return oracle.gradient(z[: oracle.dim_x], z[oracle.dim_x :], samples)
        differences, self._level = oracle.coordinate_differences(z, samples, self._deltas)
        return differences / (self._spans if len(samples) == 1 else self._spans * len(samples))

    def _along_directions(self, z: Array, before: Array, keep: float, samples: Array, rng: Stream) -> Array:
        """q(z) − keep · q(before). The directions are drawn once, and summed once, for both points."""
        oracle, total, rows = self._oracle, self._arrays.zeros(len(z)), self._oracle.rows_at_once()
        for start in range(0, len(samples), rows):
            some = samples[start : start + rows]
            offsets = self._offsets(rng, len(some), len(z))
            changes = oracle.directional_differences(z, some, offsets)
            if keep:
                earlier = oracle.directional_differences(before, some, offsets)
                changes = [now - keep * then for now, then in zip(changes, earlier, strict=True)]
            for change, (columns, size, mu) in zip(changes, self._blocks, strict=True):
                total[columns] += (change * (size / mu**2 / len(samples))) @ offsets[:, columns]
        return total

    def _offsets(self, rng: Stream, count: int, dimension: int) -> Array:
        """μu for each sample: a row of two blocks, each of its own length μ."""
        if self._parameters.directions == "sign":
            return rng.signs(count, dimension, self._sign_sizes)
        offsets = rng.normals(count, dimension)
        for columns, _, mu in self._blocks:
            block = offsets[:, columns]
            block *= mu / self._arrays.row_norms(block)
        return offsets
