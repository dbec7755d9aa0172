"""Minimisation without noise, where the value must fall.

After each window the nodes compare the values at their mean model, and at a few points before and beyond it.
They go on from the lowest, and lengthen the step; if none is lower than the anchor, they go back and shorten
it. Probes begin wide, which smooths small hollows away, and shrink with the moves. A descent that no longer
gains gives way to a new one, from near the best point.
"""

import math
from typing import Any

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.draws import shared_stream
from zoma_node.method.sketch import length
from zoma_node.method.state import State
from zoma_node.tuning.estimator import TunedGrace
from zoma_node.tuning.review import Pooled, Review, entry_size
from zoma_node.tuning.state import Anchor, Descent, Height

_WINDOW = 3
# Points to compare, as the mean model plus shares of the window's move and of the stride before it.
_POINTS = ((0.0, 0.0), (-0.7, 0.0), (1.5, 0.0), (0.5, 0.5), (1.5, 1.5), (4.0, 4.0))
_LONGER, _SHORTER, _MUCH_SHORTER = 1.5, 0.63, 0.4
_MOST_IDLE = 8
_WIDTHS = (0.5, 1.0, 0.25, 2.0, 0.1)  # at which descents begin, in turn
_TRIES = 3  # samples, for a point whose value fails


def most_calls(estimator: TunedGrace) -> int:
    return _TRIES * len(_POINTS) + 1


def review(now: Review) -> State:
    tuning, blocks, g, step = now.tuning, now.blocks, now.g, now.state.decisions.step_x
    nodes = zip(blocks.rows(now.state.position.z), blocks.rows(g), strict=True)
    each = [{"z": z, "g": descent, "local": length(descent)} for z, descent in nodes]
    mean = now.pooled(each, greatest=["local"]) if now.stepper.exchanges else each[0]
    z, mean_g, anchor = now.everywhere(mean["z"]), now.everywhere(mean["g"]), tuning.anchor
    move = z - anchor.anchor_z
    points = [
        now.stepper.project(z + a * move + b * tuning.direction) for a, b in _POINTS[: None if step else 1]
    ]
    slope = mean_g + now.stepper.taken_back(points[0] + now.stepper.step_sizes * mean_g) / (-step or 1.0)
    answers = now.ask(
        lambda estimator, *vectors: _measure(now, estimator, *vectors), slope, anchor.anchor_z, *points
    )
    found = now.pooled(answers) | {"local": mean["local"]}
    if found["varies"]:
        return now.unsteady(tuning.result, found)
    values = found["values"]
    at = int(np.argmax(values <= values.min() + _rounding(now, values.min())))
    reached, height = Anchor(points[at], mean_g - g, g), Height(float(values[at]), float(found["slope"]))
    if not step:
        return _set_out(now, reached, height, found)
    descent, before = tuning.descent, Height(*tuning.descent.at_anchor)
    if _is_lower(now, height, before):
        # Above the best point, a descent is worth going on with only while it closes the gap quickly.
        gains = before.value - height.value >= 0.03 * (height.value - descent.at_best[0])
        width = min(descent.width, max(descent.width, found["distances"][at]) / 2)
        descent = descent._replace(
            at_anchor=tuple(height), width=float(width), idle=0 if gains else descent.idle + 1
        )
        step *= _SHORTER if _POINTS[at][0] < 0 else _LONGER
        return _go_on(now, descent, reached, step, found, direction=points[at] - anchor.anchor_z)
    if descent.idle:  # the trial was then short, and its gradients are those of the present probes
        anchor = reached._replace(anchor_z=anchor.anchor_z)
    descent = descent._replace(
        width=descent.width * (0.25 if now.was_blind(found) else 0.7), idle=descent.idle + 1
    )
    return _go_on(now, descent, anchor, step * _MUCH_SHORTER, found, fresh_at=now.done)


def _measure(
    now: Review, estimator: TunedGrace, slope: Array, anchor: Array, *points: Array
) -> dict[str, Any]:
    keys, get = range(now.done * 8, now.done * 8 + _TRIES), now.blocks.arrays.get

    def value(point: Array) -> float:
        return next(
            (descent for key in keys if not math.isnan(descent := estimator.trials.value(point, key))),
            math.inf,
        )

    values = list(map(value, points))
    return {
        "values": values,
        "varies": estimator.differs(values[0], points[0], keys.stop, now.tuning.traits.level),
        "distances": [length(get(point - anchor)) for point in points],
        "slope": length(get(slope)),
        "length": length(get(anchor)),
    }


def _set_out(now: Review, anchor: Anchor, height: Height, found: Pooled) -> State:
    """The first move of a descent is as long as its probes are wide."""
    descent = now.tuning.descent._replace(at_anchor=tuple(height), idle=0)
    if not descent.descents:
        descent = descent._replace(at_best=(math.inf, math.inf), descents=1)
    steepness, failed = (
        max(height.slope, found["local"] / 100),
        now.was_blind(found) or height.value == math.inf,
    )
    if failed or not height.slope:
        descent = descent._replace(idle=_MOST_IDLE)
    step = descent.width / steepness if steepness else 0.0
    return _go_on(
        now, descent, anchor, step, found, descent.width / 4 * failed, direction=anchor.anchor_z * 0
    )


def _go_on(
    now: Review,
    descent: Descent,
    anchor: Anchor,
    step: float,
    found: Pooled,
    narrower: float = 0,
    **changes: Any,
) -> State:
    tuning, size, best = now.tuning, now.tuning.traits.sizes[0], now.tuning.result
    if _is_lower(now, Height(*descent.at_anchor), Height(*descent.at_best)):
        descent, best = descent._replace(at_best=descent.at_anchor), anchor.anchor_z
    reach, value = max(size, float(found["distances"][0])), abs(descent.at_best[0])
    step = min(step, 1e4 * reach / found["local"]) if found["local"] else step  # or rounding would swamp z
    if descent.idle < _MOST_IDLE:
        # Narrower probes than this would give little but rounding error.
        entry = min(size, entry_size(found["length"], now.blocks.dim_x))
        width = max(
            descent.width, min(size / 2, 30 * math.sqrt(now.eps * value * step)), 1000 * now.eps * entry
        )
        position = now.stepper.with_steps((step, 0)).settled(anchor.anchor_z, anchor.anchor_c)
    else:
        width = narrower or max(
            tuning.traits.least_probes[0], size * _WIDTHS[descent.descents % len(_WIDTHS)]
        )
        kick = shared_stream(descent.descents, "tuning").normals(1, now.blocks.dim_x)[0] * _per_entry(
            now, width
        )
        position = now.stepper.restarted(now.stepper.project(best + now.everywhere(kick)))
        descent, step = descent._replace(descents=descent.descents + 1), 0.0
    changes |= {"anchor": anchor, "result": best, "descent": descent._replace(width=float(width))}
    changes |= {"probes": (width, width), "clip": (10 * reach / step if step else 0.0, 0.0)}
    return now.decided(position, (step, 0), _WINDOW if step else 1, found, **changes)


def _per_entry(now: Review, width: float) -> float:
    return width * min(1.0, math.sqrt(20 / now.blocks.dim_x))


def _rounding(now: Review, value: float) -> float:
    return 2 * now.eps * abs(value) if math.isfinite(value) else 0.0


def _is_lower(now: Review, new: Height, old: Height) -> bool:
    """Where rounding hides the difference between two values, their slopes still tell them apart."""
    margin = _rounding(now, old.value)
    return new.value < old.value - margin or (new.value <= old.value + margin and new.slope < 0.9 * old.slope)
