"""What the trace rule measures: a few values along fresh random directions, each on a fresh sample."""

import math
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.directions import Probe
from zoma_node.method.grace import Grace


class Plan(NamedTuple):
    done: int  # rounds, which is the key of the samples and directions
    trials: int
    reaches: HostArray  # by how much each entry of x, and of y, is moved
    checks_noise: bool
    earlier: int  # the key of the samples that the window began with, and their number
    earlier_trials: int


class Found(NamedTuple):
    """Means over the trials of all nodes. The first three have an entry for each block."""

    slopes: HostArray  # squared
    bends: HostArray
    bends_squared: HostArray
    across: float  # the mixed derivative, squared
    value: float
    level: float
    variance: float  # of two values for one point and sample
    earlier_values: float  # a sum: of the earlier samples, at the present x and the earlier y
    worked: int  # the trials that did not fail

    @classmethod
    def of(cls, totals: HostArray) -> "Found":
        means, (earlier, count) = totals[:-2] / max(1.0, totals[-1]), totals[-2:].tolist()
        across, value, level, variance = means[6:].tolist()
        return cls(means[:2], means[2:4], means[4:6], across, value, level, variance, earlier, int(count))


def most_calls(trials: int, earlier_trials: int, is_game: bool) -> int:
    return (6 if is_game else 3) * trials + earlier_trials + 1


def measure(grace: Grace, z: Array, earlier_y: Array, plan: Plan) -> HostArray:
    """One node's sums, in the order of `Found`."""
    directions = grace.differences.directions
    oracle, reaches, sums = grace.oracle, plan.reaches, np.zeros(12)
    rng, samples = directions.stream(grace.node, ~plan.done), grace.trials.samples(plan.done, plan.trials)
    rows = (
        1 + directions.kind.has_equal_entries
    )  # entries of one size would hide how the curvature is spread over them

    def value(sample: Array, *moves: float) -> float:
        probe = Probe(
            z, directions, codes, [move / math.sqrt(rows) for move in moves[: len(directions.blocks)]]
        )
        return grace.trials.try_value(lambda: oracle.probed(probe, sample))

    for at in range(plan.trials):
        codes, sample, across = directions.draw(rng, rows), samples[at : at + 1], 0.0
        here, (in_x, in_y) = value(sample, 0, 0), reaches.tolist()
        ahead, behind = (np.array([value(sample, side * in_x, 0), here]) for side in (1, -1))
        if oracle.dim_y:
            ahead[1], behind[1] = value(sample, 0, in_y), value(sample, 0, -in_y)
            across = (value(sample, in_x, in_y) - ahead.sum() + here) / (in_x * in_y)
        variance = (
            (value(sample, 0, 0) - here) ** 2 / 2 * plan.trials if plan.checks_noise and not at else 0.0
        )
        slopes, bends = (ahead - behind) / (2 * reaches), (ahead + behind - 2 * here) / reaches / reaches
        found = np.r_[slopes * slopes, bends, bends * bends, across * across, here, abs(here), variance, 0, 1]
        sums += found if np.isfinite(found).all() else 0
    # y is put back for a moment, since its gain would hide that of x.
    y, samples = z[oracle.dim_x :] * 1, grace.trials.samples(plan.earlier, max(1, plan.earlier_trials))
    try:
        z[oracle.dim_x :] = earlier_y
        sums[-2] = sum(value(samples[at : at + 1], 0, 0) for at in range(plan.earlier_trials))
    finally:
        z[oracle.dim_x :] = y
    return sums
