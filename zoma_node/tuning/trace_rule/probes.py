"""What the trace rule measures: a few values along fresh random directions, each on a fresh sample.

Along a direction u with entries of variance 1, the first difference squared has the mean ‖∇Q‖², and the
second difference has the mean tr ∇²Q (Hutchinson, 1989). A pair is an array with a number for x and one for
y.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.directions import Probe
from zoma_node.method.grace import Grace
from zoma_node.tuning.common.algebra import Vector

_SUMS = 12  # the numbers that a node gives
_LONGEST_ENTRY = 3.0  # of a random direction, in typical entries


class Plan(NamedTuple):
    key: int  # of the samples and directions
    trials: int
    reaches: Vector  # by how much each entry of x, and of y, is moved
    checks_noise: bool
    watched_key: int  # of the samples that the window began with
    watched_samples: int


@dataclass
class Moments:
    """Means over samples and directions."""

    squared_slopes: Vector = field(default_factory=lambda: np.zeros(2))  # S
    traces: Vector = field(default_factory=lambda: np.zeros(2))  # T
    squared_traces: Vector = field(default_factory=lambda: np.zeros(2))  # the mean square of T's terms
    squared_coupling: float = 0.0  # of the mixed derivative

    def blended(self, new: "Moments", kept: float) -> "Moments":
        return Moments(
            kept * self.squared_slopes + (1 - kept) * new.squared_slopes,
            kept * self.traces + (1 - kept) * new.traces,
            kept * self.squared_traces + (1 - kept) * new.squared_traces,
            kept * self.squared_coupling + (1 - kept) * new.squared_coupling,
        )


class Found(NamedTuple):
    """From the trials of all nodes."""

    moments: Moments
    value: float
    level: float  # the size of the values
    variance: float  # of two values for one point and sample
    watched_sum: float  # of the values of the watched samples, at the present x and the earlier y
    worked: int  # the trials that did not fail

    @classmethod
    def of(cls, totals: HostArray) -> "Found":
        watched_sum, worked = totals[-2:].tolist()
        means = totals[:-2] / max(1.0, worked)
        squared_coupling, value, level, variance = means[6:].tolist()
        squared_slopes, traces, squared_traces = means[:6].reshape(3, 2)
        moments = Moments(squared_slopes, traces, squared_traces, squared_coupling)
        return cls(moments, value, level, variance, watched_sum, int(worked))


def most_calls(trials: int, watched_samples: int, is_game: bool) -> int:
    return (6 if is_game else 3) * trials + watched_samples + 1


def measure(grace: Grace, z: Array, earlier_y: Array, plan: Plan) -> HostArray:
    """One node's sums, in the order that `Found.of` reads."""
    directions = grace.differences.directions
    oracle = grace.oracle
    stream = directions.stream(grace.node, ~plan.key)
    samples = grace.trials.samples(plan.key, plan.trials)
    # Entries of one size would hide how the curvature is spread over them, so two such directions are added.
    summed = 2 if directions.kind.has_equal_entries else 1
    z = grace.probing.inset(z, (_LONGEST_ENTRY * plan.reaches).tolist())

    def value(sample: Array, *moves: float) -> float:
        scaled = [move / math.sqrt(summed) for move in moves[: len(directions.blocks)]]
        probe = Probe(z, directions, codes, scaled, grace.probing.box)
        return grace.trials.try_value(lambda: oracle.probed(probe, sample))

    sums = np.zeros(_SUMS)
    in_x, in_y = plan.reaches.tolist()
    for trial in range(plan.trials):
        codes = directions.draw(stream, summed)
        sample = samples[trial : trial + 1]
        here = value(sample, 0, 0)
        ahead = np.array([value(sample, in_x, 0), here])
        behind = np.array([value(sample, -in_x, 0), here])
        coupling = 0.0
        if oracle.dim_y:
            ahead[1] = value(sample, 0, in_y)
            behind[1] = value(sample, 0, -in_y)
            coupling = (value(sample, in_x, in_y) - ahead.sum() + here) / (in_x * in_y)
        variance = 0.0
        if plan.checks_noise and not trial:  # this one trial stands for all in the mean
            variance = float(np.square(value(sample, 0, 0) - here)) / 2 * plan.trials
        slopes = (ahead - behind) / (2 * plan.reaches)
        traces = (ahead + behind - 2 * here) / plan.reaches / plan.reaches
        terms = np.r_[
            slopes * slopes, traces, traces * traces, coupling * coupling, here, abs(here), variance, 0, 1
        ]
        if np.isfinite(terms).all():
            sums += terms

    # y is put back for a moment, since its gain would hide that of x.
    y = z[oracle.dim_x :] * 1
    watched = grace.trials.samples(plan.watched_key, max(1, plan.watched_samples))
    try:
        z[oracle.dim_x :] = earlier_y
        sums[-2] = sum(value(watched[index : index + 1], 0, 0) for index in range(plan.watched_samples))
    finally:
        z[oracle.dim_x :] = y
    return sums
