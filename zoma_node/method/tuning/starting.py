"""The first rounds, in which nothing moves: find probes that the objective feels, and what kind it is."""

import math

import numpy as np

from zoma_node.method.constraints import Ball, Box, Constraint, Simplex
from zoma_node.method.draws import Array
from zoma_node.method.readings import length
from zoma_node.method.state import State
from zoma_node.method.tuning.estimator import TunedGrace
from zoma_node.method.tuning.review import Review
from zoma_node.method.tuning.state import DESCENDING, PACING, STARTING, Anchor

FIRST_PROBE = 1e-3
_SAMPLES = 6
_PATIENCE = 6  # windows, in which a flat estimate may be the samples' doing
_WIDEST = 32.0


def most_calls(estimator: TunedGrace) -> int:
    return _SAMPLES + 1


def review(now: Review) -> State:
    tuning, blocks, position = now.tuning, now.blocks, now.state.position
    nudge = blocks.spread(tuning.probes) / math.sqrt(blocks.dim_x + blocks.dim_y)  # samples may agree at 0

    def look(estimator: TunedGrace, z: Array, g: Array) -> list[float]:
        keys = range(now.done * _SAMPLES, (now.done + 1) * _SAMPLES)
        values = {key: value for key in keys if not math.isnan(value := estimator.value(z + nudge, key))}
        key, first = next(iter(values.items()), (keys[0], 0.0))
        noise = np.nan_to_num(abs(estimator.value(z + nudge, key) - first))
        spread = max((abs(value - first) for value in values.values()), default=0.0)
        constraints = (getattr(estimator.oracle, f"constraint_{block}", None) for block in "xy")
        sizes = map(_size, blocks.split(blocks.rows(z)[0]), constraints)
        return [noise * noise, abs(first), spread, float(blocks.rows(g).any()), *sizes]

    found = now.ask(look, position.z, now.state.estimate.g)
    lost, variance, level, spread, felt, *sizes = now.mean(
        np.column_stack([now.lost(), found]), maxima=4
    ).tolist()
    rounding = 100 * now.eps * level
    noise, steady = math.sqrt(variance / 2) * (variance > rounding * rounding), spread <= rounding
    known = {
        "sizes": sizes,
        "level": level,
        "noise": noise,
        "steady": int(steady and not noise),
        "lost_before": lost,
    }
    probes, least = tuning.probes, tuning.least_probe
    if lost > tuning.lost_before and not felt:
        probes = [probe / 4 for probe in probes]
    elif not felt and (steady or tuning.windows >= _PATIENCE):
        least = 0.5 if least in (0.0, _WIDEST) else 4 * least
        probes = [least * size for size in sizes]
    elif felt:
        known["rule"] = DESCENDING if known["steady"] and not blocks.dim_y else PACING
        wide = known["rule"] == DESCENDING or noise
        probes = [max(least, 0.5 if wide else FIRST_PROBE) * size for size in sizes]
    window = 1 + tuning.windows // 32 * (known.get("rule", STARTING) == STARTING)
    anchor = Anchor(position.z, position.c, now.state.estimate.g)
    return now.decided(position, (0, 0), window, anchor=anchor, probes=probes, least_probe=least, **known)


def _size(block: Array, constraint: Constraint | None) -> float:
    """A tenth of what a constraint allows. With none, the size of the start's entries, and at least 1."""
    if isinstance(constraint, Box):
        widths = np.subtract(constraint.high, constraint.low, dtype=float).ravel()
        if np.isfinite(widths).all() and widths.any():
            return float(widths[widths > 0].min()) / 10
    if isinstance(constraint, Ball | Simplex):
        return float(constraint.radius) / 5 if isinstance(constraint, Ball) else 0.1
    return max(1.0, length(block) / math.sqrt(max(1, len(block))))
