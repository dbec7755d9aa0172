"""The steps and the probes' lengths that follow from what has been measured. `share.py` has the notation."""

import math
from typing import NamedTuple

import numpy as np

from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.trace_rule.state import Curvature

_Y_ROUNDS = 4  # y's share begins at 1/2, and falls as the root of the rounds over this
_STABLE_SHARE = 0.95  # a longer step gains less, even if all samples have one gradient
_STABLE = 2.0  # the step times the greatest eigenvalue
_WITHIN_STABLE = 0.8
_LONGER = 3.0  # the most that a step grows by, and the most reaches that a round moves an entry
# x's move in a round may grow as fast at first. Later windows are long, and a mistake in one is costly.
_LONGER_LATE = 1.4
_EARLY_DIRECTIONS = 200
_NOISE_SHARE = 0.25  # of a bounded block's room, that all the noise so far may add up to
_EARLY_ROUNDS = 10  # that the noise is taken to have had at the start
_NOISE_IN_TRACE = 2.5  # what the noise of three values makes of a second difference

# A sample's slopes are set against one typical slope, and against one more for every so many directions.
_TEMPERED_DIRECTIONS = 2000

_FIRST_DIFFERENCE_NOISES = 300  # that a probe should change the value by
_SECOND_DIFFERENCE_NOISES = 20
_ONE_SIDED_ACCURACY = 10  # the slope, over the error that the curvature adds to a one-sided difference
_WALKED_DIRECTIONS = 64  # a reach is as far as the noise of so many moves an entry
_MOST_WALKS = 1e4  # for a reach, however little curvature shows
_REACH_CHANGE = 4.0  # the most in one window


class Circumstances(NamedTuple):
    """Of a window's end."""

    rounds: int  # since the rule began
    directions: int  # n: the independent ones of all nodes in a round
    own_directions: int  # those that a node's step has before any mixing
    averaged_directions: float  # over which a node's own noise averages out, as far as its stability goes
    rooms: Vector  # the diameter of each block's constraint, for one entry
    squared_slopes: Vector  # S
    curvature: Curvature
    noise: float  # of a value
    reaches: Vector  # that the measurement had

    @property
    def directions_done(self) -> int:
        return self.rounds * self.directions

    @property
    def traces(self) -> Vector:
        """A bound on T, with what the noise may have hidden."""
        return self.curvature.sizes + _NOISE_IN_TRACE * self.noise / self.reaches / self.reaches

    @property
    def stable_steps(self) -> Vector:
        with np.errstate(all="ignore"):
            return np.minimum(
                _STABLE_SHARE * self.directions / self.traces,
                _STABLE / (self.traces / self.averaged_directions + self.curvature.greatest_eigenvalues),
            )

    def moves(self, steps: Vector) -> Vector:
        """Of an entry in one round."""
        return steps * np.sqrt(self.squared_slopes / self.directions)


def longest_after(old: Vector, share_growth: float, old_slopes: Vector, now: Circumstances) -> Vector:
    """A bound from the last window's steps. Steeper slopes mostly mean curvature that T has yet to show."""
    longest = _LONGER * old
    if old_slopes[0] and now.squared_slopes[0]:
        same_move = old[0] * math.sqrt(old_slopes[0] / now.squared_slopes[0])
        growth = 1 + (_LONGER - 1) * _EARLY_DIRECTIONS / now.directions_done
        longest[0] = min(longest[0], same_move * max(_LONGER_LATE, growth, share_growth))
    return np.where(old, longest, np.inf)


def next_steps(share_x: float, longest: Vector, now: Circumstances) -> Vector:
    shares = np.array([share_x, 1 / math.sqrt(_Y_ROUNDS + now.rounds / _Y_ROUNDS)])
    entry_moves = np.minimum(
        _LONGER * now.reaches, _NOISE_SHARE * now.rooms / math.sqrt(now.rounds + _EARLY_ROUNDS)
    )
    with np.errstate(all="ignore"):
        limits = [
            shares * now.directions / now.traces,
            _WITHIN_STABLE * now.stable_steps,
            entry_moves / now.moves(np.ones(2)),
            longest,
        ]
    steps: Vector = np.nan_to_num(np.fmin.reduce(limits), posinf=0.0) * (now.squared_slopes > 0)
    return steps


def next_tempering(step_x: float, slopes_a_sample: int, now: Circumstances) -> float:
    """The strength w of `method/tempering.py`. It lengthens a step by 1/√(1 − w) at most."""
    typical_slopes = max(1.0, now.directions_done / _TEMPERED_DIRECTIONS)
    stable_step = float(now.stable_steps[0])
    used = step_x / stable_step if stable_step else 1.0
    return max(0.0, min(slopes_a_sample / (slopes_a_sample + typical_slopes), 1 - used * used))


def next_entry_probes(steps: Vector, now: Circumstances, is_two_sided: bool) -> Vector:
    """As far as a round moves an entry, unless noise needs more, or the curvature in a difference less."""
    slopes = np.sqrt(now.squared_slopes)
    traces = np.sqrt(now.curvature.squared_traces)
    with np.errstate(all="ignore"):
        above_noise = np.minimum(_FIRST_DIFFERENCE_NOISES * now.noise / slopes, now.reaches)
        probes = np.maximum(now.moves(steps), above_noise)
        if not is_two_sided:
            least_error = np.sqrt(2 * now.noise / traces)  # from noise and curvature together
            probes = np.fmin(probes, np.maximum(slopes / traces / _ONE_SIDED_ACCURACY, least_error))
    return np.where(slopes > 0, probes, now.reaches)


def next_reaches(steps: Vector, now: Circumstances) -> Vector:
    """As far as the noise walks an entry, and enough for the curvature to show above the values' noise."""
    walks = now.moves(steps) * math.sqrt(max(1.0, _WALKED_DIRECTIONS / now.directions))
    with np.errstate(all="ignore"):
        felt = np.sqrt(_SECOND_DIFFERENCE_NOISES * now.noise / now.curvature.sizes)
    wanted = np.where(now.squared_slopes > 0, np.fmax(walks, np.minimum(felt, _MOST_WALKS * walks)), np.inf)
    return np.asarray(wanted.clip(now.reaches / _REACH_CHANGE, now.reaches * _REACH_CHANGE))


def is_drowned(now: Circumstances) -> bool:
    """Whether x's second differences were mostly noise, which would make the step far too short."""
    second_difference = now.curvature.sizes[0] * now.reaches[0] * now.reaches[0]
    return bool(second_difference < 2 * _NOISE_IN_TRACE * now.noise)
