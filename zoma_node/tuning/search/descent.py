"""A descent to a local minimum, by limited-memory BFGS on finite differences.

It follows Berahas, Byrd and Nocedal (2019). A round estimates the gradient, and searches along the
quasi-Newton direction. The model of the curvature begins as the measured diagonal, which makes the method
independent of the entries' units. A first trial goes no further than a trust radius, in scaled units.

When a line search gains nothing, the descent tries these remedies in turn, and ends after the last:

1. central differences in place of forward ones,
2. measuring the error of the values, and new probes if that is not what was assumed,
3. shorter trials, while those could still gain more than that error,
4. forgetting the curvature, apart from the diagonal.
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node.tuning.common.algebra import Mask, Vector, dot, largest
from zoma_node.tuning.search import line_search, rounding, slopes
from zoma_node.tuning.search.line_search import Trial
from zoma_node.tuning.search.memory import Memory
from zoma_node.tuning.search.region import Face
from zoma_node.tuning.search.rounding import Precision
from zoma_node.tuning.search.scales import Scales
from zoma_node.tuning.search.slopes import Slopes
from zoma_node.tuning.search.task import Task

_FIRST_RADIUS = 0.2  # a longer first move often lands on a plateau, as where an exponential has died out
_RADIUS_GROWTH = 2.0  # times the last move
_RADIUS_AFTER_FAILURE = 0.1  # of the shortest trial
_FELT_GAIN = 10.0  # errors of a value. A smaller gain is no progress
_FORWARD_GAIN = 1e4  # errors of a value. Below such gains, forward differences mislead
_NEGLIGIBLE_MOVE = 1e-9  # in units of the resolution
_NEW_ERROR = 10.0  # the ratio between the assumed error and a measured one, that calls for new probes
_GRADIENTS_BEFORE_ERROR = 8  # it is then measured in any case. A very small budget is spared that
_WIDER_SPACING = 10.0  # after a line on which the values were equal
_WIDEST_SPACING = 100.0
_LEAST_FORWARD_RUN = 10  # gradients between two central ones, or d if that is more


@dataclass
class Descent:
    point: Vector
    value: float
    memory: Memory
    slopes: Slopes | None = None
    sloped_at: Vector | None = None  # the point that `slopes` belong to
    radius: float = _FIRST_RADIUS
    forward_run: int = 0  # the gradients that forward differences may still give
    needs_slopes: bool = True
    error: float = 0.0  # of a value, if it has been measured
    error_measured_at: float = math.inf  # the value then
    error_spacing: float = 0.0  # in probes, for a measurement that is due
    gradients: int = 0
    has_ended: bool = False

    @classmethod
    def starting(cls, point: Vector, value: float) -> "Descent":
        return cls(point, value, Memory.empty(len(point)))

    def most_values(self) -> int:
        if self.error_spacing:
            return rounding.LINE_VALUES
        if not self.slopes:
            return 2 * len(self.point)
        probes_an_entry = 1 if self.forward_run else 2
        return self.needs_slopes * probes_an_entry * len(self.point) + line_search.MOST_TRIALS

    def advance(self, task: Task, scales: Scales) -> None:
        if self.error_spacing:
            self._measure_error(task)
            return
        # A first round ends with the gradient, so that the record of the start has both of its figures.
        is_first = self.slopes is None
        if self.needs_slopes:
            self._measure_slopes(task, scales)
        if not (self.needs_slopes or is_first):
            self._search(task, scales)

    def resume(self, memory: Memory) -> None:
        """Go on after its end, with a better model of the curvature."""
        self.memory = memory
        self.radius = _FIRST_RADIUS
        self.has_ended = False

    def precision(self, task: Task) -> Precision:
        sensitivity = float(np.abs(self.slopes.gradient * self.point).sum()) if self.slopes else 0.0
        # Most errors are a share of the value, and fall with it.
        has_fallen = abs(self.value) < abs(self.error_measured_at)
        error = self.error * abs(self.value / self.error_measured_at) if has_fallen else self.error
        return Precision.of(self.value, sensitivity, error, task.region.eps)

    def face(self, task: Task, level: Mask | None = None) -> Face:
        """That of the constraints, without the entries that a wall holds or that the objective ignores."""
        assert self.slopes
        face = task.region.face(self.point, self.slopes.gradient, level)
        if face.normals:  # holding further entries would tilt those
            return face
        return face._replace(free=face.free & ~self.slopes.walled & ~self.slopes.flat)

    def _measure_slopes(self, task: Task, scales: Scales) -> None:
        earlier = self.slopes
        precision = self.precision(task)
        curvature = earlier.curvature if earlier else np.zeros(len(self.point))
        probes = precision.probes(scales.at(self.point, task.region), curvature)
        if earlier and self.forward_run:
            found = slopes.forward(task, self.point, self.value, probes, curvature)
            self.forward_run = self.forward_run - 1 if found else 0
            if not found:
                return
        else:
            found = slopes.central(task, self.point, self.value, probes, precision.error)
            scales.lower_by_curvature(found, self.value)
            was_raised = scales.raise_unfelt(found.curvature == 0, task.region)
            # Only central differences tell whether an entry is still flat, or still at a wall.
            is_regular = not (was_raised or found.flat.any() or found.walled.any())
            self.forward_run = max(_LEAST_FORWARD_RUN, len(self.point)) if is_regular else 0
            if was_raised and found.flat.all():
                return
        self.slopes = found
        if earlier and self.sloped_at is not None:
            move = self.point - self.sloped_at
            self.memory.add(move, found.gradient - earlier.gradient + self.face(task).curvature * move)
        self.sloped_at = self.point
        self.needs_slopes = False
        self.gradients += 1
        if self.gradients == _GRADIENTS_BEFORE_ERROR and self.error_measured_at == math.inf:
            self.error_spacing = 1.0

    def _search(self, task: Task, scales: Scales) -> None:
        assert self.slopes
        gradient = self.slopes.gradient
        units = scales.at(self.point, task.region)
        direction = self._direction(task, units)
        reach = largest(direction / units)
        if not 0 < reach < np.inf:
            self._after_failure(could_gain_nearer=False)
            return
        start = Trial(0.0, self.value, self.point)
        best, shortest = line_search.line_search(
            task, start, gradient, direction, min(1.0, self.radius / reach)
        )

        error = self.precision(task).error
        resolution = scales.resolution(self.point, task.region)
        gain = self.value - best.value
        move = best.point - self.point
        if gain > _FELT_GAIN * error and largest(move / resolution) > _NEGLIGIBLE_MOVE:
            self.point = best.point
            self.value = best.value
            self.radius = max(_RADIUS_GROWTH * largest(move / units), self.radius / _RADIUS_GROWTH)
            self.needs_slopes = True
            if gain < _FORWARD_GAIN * error:
                self.forward_run = 0
            return
        nearer = _RADIUS_AFTER_FAILURE * shortest * direction
        could_gain_nearer = (
            not best.length
            and -dot(gradient, nearer) > _FELT_GAIN * error
            and largest(nearer / resolution) > _NEGLIGIBLE_MOVE
        )
        if could_gain_nearer:
            self.radius = largest(nearer / units)
        self._after_failure(could_gain_nearer)

    def _direction(self, task: Task, units: Vector) -> Vector:
        assert self.slopes
        face = self.face(task)
        # Where the curvature is slight, an entry by itself would move by one scale.
        least_curvature = np.abs(face.tangent(self.slopes.gradient)) / units
        diagonal = task.region.evened(
            np.maximum(np.abs(self.slopes.curvature + face.curvature), least_curvature)
        )
        inverse_diagonal = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        return self.memory.direction(self.slopes.gradient, face, inverse_diagonal)

    def _after_failure(self, could_gain_nearer: bool) -> None:
        assert self.slopes
        if not self.slopes.is_central:
            self.forward_run = 0
            self.needs_slopes = True
        elif self.value != self.error_measured_at:
            self.error_spacing = 1.0
        elif could_gain_nearer:
            pass
        elif not self.memory.is_empty:
            self.memory = Memory.empty(len(self.point))
            self.radius = _FIRST_RADIUS
        else:
            self.has_ended = True

    def _measure_error(self, task: Task) -> None:
        assert self.slopes
        assumed = self.precision(task).error
        # An entry that is rounded would make its steps look like an error of the values.
        is_moved = ~self.slopes.flat if self.error_spacing == 1 and not self.slopes.flat.all() else True
        error = rounding.measured_error(task, self.point, self.error_spacing * self.slopes.probes * is_moved)
        if error is None and self.error_spacing < _WIDEST_SPACING:
            self.error_spacing *= _WIDER_SPACING
            return
        self.error_spacing = 0.0
        self.error_measured_at = self.value
        self.error = error or 0.0
        if not assumed / _NEW_ERROR <= self.precision(task).error <= assumed * _NEW_ERROR:
            self.memory = Memory.empty(len(self.point))
            self.radius = _FIRST_RADIUS
            self.forward_run = 0
            self.needs_slopes = True
