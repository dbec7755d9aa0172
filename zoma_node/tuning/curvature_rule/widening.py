"""The first windows, in which nothing moves: find probes that the objective feels.

Values that come in steps, such as a count or an episode's length, do not change under a narrow probe. A block
whose probes change nothing gets wider ones, a few times over.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.draws import shared_stream
from zoma_node.method.node_estimator import NodeEstimate
from zoma_node.method.state import State
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.common.pooled import pooled
from zoma_node.tuning.common.rooms import room
from zoma_node.tuning.curvature_rule.estimator import TunedGrace
from zoma_node.tuning.curvature_rule.state import FIRST_PROBE, Anchor
from zoma_node.tuning.curvature_rule.window import Window

SAMPLES = 6  # on which a node tries whether a move changes the value
_WIDE_PROBE = 0.5  # of an entry's size: the first widening, and the probe under noise
_WIDER = 4.0
_MOST_WIDENINGS = 4  # after which they begin again
_PATIENCE = 3  # windows, in which flat values may be the samples' doing
_FELT_SHARE = 0.2  # of the samples. A wide probe that few of them feel gives wild estimates
_TINY_MOVE = 1e5  # times √eps, of a first probe: it all but never crosses a step
_WINDOWS_TO_LENGTHEN = 8  # while nothing is felt, so that ever fewer calls go to asking
_FORMAL_WIDTH = 1e4  # times an entry's size. Bounds that wide stand for infinity, and say nothing
_SIZES_IN_WIDTH = 10


class _Answer(NamedTuple):
    lost: float
    changed: Vector  # the share of the samples whose value a move in each block has changed
    is_sloped: Vector  # whether the estimate is other than 0 there
    sizes: Vector
    extents: Vector


def most_calls(dim_y: int) -> int:
    return (3 if dim_y else 2) * SAMPLES


def review(window: Window) -> State:
    pacing = window.pacing
    lengths = pacing.lengths
    position = window.state.position
    answers = window.ask(functools.partial(_measure, window), position.z, window.g)
    found = pooled(
        window.nodes.pool, answers, greatest=("is_sloped", "sizes", "extents"), turn=pacing.windows
    )
    if not pacing.windows:  # those that the user's scales have not set
        lengths.extents = np.where(lengths.sizes, 2 * lengths.sizes * window.roots, found.extents)
        lengths.sizes = np.where(lengths.sizes, lengths.sizes, found.sizes)

    probes = pacing.probes
    is_widened = lengths.widenings % _MOST_WIDENINGS > 0
    is_felt = found.changed > np.where(is_widened, _FELT_SHARE, 0.0)
    is_numb = ~is_felt & (window.dims > 0)
    # With the widest probes still unfelt in one block, the other may lead the way.
    gives_up = lengths.widenings.max() == _MOST_WIDENINGS and found.is_sloped.any()
    if window.was_blind(found.lost) and not found.is_sloped.any():
        probes = probes / _WIDER
    elif gives_up or not is_numb.any():
        pacing.is_widening = False
        pacing.has_outliers = window.traits.noise > 0  # until a window has shown otherwise
        lengths.least_probes = probes * (is_felt & (lengths.widenings > 0))
        probes = np.maximum(
            lengths.least_probes, lengths.sizes * (_WIDE_PROBE if window.traits.noise else FIRST_PROBE)
        )
    elif window.traits.is_steady or window.traits.has_steps or pacing.windows >= _PATIENCE - 1:
        first_wide = _WIDE_PROBE * lengths.sizes * (window.roots if window.grace.parameters.is_random else 1)
        probes = np.where(is_numb, np.where(is_widened, _WIDER * probes, first_wide), probes)
        lengths.widenings = np.where(is_numb, lengths.widenings % _MOST_WIDENINGS + 1, lengths.widenings)

    pacing.anchor = Anchor(position.z, window.stepper.correction(position), window.g)
    pacing.average = position.z
    pacing.fresh_at = window.stepped
    pacing.reset_at = window.stepped
    rounds = 1 + pacing.is_widening * (pacing.windows // _WINDOWS_TO_LENGTHEN)
    return window.next_window(position, (0.0, 0.0), probes.tolist(), rounds, found.lost)


def _measure(window: Window, grace: TunedGrace, estimate: NodeEstimate, z: Array, g: Array) -> _Answer:
    """Values for several samples just beside z, since at 0 they often agree. Then with each block moved."""
    blocks = window.blocks
    pacing = window.pacing
    signs = window.unscaled(blocks.arrays.put(shared_stream(window.stepped, "tuning").signs(1, len(z))[0]))
    entry_moves = pacing.probes / window.roots
    beside = z + signs * blocks.spread((entry_moves / 3).tolist())
    keys = range(window.first_key, window.first_key + (1 if window.traits.is_steady else SAMPLES))
    values = np.array([grace.trials.value(beside, key) for key in keys])
    entry_moves *= np.where(pacing.lengths.widenings, 1.0, min(1.0, _TINY_MOVE * math.sqrt(window.eps)))
    changed = np.zeros(2)
    for block in np.flatnonzero(window.dims):
        # At a bound, the move away from it is the one that counts.
        move = signs * blocks.spread((entry_moves * np.eye(2)[block]).tolist())
        moved = grace.probing.inside(beside) - move
        moved = moved if not grace.probing.box or grace.probing.box.holds(moved) else beside + move
        changed[block] = np.mean(np.abs([grace.trials.value(moved, key) for key in keys] - values) > 0)
    sizes, extents = np.transpose(
        [
            _size_and_extent(length, int(entries), *room(constraint, int(entries)))
            for length, entries, constraint in zip(
                window.lengths(z),
                window.dims,
                (grace.oracle.constraint_x, grace.oracle.constraint_y),
                strict=True,
            )
        ]
    )
    return _Answer(estimate.failures.lost, changed, (window.lengths(g) > 0).astype(float), sizes, extents)


def _size_and_extent(length: float, entries: int, narrowest: float, diameter: float) -> tuple[float, float]:
    """The expected change of an entry and of its whole block, from the constraint or else the start."""
    size = max(1.0, length / math.sqrt(max(1, entries)))
    if diameter < _FORMAL_WIDTH * size:
        return narrowest / _SIZES_IN_WIDTH, diameter
    return size, max(size / 2, length)
