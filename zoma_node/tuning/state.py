"""What `auto` remembers. Arrays are each node's own. Numbers are the same on all, as they come from pooling.

Nodes on unlike machines must take the same decisions. So the rules use only +, −, ×, ÷ and square roots.
"""

from collections.abc import Sequence
from typing import NamedTuple

from zoma_node.method.arrays import Array, HostArray

Pair = Sequence[float]  # for x and for y
STARTING, DESCENDING, PACING = range(3)


class Given(NamedTuple):
    """What the user has set, and `auto` leaves alone."""

    step_y: float | None
    smoothing: tuple[float | None, float | None]
    optimism: float | None

    def with_choices(self, steps: Pair, probes: Pair, dim_y: int, optimism: float) -> dict[str, float]:
        chosen = {"step_x": steps[0], "smoothing_x": probes[0]}
        if dim_y:
            chosen |= {"step_y": steps[1], "smoothing_y": probes[1]}
        return chosen | {"optimism": optimism if self.optimism is None else self.optimism}


class Anchor(NamedTuple):
    """Where a window began, to go back to."""

    anchor_z: Array
    anchor_c: Array  # in a descent, the gap that c makes up for
    anchor_g: Array


class Traits(NamedTuple):
    """What the first rounds found."""

    steady: int = 0  # whether a point has one value, whatever the sample
    doubted: int = 0  # whether that was once found wrong
    noise: float = 0.0  # in a value, beyond what the sample brings
    level: float = 0.0  # the size of the values
    sizes: Pair = (1.0, 1.0)  # by how much an entry may be expected to change
    extents: Pair = (1.0, 1.0)  # and by how much a whole block
    least_probes: Pair = (0.0, 0.0)  # where values come in steps
    widenings: Sequence[int] = (0, 0)  # that it took to find them
    bounded_y: int = 0


class Height(NamedTuple):
    value: float
    slope: float


class Descent(NamedTuple):
    at_anchor: Sequence[float] = (0.0, 0.0)  # a `Height`
    at_best: Sequence[float] = (0.0, 0.0)
    width: float = 0.0  # of the probes, unless the user has set it
    idle: int = 0  # windows in a row that gained nothing
    descents: int = 0


class Pacing(NamedTuple):
    last_move: Sequence[float]  # of the mean model in the window before, as a sketch
    travelled: Sequence[float]  # likewise, in all windows
    hills: Sequence[HostArray]  # the node's y before each of its latest jumps
    squares: Sequence[float] = (0.0, 0.0, 0.0)  # of the curvature in x, across and in y
    jitter: Pair = (0.0, 0.0)  # the variance of the nodes' mean estimate
    spans: Pair = (0.0, 0.0)  # over which curvature is measured
    least_slope: Pair = (0.0, 0.0)
    ratio: float = 1.0  # of a length in y to one in x
    boldness: float = 1.0  # the share of the usual step that the graph and the strategy have borne
    calm: int = 0  # rounds without a mishap
    jumps: int = 0


class Tuning(NamedTuple):
    anchor: Anchor
    result: Array  # the best point, or a running average
    direction: Array  # a descent's latest stride, or else where the node's gradient changes most
    pacing: Pacing
    probes: Pair  # the smoothing
    descent: Descent = Descent()
    traits: Traits = Traits()
    clip: Pair = (0.0, 0.0)  # how far an entry of g may stray from the anchor's, if that is bounded
    rule: int = STARTING
    began: int = -1
    due: int = -1  # the round at which the window ends
    fresh_at: int = -1  # the latest round that did not begin where the one before it ended
    windows: int = 0
    lost_before: float = 0.0  # rounds without an estimate before the window, as a mean over the nodes
