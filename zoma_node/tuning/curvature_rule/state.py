"""What the curvature rule remembers. An `Array` is each node's own. All else is the same on every node."""

from dataclasses import dataclass, field

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.tuning.common.algebra import Matrix, Vector

FIRST_PROBE = 1e-3


def _pair(value: float = 0.0) -> Vector:
    return np.full(2, value)


@dataclass
class Anchor:
    """Where a window began, to go back to."""

    z: Array
    correction: Array
    g: Array


@dataclass
class WindowEnd:
    """How things stood at a window's end, which its review goes by."""

    anchor: Anchor  # for the next window, if this one is kept
    stiffest: Array
    reviewed_at: int  # after so many of the paper's updates


@dataclass
class Lengths:
    """What the first windows have found, as pairs."""

    sizes: Vector = field(default_factory=_pair)  # by how much an entry may be expected to change
    extents: Vector = field(default_factory=_pair)  # and by how much the whole block
    least_probes: Vector = field(default_factory=_pair)  # where the values come in steps
    widenings: Vector = field(default_factory=_pair)  # of the probes, that it took to find those


@dataclass
class Learned:
    """From the windows that were kept. Moves of the mean model are sketches, with a row for each block."""

    last_move: Matrix
    travelled: Matrix  # in all windows
    squared_curvatures: Vector = field(default_factory=lambda: np.zeros(3))  # in x, across and in y
    variances: Vector = field(default_factory=_pair)  # of the nodes' mean estimate
    spans: Vector = field(default_factory=_pair)  # over which the curvature is measured
    least_slopes: Vector = field(default_factory=_pair)
    ratio: float = 1.0  # of a length in y to one in x
    boldness: float = 1.0  # the share of the usual step that the graph and the strategy have borne
    calm_rounds: int = 0  # without a mishap


@dataclass
class Pacing:
    anchor: Anchor
    average: Array  # of the models: a running one under noise, and otherwise that of the window
    stiffest: Array  # the direction in which the node's gradient changes most
    probes: Vector  # the smoothing
    learned: Learned
    lengths: Lengths = field(default_factory=Lengths)
    units: Array | None = None
    start: Array | None = None  # of a minimisation, which is its result while the average measures worse
    is_worse: bool = False
    clip: Vector = field(default_factory=_pair)  # how far an entry of g may stray from the anchor's, or 0
    is_widening: bool = True
    has_outliers: bool = False
    has_varied: bool = False  # the sample has turned out to matter
    is_settled: bool = False  # the steps change so little that a review may be late
    unreviewed: WindowEnd | None = None  # while the measurements for a late review are being pooled
    # Those of the latest window's end, with a row for each node in this process.
    measurements: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    first: int = 0  # this and the next five count the paper's updates
    began: int = -1  # the window's steps
    last_delay: int = 0  # of the last review. The window itself began so much earlier than its steps
    due: int = -1
    fresh_at: int = -1  # the latest update that did not begin where the one before it ended
    reset_at: int = -1  # the latest that had no use for earlier estimates, as after an undone window
    windows: int = 0
    lost_before: float = 0.0  # rounds without an estimate before the window, as a mean over the nodes
