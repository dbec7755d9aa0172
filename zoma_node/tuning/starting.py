"""The first rounds, in which nothing moves: find probes that the objective feels, and what kind it is."""

import math
from typing import Any

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.constraints import Ball, Box, Constraint, Simplex
from zoma_node.method.draws import shared_stream
from zoma_node.method.sketch import length
from zoma_node.method.state import State
from zoma_node.tuning.estimator import TunedGrace
from zoma_node.tuning.review import Pooled, Review, entry_size
from zoma_node.tuning.state import DESCENDING, PACING, STARTING, Anchor, Traits

FIRST_PROBE, _WIDE_PROBE = 1e-3, 0.5
_MOST_WIDENINGS = 4
_SAMPLES = 6
_PATIENCE = 3  # windows in which flat values may be the samples' doing
_FELT_SHARE = 0.2  # of the samples, whose value a widened probe must change
NOISY = (
    "the objective gives two values for the same point and sample, so it has noise that does not come from "
    "`sample`. `auto` keeps the probes wide enough for it, which limits the accuracy. If you can, draw the "
    "noise from the sample, as with numpy.random.default_rng(sample)."
)


def most_calls(estimator: TunedGrace) -> int:
    return (2 + bool(estimator.oracle.dim_y)) * _SAMPLES + 1


def review(now: Review) -> State:
    tuning, position, g = now.tuning, now.state.position, now.g
    answers = now.ask(lambda estimator, z, g: _measure(now, estimator, z, g), position.z, g)
    found = now.pooled(answers, greatest=("spread", "sloped", "sizes", "extents", "bounded_y"))
    traits, rule, probes, sizes = _traits(now, found), STARTING, np.array(tuning.probes), found["sizes"]
    widenings, dims = np.array(traits.widenings), (now.blocks.dim_x, now.blocks.dim_y)
    # Values that come in steps give wild estimates where a narrow probe happens to cross one.
    felt = found["changed"] > np.where(widenings % _MOST_WIDENINGS, _FELT_SHARE, 0.0)
    numb, descends = ~felt & np.greater(dims, 0), traits.steady and not now.blocks.dim_y
    # With the widest probes still unfelt, go on if there is a way: in the other block, or from other points.
    given_up = widenings.max() == _MOST_WIDENINGS and (descends or found["sloped"].any())
    if now.was_blind(found) and not found["sloped"].any():
        probes /= 4
    elif given_up or not numb.any():
        rule, least = DESCENDING if descends else PACING, probes * (felt & (widenings > 0))
        probes = np.maximum(least, sizes * (_WIDE_PROBE if descends or traits.noise else FIRST_PROBE))
        traits = traits._replace(least_probes=tuple(least))
    elif traits.steady or tuning.windows >= _PATIENCE - 1:
        first = _WIDE_PROBE * sizes * (np.sqrt(dims) if now.grace.parameters.is_random else 1)
        probes = np.where(numb, np.where(widenings % _MOST_WIDENINGS, 4 * probes, first), probes)
        traits = traits._replace(widenings=tuple(np.where(numb, widenings % _MOST_WIDENINGS + 1, widenings)))
    return now.decided(
        position,
        (0, 0),
        1 + tuning.windows // 8 * (rule == STARTING),
        found,
        rule=rule,
        probes=probes,
        traits=traits,
        descent=tuning.descent._replace(width=probes[0]),
        anchor=Anchor(position.z, now.stepper.correction(position), g),
        result=position.z,
        fresh_at=now.done,
    )


def _measure(now: Review, estimator: TunedGrace, z: Array, g: Array) -> dict[str, Any]:
    """Values for several samples just beside z, since at 0 they often agree. Then with each block moved."""
    blocks, tuning, keys = now.blocks, now.tuning, range(now.done * _SAMPLES, (now.done + 1) * _SAMPLES)
    signs = blocks.arrays.put(shared_stream(now.done, "tuning").signs(1, len(z))[0])
    entries = np.array(tuning.probes) / np.sqrt([blocks.dim_x, max(1, blocks.dim_y)])
    beside = z + signs * blocks.spread(entries / 3)
    values = {key: value for key in keys if not math.isnan(value := estimator.trials.value(beside, key))}
    key, first = next(iter(values.items()), (keys[0], 0.0))
    noise, changed = np.nan_to_num(estimator.trials.value(beside, key) - first), [0.0, 0.0]
    # Before any widening, a move so short that it all but never crosses a step.
    entries *= np.where(tuning.traits.widenings, 1.0, min(1.0, 1e5 * math.sqrt(now.eps)))
    for block in range(1 + bool(blocks.dim_y)):
        moved = beside - signs * blocks.spread(entries * np.eye(2)[block])
        changed[block] = (
            sum(abs(estimator.trials.value(moved, key) - value) > 0 for key, value in values.items())
            / _SAMPLES
        )
    constraints = [getattr(estimator.oracle, f"constraint_{block}", None) for block in "xy"]
    sizes, extents = zip(*map(_scales, blocks.split(blocks.arrays.get(z)), constraints), strict=True)
    return {
        "variance": noise * noise / 2,
        "level": abs(first),
        "changed": changed,
        "spread": max((abs(value - first) for value in values.values()), default=0.0),
        "sloped": [part.any() for part in blocks.split(blocks.arrays.get(g))],
        "sizes": sizes,
        "extents": extents,
        "bounded_y": room(constraints[1], blocks.dim_y)[1] < math.inf,
    }


def _traits(now: Review, found: Pooled) -> Traits:
    rounding, noise = 100 * now.eps * found["level"], math.sqrt(found["variance"])
    if noise > max(rounding, 1e-6 * found["level"]):
        log.warning(NOISY)
    return now.tuning.traits._replace(
        steady=int(max(found["spread"], noise) <= rounding and not now.tuning.traits.doubted),
        noise=noise if noise > rounding else 0.0,
        level=found["level"],
        sizes=tuple(found["sizes"]),
        extents=tuple(found["extents"]),
        bounded_y=int(found["bounded_y"]),
    )


def _scales(block: HostArray, constraint: Constraint | None) -> tuple[float, float]:
    """By how much an entry, and the whole block, may be expected to change: by a constraint, or the start."""
    size, (narrowest, across) = entry_size(length(block), len(block)), room(constraint, len(block))
    # Bounds that are very wide say nothing.
    return (narrowest / 10, across) if across < 1e4 * size else (size, max(size / 2, length(block)))


def room(constraint: Constraint | None, entries: int) -> tuple[float, float]:
    """The set's narrowest width, and its diameter."""
    if isinstance(constraint, Box):
        widths = np.subtract(constraint.high, constraint.low, dtype=float).ravel()
        across = length(widths) * math.sqrt(entries / len(widths))
        return float(widths[widths > 0].min(initial=math.inf)), across or math.inf
    if isinstance(constraint, Ball):
        return 2 * float(constraint.radius), 2 * float(constraint.radius)
    return (1.0, math.sqrt(2)) if isinstance(constraint, Simplex) else (math.inf, math.inf)
