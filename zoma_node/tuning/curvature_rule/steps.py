"""The steps and the probes that follow from a window's measurements.

A step is as long as the measured curvature allows. With noise, it also shrinks as the distance travelled over
the noise so far, after DoG (Ivgi, Hinder and Carmon, 2023).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zoma_node.tuning.common.algebra import Vector, fourth_root
from zoma_node.tuning.curvature_rule.measuring import Measurement, block_lengths
from zoma_node.tuning.curvature_rule.state import Learned
from zoma_node.tuning.curvature_rule.window import Window

# The step times the curvature. The optimistic gradient method is stable below 0.5, and plain descent below 2
# on one node. Noise and the graph call for a margin.
_STEADY_GAME_AIM = 0.42
_STEADY_DESCENT_AIM = 0.9
_NOISY_GAME_AIM = 0.3
_NOISY_DESCENT_AIM = 0.5
# The share of the distance travelled that all the noise may add up to. In a game, swings bias the average.
_DESCENT_NOISE_SHARE = 0.4
_GAME_NOISE_SHARE = 0.23

SHORTER = 0.5  # the most that a step shrinks by, unless its window did harm
_FIRST_MOVE = 0.2  # of the block's extent, in one round
_LONGEST_MOVE = 1e3  # of it, along a node's own gradient. Beyond that, rounding would swamp the model

_PROBES_IN_MOVE = 10
_NOISE_ROOTS = 5.0  # a probe over which the curvature changes the value by 25 times its noise
_NARROWER = 4.0  # the most that a probe shrinks by in a window
_WIDER = 2.0
_LEAST_ROUNDINGS = 1000  # of the model's length, for a probe


class Curvatures(NamedTuple):
    """The parts of them that bear on the step."""

    in_x: float
    across: float
    in_y: float

    @classmethod
    def of(cls, window: Window, learned: Learned) -> "Curvatures":
        blocks = window.blocks
        dims = (blocks.dim_x, max(blocks.dim_x, blocks.dim_y), blocks.dim_y)
        factors = [window.grace.curvature_factor(size, window.nodes.pool.nodes) for size in dims]
        return cls(*(np.sqrt(learned.squared_curvatures) * factors).tolist())

    def strain(self, steps: Vector) -> float:
        """A bound on the norm of the steps times the Hessian."""
        return float(max(steps * (self.in_x, self.in_y)) + self.across * math.sqrt(steps[0] * steps[1]))


def aim(window: Window) -> float:
    """The strain that the steps are chosen for."""
    usual = _STEADY_GAME_AIM if window.blocks.dim_y else _STEADY_DESCENT_AIM
    if not window.traits.is_steady:
        usual = _NOISY_GAME_AIM if window.blocks.dim_y else _NOISY_DESCENT_AIM
    return usual * window.pacing.learned.boldness * window.stepper.stability


def reach(window: Window, learned: Learned) -> Vector:
    """How far each block may have to go."""
    return np.maximum(window.pacing.lengths.extents, block_lengths(learned.travelled))


def next_steps(window: Window, learned: Learned, found: Measurement, growth: float) -> Vector:
    """With r the ratio of lengths, η_x(L_x + r·L_across) and η_y(L_y + L_across/r) stay below the aim."""
    limits = _limits(window, learned, found, growth)
    in_x, across, in_y = Curvatures.of(window, learned)
    ratio = learned.ratio
    if across:  # beyond these two ratios, one block would lose much for the other to gain little
        ratio = float(np.clip(ratio, *sorted([over(in_x, across), over(across, in_y)])))
    step_x = min(limits[0], over(aim(window), in_x + across * ratio))
    if not window.traits.is_steady:  # what noise keeps x from using of the coupling's allowance goes to y
        ratio = max(ratio, float(over(over(aim(window), step_x) - in_x, across)))
    step_y = min(limits[1], over(aim(window), in_y + over(across, ratio))) if window.blocks.dim_y else 0.0
    if window.given.step_y is not None:
        step_y = window.given.step_y
    steps: Vector = np.nan_to_num(np.array([step_x, step_y]), posinf=0.0)
    return steps


def _limits(window: Window, learned: Learned, found: Measurement, growth: float) -> Vector:
    """On the steps, apart from the curvature."""
    old = window.steps
    distances = reach(window, learned)
    # A round should cover half of the distance at most.
    growth_within_reach = np.maximum(SHORTER, over(distances * window.rounds / 2, found.own_moves))
    by_growth = np.where(
        old, old * np.minimum(growth, np.where(found.own_moves, growth_within_reach, 1.0)), np.inf
    )
    limits: Vector = np.minimum(
        by_growth, over(distances * np.where(old, _LONGEST_MOVE, _FIRST_MOVE), found.g_lengths)
    )
    if window.traits.is_steady:
        return limits
    share = _GAME_NOISE_SHARE if window.blocks.dim_y else _DESCENT_NOISE_SHARE
    noise_so_far = np.sqrt(learned.variances * (window.stepped - window.pacing.first))
    return np.minimum(limits, over(share * distances, noise_so_far))


def next_probes(window: Window, learned: Learned, found: Measurement) -> Vector:
    """A tenth of an entry's move in the window, unless noise, rounding or steps in the values need more."""
    lengths = window.pacing.lengths
    old = window.pacing.probes
    entry_moves = np.minimum(found.own_moves / window.roots, lengths.sizes)
    wanted = np.where(window.steps, entry_moves / _PROBES_IN_MOVE, old).clip(old / _NARROWER, old * _WIDER)

    in_x, across, in_y = Curvatures.of(window, learned)
    curvatures = np.array([in_x, in_y]) + across
    noise = max(window.traits.noise, window.eps * found.level)
    above_noise = np.minimum(lengths.sizes / 2, _NOISE_ROOTS * np.sqrt(over(noise, curvatures)))
    above_noise *= (curvatures > 0) | (window.traits.noise > 0)

    # eps^(3/8) is near the cube root that is best for a central difference, and needs only square roots.
    eighth_root = math.sqrt(fourth_root(window.eps))
    entry_sizes = np.minimum(lengths.sizes, np.maximum(1.0, found.z_lengths / window.roots))
    best_for_rounding = eighth_root * eighth_root * eighth_root * entry_sizes
    resolved = np.maximum(best_for_rounding, _LEAST_ROUNDINGS * window.eps * found.z_lengths)
    probes: Vector = np.max([wanted, above_noise, resolved, lengths.least_probes], axis=0)
    return probes


def over(top: ArrayLike, bottom: ArrayLike) -> Vector:
    """The quotient, which is infinite where `bottom` is 0."""
    quotient: Vector = np.where(bottom, np.divide(top, np.where(bottom, bottom, 1.0)), np.inf)
    return quotient
