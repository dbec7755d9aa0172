"""The first rounds, in which nothing moves: find probes that the objective feels, and what kind it is."""

import math
from typing import Any

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import HostArray
from zoma_node.method.constraints import Ball, Box, Constraint, Simplex
from zoma_node.method.draws import Array
from zoma_node.method.readings import length
from zoma_node.method.state import State
from zoma_node.tuning.estimator import TunedGrace
from zoma_node.tuning.review import Review
from zoma_node.tuning.state import DESCENDING, PACING, STARTING, Anchor

FIRST_PROBE, WIDE_PROBE, _WIDEST_PROBE = 1e-3, 0.5, 32.0
_SAMPLES = 6
_PATIENCE = 6  # windows in which a flat estimate may be the samples' doing
_NOISY = (
    "the objective gives two values for the same point and sample, so it has noise that does not come from "
    "`sample`. `auto` keeps the probes wide enough for it, which limits the accuracy. If you can, draw the "
    "noise from the sample, as with numpy.random.default_rng(sample)."
)


def most_calls(estimator: TunedGrace) -> int:
    return _SAMPLES + 1


def review(now: Review) -> State:
    tuning, position, g = now.tuning, now.state.position, now.state.estimate.g
    looks = now.ask(lambda estimator, z, g: _look(now, estimator, z, g), position.z, g)
    found = now.pooled(looks, greatest=("spread", "felt", "sizes", "lengths", "bounded_y"))
    rounding, noise, sizes = 100 * now.eps * found["level"], math.sqrt(found["variance"]), found["sizes"]
    traits = tuning.traits._replace(
        steady=int(max(found["spread"], noise) <= rounding and not tuning.traits.doubted),
        noise=noise if noise > rounding else 0.0,
        level=float(found["level"]),
        sizes=tuple(sizes),
        extents=tuple(np.maximum(sizes / 2, found["lengths"])),
        bounded_y=int(found["bounded_y"]),
    )
    if traits.noise > 1e-6 * traits.level:
        log.warning(_NOISY)
    rule, probes, least = STARTING, np.array(tuning.probes), traits.least_probe
    if least == _WIDEST_PROBE and traits.steady and not (found["felt"] or now.blocks.dim_y):
        rule, probes, least = DESCENDING, sizes * WIDE_PROBE, 0.0  # which will try other points
    elif found["felt"]:
        rule = DESCENDING if traits.steady and not now.blocks.dim_y else PACING
        probes = sizes * max(least, WIDE_PROBE if rule == DESCENDING or traits.noise else FIRST_PROBE)
    elif now.was_blind(found):
        probes /= 4
    elif traits.steady or tuning.windows >= _PATIENCE:
        least = WIDE_PROBE if least in (0.0, _WIDEST_PROBE) else 4 * least
        probes = sizes * least
    return now.decided(
        position,
        (0, 0),
        1 + tuning.windows // 32 * (rule == STARTING),
        found,
        rule=rule,
        probes=probes,
        traits=traits._replace(least_probe=least),
        descent=tuning.descent._replace(width=float(probes[0])),
        anchor=Anchor(position.z, position.c, g),
        result=position.z,
    )


def _look(now: Review, estimator: TunedGrace, z: Array, g: Array) -> dict[str, Any]:
    """Values for several samples, and for one twice. Just beside z, since at 0 samples often agree."""
    blocks, keys = now.blocks, range(now.done * _SAMPLES, (now.done + 1) * _SAMPLES)
    beside = z + blocks.spread(now.tuning.probes) / math.sqrt(len(z))
    values = {key: value for key in keys if not math.isnan(value := estimator.value(beside, key))}
    key, first = next(iter(values.items()), (keys[0], 0.0))
    change = np.nan_to_num(estimator.value(beside, key) - first)
    constraints = [getattr(estimator.oracle, f"constraint_{block}", None) for block in "xy"]
    parts = blocks.split(blocks.arrays.get(z))
    return {
        "variance": change * change / 2,
        "level": abs(first),
        "spread": max((abs(value - first) for value in values.values()), default=0.0),
        "felt": blocks.arrays.get(g).any(),
        "sizes": list(map(_size, parts, constraints)),
        "lengths": list(map(length, parts)),
        "bounded_y": _room(constraints[1]) < math.inf,
    }


def _size(block: HostArray, constraint: Constraint | None) -> float:
    """A tenth of what a constraint allows. With none, the size of the start's entries, and at least 1."""
    own = max(1.0, length(block) / math.sqrt(max(1, len(block))))
    return room / 10 if (room := _room(constraint)) < 1e4 * own else own  # bounds that wide say nothing


def _room(constraint: Constraint | None) -> float:
    if isinstance(constraint, Box):
        widths = np.subtract(constraint.high, constraint.low, dtype=float).ravel()
        return float(widths[widths > 0].min(initial=math.inf)) if np.isfinite(widths).all() else math.inf
    if isinstance(constraint, Ball):
        return 2 * float(constraint.radius)
    return 1.0 if isinstance(constraint, Simplex) else math.inf
