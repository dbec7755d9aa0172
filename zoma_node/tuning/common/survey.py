"""The first thing that `auto` does: find out what kind of objective it has, in as few values as it can.

Each node asks for the value at the start, and for two just beside it, on different samples. At the start
itself all samples often agree, as they do at 0. Only if the two differ does it ask further, to tell noise
that comes from the sample from other noise, and a smooth objective from one whose values come in steps.
"""

import math
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import Array
from zoma_node.method.draws import shared_stream
from zoma_node.method.failures import Failures
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.node_estimator import NodeEstimator
from zoma_node.method.oracle import Oracle
from zoma_node.tuning.common.pooled import pooled

NOISY = (
    "the objective gives two values for the same point and sample, so it has noise that does not come from "
    "`sample`. `auto` allows for it, but it limits the accuracy. If you can, draw the noise from the "
    "sample, as with numpy.random.default_rng(sample)."
)

_BESIDE = 1e-3  # of each entry's size, or of 1
# Times √eps, of the way from there to the start. Such a move all but never crosses a step in the values.
_TINY_MOVE = 1e5
_GLANCE_VALUES = 3
_REPEATS = 3  # for a median that one outlier does not spoil
_ROUNDINGS = 100
_JITTER = 1e-9  # of a value. Threads and GPUs round so differently from call to call, which is no noise
_WARNED_NOISE = 1e-6  # of the values
_MOST_SKIPPED = 17  # samples in a row. `on_failure: skip` gives up before that
_DEVIATION_OF_DIFFERENCE = 1.05  # a normal variable's standard deviation, over the median gap of two draws


@dataclass
class Traits:
    value: float  # of the mean objective at the start, on one sample of each node
    level: float  # the size of the nodes' values
    is_steady: bool  # whether a point has one value, whatever the sample
    noise: float = 0.0  # in a node's value, beyond what the sample brings
    has_steps: bool = False  # in its values. This is known only if it is not steady
    rows: int = 0  # of all shards, or 0 unless every node has one whose rows all work and count alike
    most_rows: int = 0  # in one of them

    def differs(self, value: float, other: float, eps: float) -> bool:
        """Whether two values differ by more than rounding. NaN differs from nothing."""
        return abs(value - other) > max(_ROUNDINGS * eps * max(self.level, abs(value)), _JITTER * abs(value))


class Surveyed(NamedTuple):
    traits: Traits
    failures: list[Failures]  # of each local node
    key: int  # of the sample that the start was tried on, unless a node had to skip that
    own_values: list[float]  # of each local node at the start


class _Glance(NamedTuple):
    value: float
    level: float
    rows: float
    spread: float  # of the values beside the start
    most_rows: float
    lacks_rows: float


class _Look(NamedTuple):
    noise: float
    feels_tiny_move: float


def most_calls(estimator: NodeEstimator) -> int:
    look_values = _REPEATS + 1
    return _GLANCE_VALUES + look_values + _MOST_SKIPPED * estimator.policy.skips


def is_common(nodes: LocalNodes, descriptions: list[bytes]) -> bool:
    """Whether all nodes have the same description of something. The local ones give theirs."""
    checksums = np.array([zlib.crc32(description) for description in descriptions], float)
    highest, negated_lowest = nodes.pool.total(np.c_[checksums, -checksums], maxima=2)
    return bool(highest == -negated_lowest)


def survey(
    nodes: LocalNodes, z: Array, failures: list[Failures], first_key: int, is_doubted: bool
) -> Surveyed:
    """If it `is_doubted`, the objective has seemed steady before, and has turned out not to be."""
    surveyors = {
        estimator: _Surveyor(estimator, node_failures, first_key)
        for estimator, node_failures in zip(nodes.estimators, failures, strict=True)
    }
    glances = nodes.ask(lambda estimator, z: surveyors[estimator].glance(z), z)
    glance = pooled(nodes.pool, glances, greatest=("spread", "most_rows", "lacks_rows"))
    traits = Traits(glance.value, glance.level, is_steady=True)
    eps = nodes.estimators[0].oracle.arrays.eps
    has_rows = glance.most_rows > 1  # most of them may well have one value, and a few another
    if is_doubted or has_rows or traits.differs(glance.level, glance.level + glance.spread, eps):
        look = pooled(nodes.pool, nodes.ask(lambda estimator: surveyors[estimator].look()), turn=1)
        traits.is_steady = False
        traits.noise = look.noise if traits.differs(glance.level, glance.level + look.noise, eps) else 0.0
        traits.has_steps = not look.feels_tiny_move
        if traits.noise > _WARNED_NOISE * glance.level:
            log.warning(NOISY)
    if not glance.lacks_rows:
        traits.rows = round(glance.rows * nodes.pool.nodes)
        traits.most_rows = int(glance.most_rows)
    failures = [surveyor.failures for surveyor in surveyors.values()]
    return Surveyed(traits, failures, first_key, own_values=[glance.value for glance in glances])


class _Surveyor:
    """One node's part."""

    _start: Array
    _beside: Array
    _value_beside: float

    def __init__(self, estimator: NodeEstimator, failures: Failures, first_key: int) -> None:
        self.failures = failures
        self._policy = estimator.policy
        self._oracle = estimator.oracle
        self._trials = estimator.grace.trials
        self._key = first_key

    def glance(self, z: Array) -> _Glance:
        oracle = self._oracle
        skipped_before = self.failures.skipped
        value = self._value_at_start(z)
        signs = oracle.arrays.put(shared_stream(0, "tuning").signs(1, len(z))[0])
        self._start = z
        self._beside = z + _BESIDE * signs * oracle.arrays.xp.where(abs(z) > 0, z, 1.0)
        self._value_beside = self._trials.value(self._beside, self._key)
        if math.isnan(self._value_beside):
            self._beside = z
            self._value_beside = value
        on_other_sample = self._trials.value(self._beside, self._key + 1)
        has_plain_rows = oracle.size and type(oracle).sample is Oracle.sample
        has_failed = self.failures.skipped > skipped_before or math.isnan(on_other_sample)
        return _Glance(
            value,
            level=max(abs(value), abs(self._value_beside)),
            rows=oracle.size or 0,
            spread=float(np.nan_to_num(abs(on_other_sample - self._value_beside))),
            most_rows=oracle.size or 0,
            lacks_rows=bool(has_failed or not has_plain_rows),
        )

    def look(self) -> _Look:
        repeats = [self._trials.value(self._beside, self._key) for _ in range(_REPEATS)]
        gaps = np.nan_to_num(np.abs(np.diff([self._value_beside, *repeats, self._value_beside])))
        share = min(1.0, _TINY_MOVE * math.sqrt(self._oracle.arrays.eps))
        moved = self._trials.value(self._beside + share * (self._start - self._beside), self._key)
        noise = _DEVIATION_OF_DIFFERENCE * float(np.sort(gaps)[1:3].mean())
        self._trials.note_noise(noise)
        return _Look(noise, moved != self._value_beside)

    def _value_at_start(self, z: Array) -> float:
        """On the first sample that works. The policy for failures raises if none does."""
        while True:
            sample = self._trials.samples(self._key, 1)
            (outcome,) = self._trials.outcomes(z[None], sample)
            if isinstance(outcome, float):
                return outcome
            self.failures = self._policy.after_failed_sample(self.failures, sample, outcome)
            self._key += 1
