"""Games and noise."""

import math

import numpy as np

from zoma_node.method.draws import Array
from zoma_node.method.gear import Blocks
from zoma_node.method.readings import folded, length
from zoma_node.method.state import State
from zoma_node.method.tuning.estimator import TunedGrace
from zoma_node.method.tuning.review import Review
from zoma_node.method.tuning.state import Anchor, Pacing, Tuning

P = dict(
    C=0.4,
    Cn=0.25,
    W0=5,
    Wdiv=8,
    Wmax=40,
    mem=0.6,
    grow=2.0,
    damp=0.5,
    kp=0.1,
    opt=1,
    rp=0.5,
    ratio=1.0,
    dead=0.0,
    undamp=0.3,
)
_FOLDED = 64


def init(z: Array, blocks: Blocks) -> Pacing:
    folds = [0.0] * (min(blocks.dim_x, _FOLDED) + min(blocks.dim_y, _FOLDED))
    return Pacing(z * 0, [0.0] * 3, folds, folds, [1.0, 1.0])


def optimistic(tuning: Tuning) -> bool:
    return bool(tuning.steady or P["opt"])


def most_calls(estimator: TunedGrace) -> int:
    return 3 * estimator.calls_a_slope + 2


def review(now: Review) -> State:
    tuning, blocks, own, steps = now.tuning, now.blocks, now.tuning.pacing, now.steps
    position, g, anchor = now.state.position, now.state.estimate.g, tuning.anchor
    dims = (blocks.dim_x, blocks.dim_y)
    used = [b for b in (0, 1) if dims[b]]
    put = blocks.arrays.put
    nx = min(blocks.dim_x, _FOLDED)
    split = lambda v: (v[:nx], v[nx:])
    spans = [max(p, P["rp"] * length(m)) for p, m in zip(tuning.probes, split(np.array(own.last_move)))]

    def curvature(estimator: TunedGrace, z: Array, stiffest: Array, g: Array):
        here, norms, pulled = estimator.slope(z, now.done), [0.0] * 4, 0
        v = blocks.rows(stiffest)[0].astype(float)
        for b in used:
            offset = np.zeros(len(v))
            part = blocks.split(offset)[b]
            part[:] = blocks.split(v)[b]
            if not length(part):
                part[:] = blocks.split(blocks.rows(g)[0])[b]
            if not length(part):
                part[:] = 1
            part *= spans[b] / length(part)
            there = None if here is None else estimator.slope(z + put(offset), now.done)
            if there is None:
                return [0.0] * 5, v
            change = blocks.rows(there - here)[0] / spans[b]
            norms[2 * b : 2 * b + 2] = [length(p) ** 2 for p in blocks.split(change)]
            pulled = pulled + change
        return [1.0, *norms], pulled

    measured = now.ask(curvature, position.z, own.stiffest, g)
    rows = []
    for (norms, _), move, gk, ga, lost in zip(
        measured,
        blocks.rows(position.z - anchor.anchor_z),
        blocks.rows(g),
        blocks.rows(anchor.anchor_g),
        now.lost(),
    ):
        parts = blocks.split(move)
        rows.append(
            [
                lost,
                *norms,
                *(length(p) ** 2 for p in parts),
                *(length(p) ** 2 for p in blocks.split(gk)),
                length(ga) ** 2,
                *folded(parts[0], _FOLDED),
                *folded(parts[1], _FOLDED),
                *norms[1:],
            ]
        )
    pooled = now.mean(rows, maxima=4)
    lost, weight = pooled[:2]
    xx, xy, yx, yy = pooled[-4:] if tuning.steady else pooled[2:6] / (weight or 1)
    fresh = [xx, max(xy, yx) if tuning.steady else (xy + yx) / 2, yy]
    own_moves, gs, g_before, move = (
        np.sqrt(pooled[6:8]),
        np.sqrt(pooled[8:10]),
        math.sqrt(pooled[10]),
        pooled[11:-4],
    )
    mem = (P["mem"] if not tuning.steady else 0.3) * (any(own.squares))
    squares = (
        [max(mem * old + (1 - mem) * new, new * tuning.steady) for old, new in zip(own.squares, fresh)]
        if weight
        else own.squares
    )
    a, b, c = map(math.sqrt, squares)
    travelled = np.array(own.travelled) + move
    far = [length(p) for p in split(travelled)]
    reach = [max(size * 0.5, f) for size, f in zip(tuning.sizes, far)]
    ratio = reach[1] / reach[0] * P["ratio"]
    ratio = math.sqrt(ratio * own.ratio) if steps[0] else ratio
    stiff = [a + b * ratio, c + b / ratio]
    C = P["C"] if tuning.steady else P["Cn"]
    damping = list(own.damping)
    pace = (
        length(np.array([length(m) / math.sqrt(s) if s else 0 for m, s in zip(split(move), steps)]))
        / now.rounds
        / math.sqrt(steps[0] or 1)
    )
    strain = max(steps[k] * stiff[k] for k in used) / C
    harmed = steps[0] and (
        (strain > 2.5 and length(gs) > 3 * g_before) or lost - tuning.lost_before > now.rounds / 3
    )
    agree = [0.0, 0.0]
    for k, (m, last) in enumerate(zip(split(move), split(np.array(own.last_move)))):
        if length(m) and length(last):
            agree[k] = float((m * last).sum()) / length(m) / length(last)
    if not harmed:
        for k in used:
            if agree[k] > P["dead"]:
                damping[k] = min(1.0, damping[k] * (1 + P["undamp"] * (agree[k] - P["dead"])))
            elif not tuning.steady or pace >= own.last_pace:
                damping[k] /= 1 - P["damp"] * (agree[k] - P["dead"])
    new = [0.0, 0.0]
    for k in used:
        limits = [damping[k] * C / stiff[k] if stiff[k] else math.inf]
        if steps[k]:
            limits.append(
                steps[k]
                * (
                    0.25
                    if harmed
                    else min(P["grow"], max(0.5, reach[k] * now.rounds / own_moves[k] / 2))
                    if own_moves[k]
                    else 1
                )
            )
            limits.append(1e3 * reach[k] / gs[k] if gs[k] else math.inf)
        else:
            limits.append(0.2 * reach[k] / gs[k] if gs[k] else math.inf)
        new[k] = min(limits) if min(limits) < math.inf else 0.0
    if now.given.step_y is not None:
        new[1] = now.given.step_y
    probes = []
    for k in (0, 1):
        size, L = tuning.sizes[k], stiff[k]
        noise = max(tuning.noise, now.eps * tuning.level)
        least = max(
            tuning.least_probe * size,
            min(0.5 * size, 5 * math.sqrt(noise / L) if L else math.inf if tuning.noise else 0),
            math.sqrt(now.eps) * size,
        )
        wanted = (
            min(P["kp"] * own_moves[k] / math.sqrt(dims[k] or 1), 0.1 * size)
            if steps[k]
            else tuning.probes[k]
        )
        probes.append(
            max(least, min(max(wanted, tuning.probes[k] / 2), 2 * tuning.probes[k]))
            / (4 if harmed and lost > tuning.lost_before else 1)
        )
    stiffest = now.blocks.arrays.put(np.array([v for _, v in measured]).reshape(position.z.shape))
    changes = {}
    if harmed:
        position = position._replace(z=anchor.anchor_z, c=anchor.anchor_c)
        g = anchor.anchor_g
        changes["fresh_at"] = now.done
    else:
        own = Pacing(stiffest, squares, move.tolist(), travelled.tolist(), damping, pace, ratio)
    position = blocks.rescaled(now.strategy, position, steps, new)
    window = max(P["W0"], now.done // P["Wdiv"])
    if tuning.steady:
        window = min(window, P["Wmax"])
    clip = [3 * r / s if s else 0.0 for r, s in zip(reach, new)]
    if P.get("log"):
        print(
            now.done,
            "HARM" * bool(harmed),
            *(f"{v:.2g}" for v in [*new, a, b, c]),
            "| damp",
            *(f"{v:.2g}" for v in [*damping, *agree]),
            "| r",
            *(f"{v:.2g}" for v in [ratio, *probes, pace]),
        )
    return now.decided(
        position,
        new,
        window,
        anchor=Anchor(position.z, position.c, g),
        pacing=own,
        probes=probes,
        clip=clip,
        lost_before=lost,
        **changes,
    )
