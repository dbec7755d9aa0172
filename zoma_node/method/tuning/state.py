"""What `auto` remembers. Numbers are the same on every node, and arrays are each node's own.

Nodes on unlike machines must take the same decisions. So the rules use only +, −, ×, ÷ and square roots.
"""

from typing import NamedTuple

from zoma_node.method.draws import Array

Pair = list[float]  # for x and for y
STARTING, DESCENDING, PACING = range(3)


class Given(NamedTuple):
    """What the user has set, and `auto` leaves alone."""

    step_y: float | None
    smoothing: tuple[float | None, float | None]
    optimism: float | None


class Anchor(NamedTuple):
    """Where a window began, to go back to."""

    anchor_z: Array
    anchor_c: Array
    anchor_g: Array


class Descent(NamedTuple):
    best_z: Array
    best_value: float = 0.0
    best_slope: float = 0.0
    value: float = 0.0  # at the anchor
    slope: float = 0.0
    reach: float = 0.0  # of a round's move
    idle: int = 0  # windows in a row that gained nothing
    restarts: int = 0


class Pacing(NamedTuple):
    stiffest: Array  # the direction in which the node's gradient changes most
    squares: list[float]  # of the curvature in x, across and in y
    last_move: list[float]  # of the mean model in the window before, folded
    travelled: list[float]  # likewise, in all windows
    damping: Pair
    last_pace: float = 0.0
    ratio: float = 1.0  # of a length in y to one in x


class Tuning(NamedTuple):
    anchor: Anchor
    descent: Descent
    pacing: Pacing
    probes: Pair  # the smoothing
    sizes: Pair  # a length by which an entry may be expected to change
    clip: Pair  # how far an entry of g may stray from the anchor's
    least_probe: float = 0.0  # as a share of `sizes`, where values come in steps
    rule: int = STARTING
    began: int = -1
    due: int = -1  # the round at which the window ends
    fresh_at: int = -1  # the latest round that began from an undone window
    windows: int = 0
    steady: int = 0  # whether a point has one value, whatever the sample
    noise: float = 0.0  # in a value, beyond what the sample brings
    level: float = 0.0  # the size of the values
    lost_before: float = 0.0  # the mean of the nodes' rounds without an estimate


class Best(NamedTuple):
    z: Array
    value: float
    slope: float
