"""What a node measures at the end of a window.

The watched samples are the same in every window, so a change in their values is due to the model alone.
A trial adds two values along a fresh direction to one of them, for a second difference. Some trials add a
value very near the centre. Its distance from the parabola through the other three is the noise of a value,
whatever its cause: rounding of the value, arithmetic in 16 or 8 bits, or chance.
"""

import math
from typing import NamedTuple

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.directions import Probe
from zoma_node.method.grace import Grace
from zoma_node.method.value_rounding import rounding_of
from zoma_node.tuning.common.algebra import Vector

MOST_WATCHED = 32  # samples of one node
_WATCHED_KEY = 0  # of their draw
_LONGEST_ENTRY = 3.0  # of a random direction, in typical entries
_NEAR = 1 / 32  # of the reach: far enough to change every rounding, and too near for a kink to count much


class Plan(NamedTuple):
    """The counts are those of one node."""

    key: int  # of the directions
    reaches: Vector  # by how much each entry of x, and of y, is moved
    watched: int
    watched_before: int  # at the window's start. They are no more than `watched`
    trials: int  # no more than `watched` either
    noise_trials: int
    checks_repeat: bool  # whether one point and sample always give one value

    def most_calls(self, is_game: bool) -> int:
        calls = self.watched + 2 * self.trials + self.noise_trials + self.checks_repeat
        return calls + 3 * self.trials + self.watched_before if is_game else calls


class Sums(NamedTuple):
    """One node's, or the mean of all nodes'. What has failed is left out."""

    traces: Vector
    squared_traces: Vector
    squared_coupling: float
    trials: float
    noise_variance: float
    noise_trials: float
    rounding_variance: float  # of one value, from its last digits
    repeat_variance: float
    level: float  # the size of the values

    @property
    def noise(self) -> float:
        measured = self.noise_variance / self.noise_trials if self.noise_trials else 0.0
        return math.sqrt(max(measured, self.rounding_variance, self.repeat_variance))


class Taken(NamedTuple):
    """By one node. A value that has failed is NaN."""

    sums: Sums
    watched: Vector
    at_earlier_y: Vector  # of the samples that the window began with


class _Trial(NamedTuple):
    traces: Vector
    coupling: float
    residuals: list[float]  # one, or none


class Measurement:
    def __init__(self, grace: Grace, z: Array, plan: Plan) -> None:
        self._grace = grace
        self._plan = plan
        self._directions = grace.differences.directions
        self._stream = self._directions.stream(grace.node, ~plan.key)
        self._samples = grace.trials.samples(_WATCHED_KEY, MOST_WATCHED)
        # A bound that cut a trial short would look like curvature.
        self._centre = grace.probing.inset(z, (_LONGEST_ENTRY * plan.reaches).tolist())
        self._codes = self._draw()
        self._values: list[float] = []  # all so far

    def take(self, earlier_y: Array) -> Taken:
        plan = self._plan
        watched = np.array([self._value(index) for index in range(plan.watched)])
        working = np.flatnonzero(np.isfinite(watched)).tolist()
        # The trials take the samples in turn, from window to window.
        indices = [working[(plan.key + trial) % len(working)] for trial in range(plan.trials) if working]
        trials = [
            self._trial(index, watched[index], measures_noise=trial < plan.noise_trials)
            for trial, index in enumerate(indices)
        ]
        worked = [trial for trial in trials if np.isfinite(np.hstack(trial)).all()]
        traces = np.array([trial.traces for trial in worked]).reshape(-1, 2)
        residuals = np.array([residual for trial in worked for residual in trial.residuals])
        level = float(np.abs(watched[working]).mean()) if working else 0.0
        rounding = level * rounding_of(np.array(self._values), self._grace.oracle.arrays.eps)
        repeated = self._value(working[0]) - watched[working[0]] if plan.checks_repeat and working else 0.0
        sums = Sums(
            traces=traces.sum(0),
            squared_traces=np.square(traces).sum(0),
            squared_coupling=float(np.square([trial.coupling for trial in worked]).sum()),
            trials=len(worked),
            noise_variance=float(np.square(residuals).sum()) / 2,  # a residual has the noise of two values
            noise_trials=len(residuals),
            rounding_variance=rounding * rounding,
            repeat_variance=float(np.nan_to_num(repeated * repeated / 2)),
            level=level,
        )
        self._grace.trials.note_noise(math.sqrt(sums.repeat_variance))
        return Taken(sums, watched, self._watched_at(earlier_y, watched))

    def _trial(self, index: int, here: float, measures_noise: bool) -> _Trial:
        self._codes = self._draw()
        reaches = self._plan.reaches
        in_x, in_y = reaches.tolist()
        ahead = np.array([self._value(index, in_x, 0), here])
        behind = np.array([self._value(index, -in_x, 0), here])
        coupling = 0.0
        if self._grace.oracle.dim_y:
            ahead[1] = self._value(index, 0, in_y)
            behind[1] = self._value(index, 0, -in_y)
            coupling = (self._value(index, in_x, in_y) - ahead.sum() + here) / (in_x * in_y)
        bends = ahead + behind - 2 * here
        residuals = []
        if measures_noise:
            on_parabola = here + _NEAR * (ahead[0] - behind[0]) / 2 + _NEAR * _NEAR * bends[0] / 2
            residuals.append(self._value(index, _NEAR * in_x, 0) - on_parabola)
        return _Trial(bends / reaches / reaches, coupling, residuals)

    def _watched_at(self, earlier_y: Array, watched: Vector) -> Vector:
        """y is put back for a moment, since its gain would hide that of x."""
        count = self._plan.watched_before
        dim_x = self._grace.oracle.dim_x
        if not self._grace.oracle.dim_y:
            return watched[:count]
        y = self._centre[dim_x:] * 1
        try:
            self._centre[dim_x:] = earlier_y
            return np.array([self._value(index) for index in range(count)])
        finally:
            self._centre[dim_x:] = y

    def _draw(self) -> Array:
        # Entries of one size would hide how the curvature is spread over them, so two such are added.
        return self._directions.draw(self._stream, 2 if self._directions.kind.has_equal_entries else 1)

    def _value(self, index: int, in_x: float = 0.0, in_y: float = 0.0) -> float:
        """Q on that watched sample, with each entry moved so far along the latest direction."""
        grace = self._grace
        moves = [move / math.sqrt(len(self._codes)) for move in (in_x, in_y)[: len(self._directions.blocks)]]
        probe = Probe(self._centre, self._directions, self._codes, moves, grace.probing.box)
        sample = self._samples[index : index + 1]
        self._values.append(grace.trials.try_value(lambda: grace.oracle.probed(probe, sample)))
        return self._values[-1]
