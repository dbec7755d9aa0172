"""The trace rule's state. Only the arrays with a row for each local node differ from node to node."""

import math
from dataclasses import dataclass, field

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.tuning.common.algebra import Matrix, Vector

MOST_CANCELLING = 3.0
"""A mean of few terms may be near 0 by chance, so it is trusted only to this far below their size."""


def _pair() -> Vector:
    return np.zeros(2)


@dataclass
class Curvature:
    """Means over samples, and over directions u whose entries have variance 1.

    The mean of uᵀ∇²Q u is the trace T of the Hessian (Hutchinson, 1989).
    """

    traces: Vector = field(default_factory=_pair)  # T
    squared_traces: Vector = field(default_factory=_pair)  # the mean square of T's terms
    squared_coupling: float = 0.0  # of the mixed derivative
    trials: float = 0.0  # behind these means. Older ones count for less

    def blended(self, new: "Curvature", kept: float) -> "Curvature":
        trials = kept * self.trials + new.trials
        share = new.trials / trials
        return Curvature(
            self.traces + share * (new.traces - self.traces),
            self.squared_traces + share * (new.squared_traces - self.squared_traces),
            self.squared_coupling + share * (new.squared_coupling - self.squared_coupling),
            trials,
        )

    @property
    def scatter(self) -> Vector:
        """Of T's terms. It is at least √2 times the Hessian's greatest eigenvalue."""
        return np.sqrt(np.maximum(0.0, self.squared_traces - np.square(self.traces)))

    @property
    def greatest_eigenvalues(self) -> Vector:
        """A guess. Where the objective is convex, none is above T either."""
        from_scatter = self.scatter / math.sqrt(2)
        return np.abs(self.traces).clip(from_scatter / MOST_CANCELLING, from_scatter)

    @property
    def sizes(self) -> Vector:
        """A bound on T that few trials can tell. The terms of a network scatter by more than their mean."""
        return np.sqrt(self.squared_traces + self.squared_coupling)

    @property
    def likely_traces(self) -> Vector:
        """T with one standard error more. Terms of both signs largely cancel, as an adapter's do."""
        return self.traces + self.scatter / math.sqrt(self.trials)


@dataclass
class Gains:
    """What the watched samples have shown. They are the same few for the whole run."""

    # Their values, with a row for each local node. More samples join as the windows grow.
    values: Matrix  # at the window's start
    first_values: Matrix  # at the run's start
    first_level: float = 0.0  # the size of the values there
    rise: float = 0.0  # of their mean since then
    rise_error: float = 0.0  # its standard error
    late_gain: float = 0.0  # the sum of the windows' gains, each weighted by how late in the run it came
    signal_share: float = 0.0  # ρ
    signal_weight: float = 0.0  # of the estimates behind it

    @property
    def watched(self) -> int:
        return int(self.values.shape[1])


@dataclass
class Modes:
    """Over how many modes the coupling of a game's players is taken to be spread."""

    count: float = 0.3  # below 1, since the first few trials may well miss most of a single mode
    ceiling: float = math.inf  # below a count that has made the slopes grow
    calmest_slopes: Vector = field(default_factory=_pair)  # the least S since then


@dataclass
class TraceTuning:
    earlier_y: Array  # at the window's start
    probes: Vector  # the smoothing
    gains: Gains
    # S = E‖∇Q‖², from the rounds' own differences. Each has a row for each local node.
    recent_slopes: Matrix  # a running mean, as a pair
    typical_slopes: Vector  # what that was for x at the window's start
    summed_slopes: Vector  # x's, as tempered, over the window's rounds
    slope_rounds: Vector  # that the running mean rests on
    pooled_slopes: Vector = field(default_factory=_pair)  # the mean over all nodes, at the window's start

    reaches: Vector = field(default_factory=_pair)  # by how much an entry is moved to measure T
    curvature: Curvature = field(default_factory=Curvature)
    value_noise: float = 0.0  # measured: rounding inside the objective counts too
    share: float = 0.0  # x's step, in units of n/T
    tempering: float = 0.0
    optimism: float = 0.0
    carried: Vector = field(default_factory=_pair)  # the weight of the last window's last estimate
    modes: Modes = field(default_factory=Modes)
    rounds: int = 0  # since the rule began
    began: int = -1
    due: int = -1

    @property
    def is_afresh(self) -> bool:
        """Whether no curvature is known: at the start, or after trials that noise has drowned."""
        return not self.curvature.trials
