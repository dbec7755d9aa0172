"""Plain minimisation without noise."""

import math

import numpy as np

from zoma_node.method.draws import Array
from zoma_node.method.readings import length
from zoma_node.method.state import State
from zoma_node.method.tuning.estimator import TunedGrace
from zoma_node.method.tuning.review import Review
from zoma_node.method.tuning.state import STARTING, Anchor

P = dict(
    W=4,
    up=1.5,
    down=0.4,
    ts=(0.3, 1, 2.5),
    kd=0.5,
    shr=0.7,
    mn=0.5,
    mx=1.0,
    idle=8,
    restart=1,
    tol=1e-4,
    partan=0,
    big=1.0,
)
_TRIES = 3


def most_calls(estimator: TunedGrace) -> int:
    return _TRIES * (len(P["ts"]) + 2) + 1


def review(now: Review) -> State:
    tuning, blocks, own, step = now.tuning, now.blocks, now.tuning.descent, now.steps[0]
    g, anchor, d = now.state.estimate.g, tuning.anchor, blocks.dim_x
    pooled = now.mean(np.column_stack([blocks.rows(now.state.position.z), blocks.rows(g), now.lost()]))
    z, mean_g, lost = now.everywhere(pooled[:d]), now.everywhere(pooled[d:-1]), pooled[-1]
    ts = P["ts"] if step else (1,)
    points = [now.strategy.project(anchor.anchor_z + t * (z - anchor.anchor_z) if step else z) for t in ts]

    def values(estimator: TunedGrace, *points: Array) -> list[float]:
        keys = range(now.done * 8, now.done * 8 + _TRIES)
        found = [
            next((v for key in keys if not math.isnan(v := estimator.value(p, key))), math.inf)
            for p in points
        ]
        again = estimator.value(points[0], keys.stop)
        return [
            *found,
            float(
                abs(again - found[0]) > 100 * now.eps * max(tuning.level, abs(again)) and found[0] < math.inf
            ),
        ]

    *found, sampled = now.mean(now.ask(values, *points)).tolist()
    if sampled:
        return now.decided(now.state.position._replace(c=z * 0), (0, 0), 1, rule=STARTING, clip=[0.0, 0.0])
    at = int(np.argmin(found))
    probe, size = tuning.probes[0], tuning.sizes[0]
    blind = lost - tuning.lost_before >= now.rounds / 2 / now.crew.pool.nodes and not step
    fresh_at = tuning.fresh_at
    slope = length(pooled[d:-1])
    if not step:
        value = found[0]
        anchor = Anchor(points[0], mean_g - g, g)
        if not own.reach or value < own.best_value:
            own = own._replace(best_z=points[0], best_value=value, best_slope=slope)
        own = own._replace(value=value, slope=slope, reach=probe, idle=0)
        step = probe / slope if slope and not blind else 0.0
        if not step:
            probe = probe / 4 if blind or probe > 8 * size else probe * 2
    elif found[at] < own.value:
        moved = length(blocks.rows(points[at] - anchor.anchor_z)[0])
        gain = own.value - found[at]
        step *= P["up"] if ts[at] >= 1 else P["down"] ** 0.5
        anchor = Anchor(points[at], mean_g - g, g)
        idle = (
            0
            if gain > 4 * now.eps * abs(own.value)
            and (own.value <= own.best_value or gain > P["tol"] * (own.value - own.best_value))
            else own.idle + 1
        )
        own = own._replace(value=found[at], slope=slope, idle=idle, reach=moved)
        probe = min(max(P["kd"] * moved, P["mn"] * probe), P["mx"] * probe)
        if own.value < own.best_value:
            own = own._replace(best_z=points[at], best_value=own.value, best_slope=slope)
    else:
        step, probe, fresh_at = step * P["down"], probe * P["shr"], now.done
        own = own._replace(idle=own.idle + 1)
        if own.idle > 1:
            anchor = Anchor(anchor.anchor_z, mean_g - g, g)
    probe = max(probe, math.sqrt(now.eps) * size)
    position = blocks.stepping(now.strategy, (step, 0)).settled(anchor.anchor_z, anchor.anchor_c)
    clip = [10 * max(size, own.reach) / step if step else 0.0, 0.0]
    window = P["W"] if step else 1
    if own.idle >= P["idle"] and P["restart"]:
        own = own._replace(restarts=own.restarts + 1, idle=0)
        step, probe, window = 0.0, size * (0.5, 1, 0.25, 2, 0.1)[own.restarts % 5] * P["big"], 1
        position = position._replace(z=own.best_z, c=z * 0)
    return now.decided(
        position,
        (step, 0),
        window,
        anchor=anchor,
        descent=own,
        probes=[probe, probe],
        clip=clip,
        fresh_at=fresh_at,
        lost_before=lost,
    )
