"""Games, and objectives with noise, where no value must fall.

A step is as long as the measured curvature allows, and at most triples from one window to the next.

- With noise, it also shrinks as the distance travelled over the noise so far, after DoG (Ivgi, Hinder and
  Carmon, 2023), and the result is a running average of the models.
- Without, it halves while the slope fails to fall, and a window that went in circles ends at their centre,
  as in restarted primal-dual methods (Applegate et al., 2021).

A window is undone if its gradients blew up, or the objective failed in it.
"""

import math
from typing import Any

import numpy as np

from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.blocks import Blocks
from zoma_node.method.sketch import length, sketch
from zoma_node.method.state import State
from zoma_node.tuning import curvature, multistart
from zoma_node.tuning.estimator import TunedGrace
from zoma_node.tuning.review import Pooled, Review
from zoma_node.tuning.state import Anchor, Pacing, Tuning

_SHORTEST_WINDOW, _WINDOWS_IN_CALM = 6, 6
_SKETCH_SIZE = 64
_KEPT = 0.6  # of a measurement, from one window to the next
_STEADY_GAME, _NOISY_GAME, _NOISY_DESCENT = 0.42, 0.3, 0.5  # the step times the curvature
# The share of the distance travelled that all the noise may add up to. In a game, swings bias the average.
_NOISE_SHARE, _GAME_SHARE, _JUMPS_SHARE = 0.4, 0.23, 0.1
_LONGER, _SHORTER, _AFTER_HARM = 3.0, 0.5, 0.25
_RECENCY = 4  # a running average leans on about the last quarter of the rounds


def init(z: Array, blocks: Blocks) -> Pacing:
    sketches = (0.0,) * (2 * min(_SKETCH_SIZE, max(blocks.dim_x, blocks.dim_y)))
    return Pacing(
        sketches, sketches, [np.zeros((len(z) if z.ndim > 1 else 1, blocks.dim_y))] * multistart.REMEMBERED
    )


def most_calls(estimator: TunedGrace) -> int:
    return curvature.SLOPES * estimator.calls_a_slope + 2 + multistart.CALLS


def averages(tuning: Tuning) -> bool:
    """Whether the result is the running average. A y that jumps is to x as noise is."""
    return not tuning.traits.steady or tuning.pacing.jumps > 0


def followed(tuning: Tuning, z: Array, done: int) -> Tuning:
    """After each round. Where there is no running average, it keeps the window's centre."""
    since = 0 if tuning.pacing.jumps else max(0, tuning.fresh_at)
    share = _RECENCY / (_RECENCY - 1 + done - since) if averages(tuning) else 1 / (done - tuning.began)
    return tuning._replace(result=tuning.result + share * (z - tuning.result))


def review(now: Review) -> State:
    tuning, blocks, position, g = now.tuning, now.blocks, now.state.position, now.g
    traits, anchor, steps = tuning.traits, tuning.anchor, now.steps
    ahead = now.stepper.step_sizes * g + now.stepper.blocked(position, g)
    vectors = (position.z, tuning.direction, position.z - anchor.anchor_z, ahead, g, anchor.anchor_g)
    answers = now.ask(lambda estimator, *pacing: _measure(now, estimator, *pacing), *vectors)
    stiffest = now.everywhere([answer.pop("stiffest") for answer in answers])
    found = now.pooled(answers, greatest=["squares"] * traits.steady)
    if found["varies"]:
        return now.unsteady(position.z, found)

    pacing = _learned(now, found)
    reach, bends = np.maximum(traits.extents, _lengths(pacing.travelled)), _curvatures(now, pacing)
    strain = max(steps * bends[::2]) + bends[1] * math.sqrt(steps[0] * steps[1])
    blew_up = strain > 2.5 * _aim(now) and length(found["g"]) > 3 * found["g_before"]
    harmed = now.was_blind(found) or blew_up
    slopes, speeds = (_lengths(found[name]) / np.where(steps, steps, np.inf) for name in ("ahead", "move"))
    falling = _joint(pacing, slopes) < 0.9 * _joint(pacing, pacing.least_slope) or not any(pacing.least_slope)
    agreement = (found["move"] * np.reshape(tuning.pacing.last_move, (2, -1))).sum(1)
    onward = agreement[0] * pacing.ratio * pacing.ratio + agreement[1] >= 0
    circling = _joint(pacing, speeds) < now.rounds * _joint(pacing, slopes) / 2
    grows = averages(tuning) or falling or (onward and not circling)
    if not averages(tuning) and strain > 0.7 * _aim(now):
        pacing = pacing._replace(boldness=min(1.0, max(0.1, pacing.boldness * (1.02 if grows else 0.8))))
    new = _steps(now, pacing, found, reach, bends, _AFTER_HARM if harmed else _LONGER if grows else _SHORTER)

    z, result = position.z, tuning.result
    if harmed:
        position, g = now.stepper.with_correction(position, anchor.anchor_c), anchor.anchor_g
        pacing, stiffest = tuning.pacing._replace(calm=tuning.pacing.calm // 2), tuning.direction
        z = result = anchor.anchor_z
    elif _may_jump(now) and (higher := multistart.higher(now, z)) is not None:
        left = [blocks.rows(z)[:, blocks.dim_x :], *pacing.hills[:-1]]
        pacing, z = pacing._replace(hills=left, jumps=pacing.jumps + 1, calm=0), higher
    elif circling and not averages(tuning):
        pacing, z = pacing._replace(travelled=tuple(pacing.travelled - found["move"].ravel() / 2)), result
    if falling and not harmed:
        pacing = pacing._replace(least_slope=tuple(slopes))
    fresh_at = tuning.fresh_at
    if z is not position.z:
        fresh_at = now.done
        position = now.stepper.moved(position, z)
    position = now.stepper.rescaled(position, tuple(steps), tuple(new))
    return now.decided(
        position,
        tuple(new),
        max(_SHORTEST_WINDOW, pacing.calm // _WINDOWS_IN_CALM),
        found,
        anchor=Anchor(z, now.stepper.correction(position), g),
        result=result,
        direction=stiffest,
        pacing=pacing,
        probes=_probes(now, found, bends) / (4 if now.was_blind(found) else 1),
        clip=tuple(3 * reach / np.where(new, new, np.inf)),
        fresh_at=fresh_at,
    )


def _measure(
    now: Review,
    estimator: TunedGrace,
    z: Array,
    stiffest: Array,
    move: Array,
    ahead: Array,
    g: Array,
    before: Array,
) -> dict[str, Any]:
    blocks, traits, get = now.blocks, now.tuning.traits, now.blocks.arrays.get
    measured = curvature.measure(now, estimator, z, stiffest, move if now.steps.any() else g)
    slope = measured.pop("slope")
    scatter = g * 0 if slope is None else slope if traits.steady else slope - g
    value = estimator.trials.value(z, key := now.done * 8)
    return measured | {
        "varies": traits.steady and estimator.differs(value, z, key + 1, traits.level),
        "level": traits.level if math.isnan(value) else abs(value),
        "z": _lengths(blocks.split(get(z))),
        "move": _sketches(blocks, get(move)),
        "ahead": _sketches(blocks, get(ahead)),
        "scatter": _sketches(blocks, get(scatter)),
        "own_move": _lengths(blocks.split(get(move))),
        "g": _lengths(blocks.split(get(g))),
        "g_before": length(get(before)),
    }


def _learned(now: Review, found: Pooled) -> Pacing:
    """What is remembered of a window that is kept."""
    pacing, traits, move = now.tuning.pacing, now.tuning.traits, found["move"].ravel()
    kept, squares = _KEPT * now.steps.any(), np.array(pacing.squares)
    if found["weight"]:
        measured = found["squares"] / (1 if traits.steady else found["weight"])
        squares = np.maximum(kept * squares + (1 - kept) * measured, measured * traits.steady)
    travelled = pacing.travelled + move
    reach = np.maximum(traits.extents, _lengths(travelled))
    spans = (
        np.maximum(found["own_move"], _lengths(found["ahead"]))
        if traits.steady
        else 2 * found["own_move"] / now.rounds
    )
    return pacing._replace(
        last_move=tuple(move),
        travelled=tuple(travelled),
        squares=tuple(squares),
        jitter=tuple(kept * np.array(pacing.jitter) + (1 - kept) * np.square(_lengths(found["scatter"]))),
        spans=tuple(spans),
        ratio=math.sqrt(reach[1] / reach[0] * (pacing.ratio if kept else reach[1] / reach[0])),
        calm=pacing.calm + now.rounds,
    )


def _aim(now: Review) -> float:
    aim = _STEADY_GAME if now.tuning.traits.steady else _NOISY_GAME if now.blocks.dim_y else _NOISY_DESCENT
    return aim * now.tuning.pacing.boldness * now.stepper.stability


def _curvatures(now: Review, pacing: Pacing) -> HostArray:
    """In x, across and in y."""
    dim_x, dim_y, estimator = now.blocks.dim_x, now.blocks.dim_y, now.grace
    shares = [estimator.felt_share(size, now.nodes.pool.nodes) for size in (dim_x, max(dim_x, dim_y), dim_y)]
    return np.array(np.sqrt(pacing.squares) * shares)


def _steps(
    now: Review, pacing: Pacing, found: Pooled, reach: HostArray, bends: HostArray, growth: float
) -> HostArray:
    """With r the ratio of lengths, η_x(L_x + r·L_across) and η_y(L_y + L_across/r) stay below the aim."""
    old, aim, (in_x, across, in_y), moved = now.steps, _aim(now), bends, found["own_move"]
    within_reach = np.maximum(_SHORTER, _over(reach * now.rounds / 2, moved))  # for a round's move
    limits = np.where(old, old * np.minimum(growth, np.where(moved, within_reach, 1.0)), np.inf)
    limits = np.minimum(limits, _over(reach * np.where(old, 1e3, 0.2), found["g"]))
    noisy = np.array([averages(now.tuning), not now.tuning.traits.steady])
    share = _JUMPS_SHARE if pacing.jumps else _GAME_SHARE if now.blocks.dim_y else _NOISE_SHARE
    limits = np.minimum(limits, _over(share * reach, np.sqrt(noisy * np.array(pacing.jitter) * now.done)))
    # Beyond these two ratios, one block would lose much for the other to gain little.
    ratio = (
        np.clip(pacing.ratio, *sorted([_over(in_x, across), _over(across, in_y)])) if across else pacing.ratio
    )
    step_x = min(limits[0], _over(aim, in_x + across * ratio))
    # What noise keeps x from using of the coupling's allowance goes to y.
    ratio = max(ratio, _over(_over(aim, step_x) - in_x, across)) if noisy[0] else ratio
    step_y = min(limits[1], _over(aim, in_y + across / ratio)) * bool(now.blocks.dim_y)
    steps: HostArray = np.nan_to_num(
        [step_x, step_y if now.given.step_y is None else now.given.step_y], posinf=0.0
    )
    return steps


def _probes(now: Review, found: Pooled, bends: HostArray) -> HostArray:
    """A tenth of an entry's move in the window, unless noise, rounding or steps in the values need more."""
    traits, old = now.tuning.traits, np.array(now.tuning.probes)
    sizes, roots = np.array(traits.sizes), np.sqrt([now.blocks.dim_x, max(1, now.blocks.dim_y)])
    wanted = np.where(now.steps, np.minimum(found["own_move"] / roots, sizes) / 10, old).clip(
        old / 4, 2 * old
    )
    noise, bend = max(traits.noise, now.eps * found["level"]), bends[::2] + bends[1]
    above_noise = np.minimum(sizes / 2, 5 * np.sqrt(_over(noise, bend))) * ((bend > 0) | (traits.noise > 0))
    eighth = math.sqrt(math.sqrt(math.sqrt(now.eps)))
    entries = np.minimum(sizes, np.maximum(1.0, found["z"] / roots))
    resolved = np.maximum(eighth * eighth * eighth * entries, 1000 * now.eps * found["z"])
    probes: HostArray = np.max([wanted, above_noise, resolved, np.array(traits.least_probes)], axis=0)
    return probes


def _may_jump(now: Review) -> bool:
    return bool(now.tuning.traits.steady and now.tuning.traits.bounded_y and now.given.step_y != 0)


def _sketches(blocks: Blocks, vector: HostArray) -> HostArray:
    """A row for each block."""
    size = min(_SKETCH_SIZE, max(blocks.dim_x, blocks.dim_y))
    parts = (sketch(part, size) for part in blocks.split(vector))
    return np.array([np.pad(part, (0, size - len(part))) for part in parts])


def _lengths(sketches: Any) -> HostArray:
    """Of each block, which may be given apart or as one flat list of two sketches."""
    return np.array(
        [length(part) for part in (np.reshape(sketches, (2, -1)) if np.ndim(sketches[0]) == 0 else sketches)]
    )


def _joint(pacing: Pacing, slopes: Any) -> float:
    return length(np.multiply(slopes, (1.0, pacing.ratio)))


def _over(top: Any, bottom: Any) -> Any:
    """Infinite where `bottom` is zero."""
    return np.where(bottom, top / np.where(bottom, bottom, 1.0), np.inf)[()]
