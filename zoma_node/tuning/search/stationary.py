"""The tests of a point in a game: is it stationary, and if so, is it a solution?

Each entry is judged beside its own row of the scaled Hessian. Otherwise a stiff entry would hide the slope or
the curvature of a soft one.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from zoma_node.tuning.common import algebra
from zoma_node.tuning.common.algebra import Matrix, Vector, fourth_root, largest
from zoma_node.tuning.search.model_game import ModelGame, signs
from zoma_node.tuning.search.slopes import Slopes
from zoma_node.tuning.search.task import Task

PROBE_SHARE = 0.1  # of the length that suits second differences, for the probes of a gradient
_TRUNCATION = 10.0  # times the probe's length in scales: the relative error of one-sided second differences
_ROUNDINGS_IN_SLOPE = 100.0  # of a value, over a probe's length: a slope that differences cannot resolve
_ROUNDINGS_IN_CURVATURE = 8.0  # a bound on the error of a second difference, in those of a value

Kind = Literal["saddle point", "other point", "flat"]


@dataclass
class Measured:
    point: Vector
    value: float
    slopes: Slopes
    residual: float


def is_stationary(task: Task, here: Measured, model: ModelGame, hessian: Matrix) -> bool:
    """Whether the residual is down to rounding, or Newton's step with hardly any damping is tiny."""
    probe = fourth_root(task.region.eps)
    if not here.slopes.is_central or here.slopes.walled.any() or here.residual > probe * model.size:
        return False
    rounding = _ROUNDINGS_IN_SLOPE * task.region.eps * abs(here.value) / (PROBE_SHARE * probe)
    field = signs(len(here.point), task.dim_x) * here.slopes.gradient
    slopes = model.units * np.abs(task.region.face(here.point, field).tangent(field))
    stiffness = _stiffness(task, model.units[:, None] * hessian * model.units)
    if (slopes > np.maximum(rounding, probe * stiffness)).any():
        return False
    if here.residual <= max(rounding, probe * probe * model.size):
        return True
    solution = model.saddle_point(damping=probe * math.sqrt(probe) * model.size)
    return largest((solution - here.point) / model.units) <= PROBE_SHARE * probe


def kind_of_point(task: Task, here: Measured, units: Vector, hessian: Matrix) -> Kind:
    """By the second-order conditions for a local minimax point (Jin, Netrapalli and Jordan, 2020).

    Along the face, J must be concave in y, and convex in x once y responds. A Lagrangian at a constrained
    minimum passes, though it need not be convex in x by itself.
    """
    x = slice(0, task.dim_x)
    y = slice(task.dim_x, None)
    sign = signs(len(units), task.dim_x)
    field = sign * here.slopes.gradient
    face = task.region.face(here.point, field, here.slopes.level)
    scaled = units[:, None] * hessian * units
    if (face.free & here.slopes.flat & ~scaled.any(1)).any():
        return "flat"
    doubt = _doubt(task, here.value, scaled)
    for block, span in enumerate((x, y)):
        surface = task.region.of_block(block).face(here.point[span], field[span]).curvature
        scaled[span, span] += np.diag(sign[span] * surface * np.square(units[span]))
    projector = face.projector()
    along_face = algebra.product(projector, algebra.product(scaled, projector)) + np.diag(sign * doubt)

    response = algebra.inverse(-along_face[y, y])
    if response is None or algebra.cholesky(-along_face[y, y]) is None:
        return "other point"
    from_response = algebra.product(along_face[x, y], algebra.product(response, along_face[y, x]))
    return "other point" if algebra.cholesky(along_face[x, x] + from_response) is None else "saddle point"


def _stiffness(task: Task, scaled: Matrix) -> Vector:
    """The most that each entry's slope changes when any entry moves by one scale."""
    return task.region.evened(np.abs(scaled).max(1))


def _doubt(task: Task, value: float, scaled: Matrix) -> Vector:
    """The curvature of each entry that the differences cannot tell from none."""
    probe = fourth_root(task.region.eps)
    # A value near 0 may be a difference of large terms, whose size the curvature gives away.
    rounding = task.region.eps * (max(abs(value), largest(scaled)) or 1.0)
    return _TRUNCATION * probe * _stiffness(task, scaled) + _ROUNDINGS_IN_CURVATURE * rounding / probe / probe
