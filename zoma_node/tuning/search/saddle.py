"""Newton's method for a saddle point, damped as in Levenberg's and Marquardt's.

A round solves the game of a quadratic model (see `model_game.py`), and measures the gradient at its solution.
The step is kept if the model has foreseen that gradient well enough, and the damping λ falls. Otherwise λ
rises. For a game that is convex and concave, this is the inexact proximal point method, with about the test
of Solodov and Svaiter (1999).

The model learns from each step, by the symmetric rank-one update. Where that is unsafe, Powell's symmetric
update takes its place (Nocedal and Wright, 2006, chapter 6). Now and then the Hessian is measured outright.

A point's residual is its Frank-Wolfe gap: what the two players could gain to first order, each by itself.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from zoma_node.tuning.common.algebra import Matrix, Vector, dot, fourth_root, largest, norm, times
from zoma_node.tuning.search import slopes, stationary
from zoma_node.tuning.search.hessian import hessian, hessian_values
from zoma_node.tuning.search.model_game import ModelGame, signs
from zoma_node.tuning.search.scales import Scales
from zoma_node.tuning.search.slopes import Slopes
from zoma_node.tuning.search.stationary import PROBE_SHARE, Kind, Measured
from zoma_node.tuning.search.task import Task

MOST_UNKNOWNS = 100  # in x and y together. Solving the model takes time as their cube

_FIRST_STEP = 0.3  # in scales, if there were no curvature
_LONGEST_STEP = 2.0  # in scales, unless a constraint limits the step
_MOST_SCALES_IN_BOUNDS = 11.0  # in the width of such a constraint
_MOST_DOUBLINGS = 64  # of λ, to shorten a step to that
_LEAST_DAMPING = 1e-9  # of the model's size
# The error of the foreseen gradient is measured as a share of its foreseen change.
_WELL_FORESEEN = 0.1
_FORESEEN = 0.7  # the proximal point method converges for any limit below 1
_DAMPING_BY_ERROR = ((_WELL_FORESEEN, 0.1), (0.35, 0.25), (_FORESEEN, 0.7))  # λ's factor below each error
_DAMPING_AFTER_FAILURE = 3.0
_SAFE_COSINE = 0.3  # between a step and the error, for the rank-one update

_FIRST_HESSIAN = 0.25  # steps for each unknown, before the Hessian is first measured. That costs d/2 steps
_SETTLED = 1e-3  # of the length of a probe: after steps that short, the point is tested
_FEWEST_STEPS = 3  # between two Hessians
_PATIENCE = 20  # steps, besides d, in which the residual must halve
_USEFUL_SHARE = 0.1  # of the first residual

Ending = Literal[Kind, "stalled"]


@dataclass
class SaddleNewton:
    start: Vector
    here: Measured | None = None
    least: Measured | None = None  # in its residual
    hessian: Matrix | None = None
    damping: float = 0.0  # λ, as a change of J over one scale
    is_near: bool = False  # whether the steps are so short that they need central differences
    needs_hessian: bool = False
    hessians: int = 0
    steps_since_hessian: int = 0
    first_residual: float = math.inf
    residual_to_halve: float = math.inf
    idle_steps: int = 0
    ending: Ending | None = None

    @property
    def has_been_useless(self) -> bool:
        """Whether it has stalled with hardly any gain, as it does among kinks."""
        has_gained = self.least and self.least.residual < _USEFUL_SHARE * self.first_residual
        return self.ending == "stalled" and not has_gained

    def most_values(self) -> int:
        size = len(self.start)
        if self.needs_hessian:
            return hessian_values(size, sides=1)
        return 1 + size * (2 if self.is_near or not self.here else 1)

    def advance(self, task: Task, scales: Scales) -> None:
        if not self.here:
            self._begin(task, scales)
        elif self.needs_hessian:
            self._measure_hessian(task, scales, self.here)
        else:
            self._step(task, scales, self.here)

    def _begin(self, task: Task, scales: Scales) -> None:
        value = task.value(self.start)
        if value == math.inf:
            self.ending = "stalled"
            return
        probes = _long_probes(task, scales.at(self.start, task.region))
        found = slopes.central(task, self.start, value, probes, task.region.eps * abs(value))
        scales.raise_unfelt(found.curvature == 0, task.region)
        self.here = self.least = _measured(task, scales, self.start, value, found)
        self.first_residual = self.here.residual
        self.hessian = np.diag(found.curvature)
        self.damping = self.here.residual / _FIRST_STEP / math.sqrt(len(self.start))
        self.needs_hessian = not self.here.residual

    def _step(self, task: Task, scales: Scales, here: Measured) -> None:
        assert self.least
        units = scales.at(here.point, task.region)
        point = self._damped_solution(task, here, units)
        step = (point - here.point) / units
        there = self._measure(task, scales, point)
        was_near = self.is_near
        self.is_near = largest(step) < fourth_root(task.region.eps)
        if there and self.is_near and there.slopes.is_central and not here.slopes.is_central:
            self.here = there  # so short a step would only teach the forward differences' error
            return
        error = math.inf
        if there and step.any():
            error = self._learn(task, units, step, there.slopes.gradient - here.slopes.gradient)
            if there.residual < self.least.residual:
                self.least = there
        if there and (error < _FORESEEN or there is self.least):
            self.here = there
            self.damping *= next((factor for limit, factor in _DAMPING_BY_ERROR if error < limit), 1.0)
        else:
            self.damping *= _DAMPING_AFTER_FAILURE

        size = len(point)
        is_settled = was_near and largest(step) < _SETTLED * fourth_root(task.region.eps)
        # A measured Hessian serves for as long as it foresees the gradients well.
        if is_settled or error >= _WELL_FORESEEN or not self.hessians:
            self.steps_since_hessian += 1
        steps_due = size if self.hessians else _FIRST_HESSIAN * size
        self.needs_hessian = self.steps_since_hessian >= max(_FEWEST_STEPS, 0 if is_settled else steps_due)
        self._note_progress(self.least.residual)

    def _damped_solution(self, task: Task, here: Measured, units: Vector) -> Vector:
        """The model's saddle point. λ is raised until that is within reach."""
        model = self._model(task, here, units)
        self.damping = max(self.damping, _LEAST_DAMPING * model.size)
        is_unbounded = task.region.widths > _MOST_SCALES_IN_BOUNDS * units
        for _ in range(_MOST_DOUBLINGS):
            point = model.saddle_point(self.damping)
            if largest(is_unbounded * (point - here.point) / units) <= _LONGEST_STEP:
                return point
            self.damping *= 2
        return here.point

    def _model(self, task: Task, at: Measured, units: Vector) -> ModelGame:
        assert self.hessian is not None
        return ModelGame.at(task.region, at.point, units, at.slopes.gradient, self.hessian, task.dim_x)

    def _measure(self, task: Task, scales: Scales, point: Vector) -> Measured | None:
        """None if the objective fails there."""
        assert self.hessian is not None
        value = task.value(point)
        if value == math.inf:
            return None
        probes = PROBE_SHARE * _long_probes(task, scales.at(point, task.region))
        if self.is_near:
            found: Slopes | None = slopes.central(task, point, value, probes, task.region.eps * abs(value))
        else:
            found = slopes.forward(task, point, value, probes, self.hessian.diagonal())
        return _measured(task, scales, point, value, found) if found and not found.has_failed else None

    def _learn(self, task: Task, units: Vector, step: Vector, change: Vector) -> float:
        """Update the Hessian by the gradient's `change` over a scaled step, and return the model's error."""
        assert self.hessian is not None
        foreseen = units * times(self.hessian, units * step)
        error = units * change - foreseen
        if largest(step) > math.sqrt(task.region.eps):  # over a shorter step, rounding makes the error
            self.hessian = self.hessian + _secant_update(step, error) / units / units[:, None]
        damped = norm(signs(len(step), task.dim_x) * foreseen + self.damping * step)
        return norm(error) / damped if damped else math.inf

    def _note_progress(self, residual: float) -> None:
        self.idle_steps += 1
        if residual < self.residual_to_halve / 2:
            self.residual_to_halve = residual
            self.idle_steps = 0
        if self._is_out_of_patience:
            self.needs_hessian = True  # for a last test

    @property
    def _is_out_of_patience(self) -> bool:
        return self.idle_steps > _PATIENCE + len(self.start)

    def _measure_hessian(self, task: Task, scales: Scales, here: Measured) -> None:
        units = scales.at(here.point, task.region)
        probes = _long_probes(task, units)
        measured = hessian(task, here.point, probes, np.ones(len(units), bool), sides=1)
        self.needs_hessian = False
        self.hessians += 1
        self.steps_since_hessian = 0
        if self._is_out_of_patience:
            self.ending = "stalled"
        if measured is None:
            return
        self.hessian = measured
        if stationary.is_stationary(task, here, self._model(task, here, units), measured):
            self.ending = stationary.kind_of_point(task, here, units, measured)
            if self.ending == "saddle point":
                self.least = here


def _long_probes(task: Task, units: Vector) -> Vector:
    return fourth_root(task.region.eps) * units


def _measured(task: Task, scales: Scales, point: Vector, value: float, found: Slopes) -> Measured:
    field = signs(len(point), task.dim_x) * found.gradient
    return Measured(point, value, found, task.region.gap(point, field, scales.at(point, task.region)))


def _secant_update(step: Vector, error: Vector) -> Matrix:
    """A symmetric matrix that takes the step to the error."""
    along = dot(error, step)
    if abs(along) > _SAFE_COSINE * norm(error) * norm(step):
        return error[:, None] * error / along
    dual = step / dot(step, step)
    return error[:, None] * dual + dual[:, None] * error - along * dual[:, None] * dual
