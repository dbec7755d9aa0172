"""A game without noise: Newton's method, and what follows when that ends.

- If y is bounded, far points of y are tried. If one is higher, and the value halfway lies below the chord, J
  is not concave in y. Newton's method then begins again on that hill. If that keeps happening, the best x
  lies between several hills, and the search turns to `worst_case.py` for good.
- A rival, which is Newton's method from a random point, looks for a better solution. After a saddle point,
  such rivals follow each other for as long as the run lasts.
- If neither has found a saddle point, as at a kink, the run takes a stretch of the paper's rounds as a
  safeguard. The method then begins again from where those have led. If its first try was useless, it gets no
  other.

The result is the point with the least residual, or the lowest of several saddle points.
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node.method.findings import Findings
from zoma_node.tuning.common.algebra import Matrix, Vector, largest
from zoma_node.tuning.search.model_game import signs
from zoma_node.tuning.search.saddle import Ending, SaddleNewton
from zoma_node.tuning.search.scales import Scales
from zoma_node.tuning.search.scenarios import scattered, values_at
from zoma_node.tuning.search.stationary import Measured
from zoma_node.tuning.search.task import Task
from zoma_node.tuning.search.worst_case import WorstCase

_FAR_POINTS = 16  # in a round
_ROUNDS_OF_FAR_POINTS = 2  # that must find nothing, before a saddle point counts as the solution
_SAG = 0.05  # of the change at a far point: how far the value halfway must lie below the chord
_ROUNDINGS = 1000  # of the values, by which both must stand out
_MOST_JUMPS = 3
_KICK = 0.1  # in scales, away from a stationary point of the wrong kind
_RIVAL_KICKS = (1.0, 2.0, 0.5)  # in scales, by turns
_ROUNDS_BETWEEN_RIVALS = 6  # of far points, or of steps that may still gain a digit
_LOWER = 1e-6  # of the change in J over one scale, by which a rival must win


@dataclass
class Game:
    scales: Scales
    dim_x: int
    has_bounded_y: bool
    newton: SaddleNewton
    result: Vector
    result_value: float
    result_gradient: Vector
    left_hills: Matrix  # the y from which it has jumped
    residual: float = math.inf
    ending: Ending | None = None  # of the Newton's method that found the result
    far_rounds: int = 0  # since Newton's method ended
    rival: SaddleNewton | None = None
    rivals: int = 0
    rounds_before_rival: int = 0  # that are left, once Newton's method has ended
    worst_case: WorstCase | None = None
    safeguard_from: Vector | None = None
    """The point from which the paper's rounds should go on, if it is their turn."""
    is_first_try: bool = True

    @classmethod
    def starting(cls, start: Vector, value: float, scales: Scales, dim_x: int, has_bounded_y: bool) -> "Game":
        no_hills = np.zeros((0, len(start) - dim_x))
        return cls(
            scales, dim_x, has_bounded_y, SaddleNewton(start), start, value, np.zeros(len(start)), no_hills
        )

    def findings(self) -> Findings:
        if self.worst_case:
            return self.worst_case.findings()
        if self.ending == "saddle point" and not self._needs_far_points:
            return Findings("saddle Newton", evidence="residual")
        if self.ending == "flat":
            return Findings("saddle Newton", obstacle="plateau")
        return Findings("saddle Newton")

    def most_values(self) -> int:
        if self.worst_case:
            return self.worst_case.most_values()
        if self.rival:
            return self.rival.most_values() + 1
        return _FAR_POINTS + 1 if self.newton.ending and self.has_bounded_y else self.newton.most_values()

    def advance(self, task: Task) -> None:
        if self.worst_case:
            self._advance_worst_case(task, self.worst_case)
        elif self.rival:
            self._advance_rival(task, self.rival)
        elif not self.newton.ending:
            self._advance_newton(task)
        elif self._needs_far_points:
            self._try_far_points(task)
        elif not (self.rounds_before_rival or self.gives_up):
            self._begin_rival(task)
        elif self.newton.ending != "saddle point":
            self._call_safeguard(task)
        else:
            self.rounds_before_rival -= 1
            if self.has_bounded_y:
                self._try_far_points(task)
            else:
                self._polish(task)

    def resume(self, point: Vector) -> None:
        """Begin Newton's method again, at the point that the safeguard has reached."""
        self.newton = SaddleNewton(point)
        self.far_rounds = 0
        self.rounds_before_rival = 0
        self.safeguard_from = None
        self.is_first_try = False

    @property
    def gives_up(self) -> bool:
        """Whether the paper's rounds should take over for good, when it is their turn."""
        return self.is_first_try and self.newton.has_been_useless

    @property
    def _needs_far_points(self) -> bool:
        return self.has_bounded_y and self.far_rounds < _ROUNDS_OF_FAR_POINTS

    def _advance_newton(self, task: Task) -> None:
        self.newton.advance(task, self.scales)
        if self.newton.least:
            self._offer(task, self.newton.least)
        if self.newton.ending == "saddle point":
            self.rounds_before_rival = _ROUNDS_BETWEEN_RIVALS

    def _begin_rival(self, task: Task) -> None:
        kick = _RIVAL_KICKS[self.rivals % len(_RIVAL_KICKS)]
        self.rival = SaddleNewton(self._kicked(task, self.result, kick))
        self.rivals += 1
        self.rounds_before_rival = _ROUNDS_BETWEEN_RIVALS

    def _advance_rival(self, task: Task, rival: SaddleNewton) -> None:
        rival.advance(task, self.scales)
        if not rival.ending:
            return
        self.rival = None
        if rival.ending == "saddle point" and rival.least and self._wins(task, rival, rival.least):
            self.newton = rival
            self.far_rounds = 0
            self._offer(task, rival.least)

    def _wins(self, task: Task, rival: SaddleNewton, found: Measured) -> bool:
        """Whether its saddle point is better than the result. It must stay lower under the result's y too."""
        if self.ending != "saddle point":
            return True
        assert rival.hessian is not None
        units = self.scales.at(found.point, task.region)
        margin = _LOWER * largest(units[:, None] * rival.hessian * units)
        limit = self.result_value - max(margin, _ROUNDINGS * task.region.eps * abs(self.result_value))
        under_known_y = np.r_[found.point[: self.dim_x], self.result[self.dim_x :]]
        return found.value < limit and task.value(under_known_y) < limit

    def _kicked(self, task: Task, point: Vector, width: float) -> Vector:
        normals = task.stream().normals(1, len(point))[0]
        return task.region.nearest(point + width * normals * self.scales.at(point, task.region))

    def _offer(self, task: Task, found: Measured) -> None:
        ending = self.newton.ending
        is_result_no_solution = self.ending in ("flat", "other point")
        if found.residual <= self.residual or ending == "saddle point" or is_result_no_solution:
            field = signs(len(found.point), self.dim_x) * found.slopes.gradient
            self.result = found.point
            self.result_value = found.value
            self.result_gradient = task.region.face(found.point, field).tangent(field)
            self.residual = found.residual
            self.ending = ending

    def _try_far_points(self, task: Task) -> None:
        x, y = np.split(self.result, [self.dim_x])
        others = scattered(task.region.of_block(1), y, task.stream().normals(_FAR_POINTS, len(y)))
        values = values_at(task, x, others)
        highest = int(values.argmax())
        gain = float(values[highest]) - self.result_value
        rounding = _ROUNDINGS * task.region.eps * float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
        self.far_rounds += 1
        is_higher = gain > rounding
        halfway = task.region.nearest(np.r_[x, (y + others[highest]) / 2])
        chord = self.result_value + gain / 2 - _SAG * abs(gain)
        sags = math.isfinite(gain) and task.value(halfway) < chord - rounding
        if is_higher and (sags or self.ending == "flat"):
            self._jump(others[highest], float(values[highest]))
        elif (sags or len(self.left_hills)) and self.ending == "saddle point" and not self._needs_far_points:
            # Where J is not concave in y, a better x may well lie elsewhere.
            self.worst_case = self._new_worst_case()
            self.worst_case.keep_unless_beaten("residual")

    def _new_worst_case(self) -> WorstCase:
        return WorstCase.starting(
            self.result, self.result_value, self.scales, self.left_hills, is_noisy=False
        )

    def _jump(self, higher_y: Vector, value: float) -> None:
        x, y = np.split(self.result, [self.dim_x])
        self.left_hills = np.vstack([self.left_hills, y])
        self.result = np.r_[x, higher_y]
        self.result_value = value
        if self.ending == "flat" or len(self.left_hills) > _MOST_JUMPS:
            self.worst_case = self._new_worst_case()
        else:
            self.resume(self.result)
        self.residual = math.inf
        self.ending = None

    def _polish(self, task: Task) -> None:
        """A further step from the saddle point."""
        self.newton.advance(task, self.scales)
        self.newton.ending = "saddle point"  # that they no longer halve the residual is no stall
        assert self.newton.least
        self._offer(task, self.newton.least)

    def _advance_worst_case(self, task: Task, worst_case: WorstCase) -> None:
        worst_case.advance(task)
        self.result = worst_case.result
        self.result_value = worst_case.result_value
        if not worst_case.best:
            self.result_gradient = worst_case.result_gradient

    def _call_safeguard(self, task: Task) -> None:
        point = self.newton.least.point if self.newton.least else self.result
        if self.gives_up:  # on a kink, the measured curvature would allow them only tiny steps
            point = self.newton.start
        if self.newton.ending == "other point":  # where the gradient would lead the paper's rounds nowhere
            point = self._kicked(task, point, _KICK)
        self.safeguard_from = point
