"""The samples of a node's rounds. They depend on the seed, the node and the round alone."""

from zoma_node.method.arrays import Array
from zoma_node.method.draws import Draws
from zoma_node.method.oracle import SEEDS, Oracle
from zoma_node.method.presets import Parameters

_SAMPLES_AHEAD = 128  # drawing for many rounds in one go is several times cheaper than round by round


class Sampler:
    def __init__(self, oracle: Oracle, parameters: Parameters, draws: Draws) -> None:
        self._oracle = oracle
        self._parameters = parameters
        self._draws = draws
        self._is_default = type(oracle).sample is Oracle.sample
        self._drawn_ahead: dict[int, Array] = {}  # small batches, by their round

    def initial_batch(self) -> Array:
        return self._independent(0, self._parameters.initial_batch)

    def large_batch(self, round_: int) -> Array:
        """The samples of a refresh. Those of a shard are drawn without replacement."""
        count = self._parameters.large_batch
        if not self._oracle.size:
            return self._independent(round_, count)
        rows = self._draws.stream("samples", round_).subset(self._oracle.size, count)
        return self._oracle.placed_samples(rows)

    def small_batch(self, round_: int) -> Array:
        if round_ not in self._drawn_ahead:
            self._drawn_ahead = self._small_batches_from(round_)
        return self._drawn_ahead.pop(round_)

    def _small_batches_from(self, first: int) -> dict[int, Array]:
        count = self._parameters.batch
        if not self._is_default:  # the user's samples may be large, or costly to make
            return {first: self._independent(first, count)}
        rounds = range(first, first + max(1, _SAMPLES_AHEAD // count))
        if count > 1:
            return {round_: self._independent(round_, count) for round_ in rounds}
        rows = self._draws.first_indices("samples", rounds, self._oracle.size or SEEDS)
        return dict(zip(rounds, self._oracle.placed_samples(rows), strict=True))

    def _independent(self, round_: int, count: int) -> Array:
        stream = self._draws.stream("samples", round_)
        if self._is_default:
            samples: Array = self._oracle.sample(stream, count)
            return samples
        return self._oracle.checked_samples(stream, count)
