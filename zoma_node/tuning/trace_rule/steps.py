"""The trace rule's state, and the steps and probes that follow from it.

With n directions a round, S = E‖∇Q‖² and T the trace of the Hessian, a round of step η gains η‖∇J‖² and its
noise costs η²ST/2n. So the best step is ρ·n/T, where ρ = ‖∇J‖²/S is the share of a sample's squared gradient
that all samples have in common. A pair is an array with a number for x and one for y.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.trace_rule.probes import Moments

_MOST_SHARE = 0.75  # of the step that would be best if all samples had one gradient
# ρ is taken as ρ(0.8 + 2ρ): while the signal is strong, a long run gains by more than the best single step.
_WEAK_SIGNAL_FACTOR = 0.8
_STRONG_SIGNAL_FACTOR = 2.0
_FIRST_WEIGHT = 100  # of an estimate of ρ that has yet to be made, so that the first share is 0.1
_Y_ROUNDS = 4  # y's share begins at 1/2, and falls as the root of the rounds over this
_STABLE = 1.4  # the step times the curvature. 2 would be unstable
_LONGER = 3.0  # the most that a step grows by, and the most reaches that a round moves an entry
_NOISE_SHARE = 0.25  # of a bounded block's room, that all the noise so far may add up to
_EARLY_ROUNDS = 10  # that the noise is taken to have had at the start
_NOISE_IN_TRACE = 4.0  # what the noise of three values can make of a second difference

_FIRST_DIFFERENCE_NOISES = 300  # that a probe should change the value by
_SECOND_DIFFERENCE_NOISES = 100
_ONE_SIDED_ACCURACY = 10  # the slope, over the error that the curvature adds to a one-sided difference
_MOST_WALKS = 1e4  # for a reach, however little curvature shows
_REACH_CHANGE = 4.0  # the most in one window


@dataclass
class TraceTuning:
    earlier_y: Array  # at the window's start
    probes: Vector  # the smoothing
    reaches: Vector = field(default_factory=lambda: np.zeros(2))  # by how much an entry is moved to measure T
    moments: Moments = field(default_factory=Moments)
    value_noise: float = 0.0
    signal_share: float = 0.0  # ρ
    signal_weight: float = 0.0  # the inverse of its variance
    watched_samples: int = 0  # of each node. The change in their values over a window tells ρ
    watched_value: float = 0.0  # their mean, at the window's start
    began: int = -1
    due: int = -1


class Circumstances(NamedTuple):
    """Of a window's end."""

    stepped: int
    directions: int  # of all nodes in a round
    averaged_directions: float  # over which a node's own noise averages out, as far as its stability goes
    rooms: Vector  # the diameter of each block's constraint, for one entry
    noise: float  # of a value
    reaches: Vector  # that the measurement had


def next_steps(tuning: TraceTuning, old: Vector, now: Circumstances) -> Vector:
    moments = tuning.moments
    slopes = np.sqrt(moments.squared_slopes)
    traces = np.maximum(np.abs(moments.traces), math.sqrt(moments.squared_coupling))
    traces = traces + _NOISE_IN_TRACE * now.noise / now.reaches / now.reaches
    # The scatter of T's terms bounds an eigenvalue.
    scatter = np.sqrt(np.maximum(0.0, moments.squared_traces - np.square(moments.traces)))

    signal = max(0.0, tuning.signal_share)
    # A step that is too short gains too little to correct a low estimate, so lean towards a high one.
    standard_error = 1 / math.sqrt(tuning.signal_weight or _FIRST_WEIGHT)
    share_x = min(
        signal * (_WEAK_SIGNAL_FACTOR + _STRONG_SIGNAL_FACTOR * signal) + standard_error, _MOST_SHARE
    )
    shares = np.array([share_x, 1 / math.sqrt(_Y_ROUNDS + now.stepped / _Y_ROUNDS)])
    entry_moves = np.minimum(
        _LONGER * now.reaches, _NOISE_SHARE * now.rooms / math.sqrt(now.stepped + _EARLY_ROUNDS)
    )
    with np.errstate(all="ignore"):
        limits = [
            shares * now.directions / np.sqrt(traces * traces + scatter * scatter),
            _STABLE / (traces / now.averaged_directions + scatter),
            entry_moves * math.sqrt(now.directions) / slopes,
            np.where(old, _LONGER * old, np.inf),
        ]
    steps: Vector = np.nan_to_num(np.fmin.reduce(limits), posinf=0.0) * (slopes > 0)
    return steps


def next_entry_probes(moments: Moments, moves: Vector, now: Circumstances, is_one_sided: bool) -> Vector:
    """As far as a round `moves` an entry, unless noise needs more, or one-sided differences less."""
    slopes = np.sqrt(moments.squared_slopes)
    traces = np.sqrt(moments.squared_traces)
    with np.errstate(all="ignore"):
        probes = np.maximum(moves, np.minimum(_FIRST_DIFFERENCE_NOISES * now.noise / slopes, now.reaches))
        if is_one_sided:
            probes = np.fmin(
                probes, np.maximum(slopes / traces / _ONE_SIDED_ACCURACY, np.sqrt(2 * now.noise / traces))
            )
    return np.where(slopes > 0, probes, now.reaches)


def next_reaches(moments: Moments, walks: Vector, now: Circumstances) -> Vector:
    """As far as a window's noise `walks` an entry, and enough for the curvature to show above rounding."""
    with np.errstate(all="ignore"):
        felt = np.sqrt(_SECOND_DIFFERENCE_NOISES * now.noise / np.sqrt(moments.squared_traces))
    wanted = np.where(
        moments.squared_slopes > 0, np.fmax(walks, np.minimum(felt, _MOST_WALKS * walks)), np.inf
    )
    return np.asarray(wanted.clip(now.reaches / _REACH_CHANGE, now.reaches * _REACH_CHANGE))
