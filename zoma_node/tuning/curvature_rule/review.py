"""The end of a window in which the model has moved: whether to keep it, and with which steps to go on.

- A window is undone if its gradients blew up, or the objective failed in it.
- With noise, the steps grow as far as `steps.py` lets them, and the result is a running average.
- Without, they halve while the slope fails to fall. A window that went in circles ends at their centre, as in
  restarted primal-dual methods (Applegate et al., 2021).

With noise, the steps soon change little from one window to the next. The rounds then go on while the nodes'
measurements are pooled, and the review comes a few rounds late.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.sketch import length
from zoma_node.method.state import State
from zoma_node.method.strategy import is_exchanging
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.curvature_rule import measuring, steps
from zoma_node.tuning.curvature_rule.measuring import Measurement, block_lengths
from zoma_node.tuning.curvature_rule.state import Anchor, Learned, WindowEnd
from zoma_node.tuning.curvature_rule.steps import Curvatures, over
from zoma_node.tuning.curvature_rule.window import Window

_SHORTEST_WINDOW = 6  # rounds, so that its three further estimates do not outweigh it
_WINDOWS_IN_CALM = 6  # a window is that part of the rounds since the last mishap
_HARMLESS_DELAY = 12  # rounds, by which a review may always be late
_DELAYS_IN_CALM = 3  # or by that part of the rounds since the last mishap, if that is more
_SETTLED = 2.0  # the most that a step has grown by, if the next review is to be late
_KEPT = 0.6  # of a measurement, from one window to the next
_LONGER = 3.0  # the most that a step grows by
_AFTER_HARM = 0.25  # for the steps, and for probes that failed

_BLOW_UP_STRAIN = 2.5  # times the aim, together with
_BLOW_UP_GROWTH = 3.0  # times the gradient at the window's start
_FALLEN = 0.9  # of the least slope so far
_FULL_STRAIN = 0.7  # of the aim. Only steps that long tell whether the aim is too bold
_BOLDER = 1.02
_LESS_BOLD = 0.8
_LEAST_BOLDNESS = 0.1
_CLIP_REACHES = 3.0  # that one step may go, against steps that prove far too long
_CLEARLY = 2.0  # standard errors


class _Course(NamedTuple):
    """How the mean model has moved in a window."""

    slopes: Vector  # within the constraints
    has_fallen: bool  # its slope
    is_onward: bool  # in the direction of the window before
    is_circling: bool


def end_window(window: Window, result: Array) -> State:
    """Measure, and review the window, either now or through `go_on_pooling` in the next rounds."""
    pacing = window.pacing
    pacing.measurements, stiffest = measuring.measure(window, result)
    position = window.state.position
    anchor = Anchor(position.z, window.stepper.correction(position), window.g)
    end = WindowEnd(anchor, stiffest, reviewed_at=window.stepped + _allowed_delay(window))
    if end.reviewed_at == window.stepped:
        return _review(window, end, measuring.pooled_now(window))
    pacing.unreviewed = end
    window.nodes.pool.begin_total(pacing.measurements)
    return window.state


def go_on_pooling(window: Window, end: WindowEnd) -> State:
    """After each round between a window's end and its review."""
    if is_exchanging(window.stepped - 1, window.stepper.local_steps):
        window.nodes.pool.pass_on()
    if window.stepped < end.reviewed_at:
        return window.state
    window.pacing.unreviewed = None
    return _review(window, end, measuring.pooled_late(window))


def _allowed_delay(window: Window) -> int:
    """The rounds by which the review may be late. Without noise, each window needs its own steps."""
    pacing = window.pacing
    if window.traits.is_steady or not (pacing.is_settled and window.stepper.exchanges):
        return 0
    needed = window.nodes.pool.late_hops * window.stepper.local_steps
    return min(needed, max(_HARMLESS_DELAY, pacing.learned.calm_rounds // _DELAYS_IN_CALM))


def _review(window: Window, end: WindowEnd, found: Measurement) -> State:
    pacing = window.pacing
    pacing.has_varied = found.has_varied > 0
    if window.steps.any():
        pacing.has_outliers = found.outliers > 0
    comparisons = measuring.COMPARISONS * window.nodes.pool.nodes
    pacing.is_worse = found.excess > _CLEARLY * math.sqrt(found.excess_variance / comparisons)

    learned = _learned(window, found)
    course = _course(window, learned, found)
    strain = Curvatures.of(window, learned).strain(window.steps) / steps.aim(window)
    has_blown_up = (
        strain > _BLOW_UP_STRAIN and length(found.g_lengths) > _BLOW_UP_GROWTH * found.earlier_g_length
    )
    was_blind = window.was_blind(found.lost)
    did_harm = was_blind or has_blown_up
    may_grow = (
        not window.traits.is_steady or course.has_fallen or (course.is_onward and not course.is_circling)
    )
    growth = _AFTER_HARM if did_harm else _LONGER if may_grow else steps.SHORTER
    new_steps = steps.next_steps(window, _up_to_date(window, learned, found, course), found, growth)
    probes = steps.next_probes(window, learned, found) * (_AFTER_HARM if was_blind else 1)
    pacing.clip = np.where(new_steps, over(_CLIP_REACHES * steps.reach(window, learned), new_steps), 0.0)

    has_failed = found.lost > pacing.lost_before
    pacing.is_settled = not (did_harm or has_failed) and bool((new_steps <= _SETTLED * window.steps).all())

    stepper = window.stepper
    position = window.state.position
    anchor = end.anchor
    if did_harm:
        anchor = pacing.anchor
        position = stepper.moved(stepper.with_correction(position, anchor.correction), anchor.z)
        pacing.average = anchor.z
        pacing.fresh_at = window.stepped
        pacing.reset_at = window.stepped
        pacing.learned.calm_rounds //= 2
    else:
        if window.traits.is_steady and strain > _FULL_STRAIN:
            learned.boldness = min(
                1.0, max(_LEAST_BOLDNESS, learned.boldness * (_BOLDER if may_grow else _LESS_BOLD))
            )
        if window.traits.is_steady and course.is_circling:
            position = stepper.moved(position, pacing.average)
            anchor = replace(anchor, z=position.z)
            learned.travelled = learned.travelled - found.move / 2
            pacing.fresh_at = window.stepped
        if course.has_fallen:
            learned.least_slopes = course.slopes
        pacing.learned = learned
        pacing.stiffest = end.stiffest
    change = window.steps.tolist(), new_steps.tolist()
    at_anchor = stepper.rescaled(stepper.with_correction(position, anchor.correction), *change)
    pacing.anchor = replace(anchor, correction=stepper.correction(at_anchor))
    pacing.last_delay = 0 if did_harm else window.delay
    rounds = max(_SHORTEST_WINDOW, pacing.learned.calm_rounds // _WINDOWS_IN_CALM)
    if pacing.is_settled:  # then the rounds since the window's end tell as much as those to come
        rounds = max(1, rounds - pacing.last_delay)
    position = stepper.rescaled(position, *change)
    return window.next_window(position, new_steps.tolist(), probes.tolist(), rounds, found.lost)


def _learned(window: Window, found: Measurement) -> Learned:
    """What is remembered if the window is kept."""
    before = window.pacing.learned
    is_steady = window.traits.is_steady
    kept = _KEPT if window.steps.any() else 0.0
    learned = replace(before, last_move=found.move, travelled=before.travelled + found.move)
    if found.worked:
        measured = found.squared_curvatures / (1 if is_steady else found.worked)
        blended = kept * before.squared_curvatures + (1 - kept) * measured
        learned.squared_curvatures = np.maximum(blended, measured) if is_steady else blended
    learned.variances = kept * before.variances + (1 - kept) * np.square(block_lengths(found.scatter))
    # Noise moves the model back and forth, so there the curvature that counts is that over a round or two.
    learned.spans = 2 * found.own_moves / window.rounds
    if is_steady:
        learned.spans = np.maximum(found.own_moves, block_lengths(found.next_step))
    reach_x, reach_y = steps.reach(window, learned).tolist()
    learned.ratio = math.sqrt(reach_y / reach_x * (before.ratio if kept else reach_y / reach_x))
    learned.calm_rounds += window.rounds
    return learned


def _up_to_date(window: Window, learned: Learned, found: Measurement, course: _Course) -> Learned:
    """For a late review. A model that is on its way has come further since, which allows longer steps."""
    if not (window.delay and course.is_onward):
        return learned
    return replace(learned, travelled=learned.travelled + found.move * (window.delay / window.rounds))


def _course(window: Window, learned: Learned, found: Measurement) -> _Course:
    def joint(by_block: Vector) -> float:
        return length(by_block * (1.0, learned.ratio))

    divisors = np.where(window.steps, window.steps, np.inf)
    slopes = block_lengths(found.next_step) / divisors
    summed_slopes = block_lengths(found.move) / divisors  # over the window, so that opposite ones cancel
    onward_x, onward_y = (found.move * window.pacing.learned.last_move).sum(1)
    return _Course(
        slopes,
        has_fallen=joint(slopes) < _FALLEN * joint(learned.least_slopes) or not learned.least_slopes.any(),
        is_onward=bool(onward_x * learned.ratio * learned.ratio + onward_y >= 0),
        is_circling=joint(summed_slopes) < window.rounds * joint(slopes) / 2,
    )
