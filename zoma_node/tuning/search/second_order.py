"""The test of a point at which a descent has ended: is it a minimum of a smooth function?

A descent also ends at a kink, at a saddle point, and in a valley that is too narrow for its differences. So
the Hessian is measured, with probes much wider than those of the gradient. The point passes if

1. the curvature of each entry is no greater with narrow probes than with wide ones, as it would be at a kink,
2. the Hessian is positive semidefinite along the face of the constraints, and
3. Newton's step would gain next to nothing, or hardly move.

These are the second-order conditions (Nocedal and Wright, 2006, section 12.5). If only the last one fails,
the Hessian gives the descent a new model of the curvature.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from zoma_node.tuning.common import algebra
from zoma_node.tuning.common.algebra import Matrix, Vector, dot, fourth_root, largest
from zoma_node.tuning.search.descent import Descent
from zoma_node.tuning.search.hessian import hessian, hessian_values
from zoma_node.tuning.search.memory import Memory
from zoma_node.tuning.search.region import Face
from zoma_node.tuning.search.scales import Scales
from zoma_node.tuning.search.slopes import central, fitted_probes
from zoma_node.tuning.search.task import Task

# A whole Hessian costs as much as d gradients. Of a larger one, only the diagonal is measured.
MOST_FOR_WHOLE_HESSIAN = 20
_KINK = 2.0  # times the curvature with wide probes
_ERRORS_IN_DIFFERENCE = 8.0  # a bound on the error of a second difference, in those of a value
_TRUNCATION = 1e-6  # the relative error of a second difference that comes from higher derivatives
_SMALL_GAIN = 1e-8  # of the objective's size
_UNFELT_GAIN = 100.0  # errors of a value, unless those are more than
_COARSEST = 1e-3  # of the objective's size
_FLAT_VALLEY_PRECISION = 1e-11  # with coarser values, what looks flat may well slope
_VANISHED = 1e-14  # of the rise over one scale. Such a value has no relative precision, and needs none
_SMALL_STEP = 1e-5  # in units of the resolution

Shape = Literal["minimum", "flat valley", "slope", "saddle", "rough"]
"""A flat valley passes the test, but its Hessian may be singular. A slope fails only the last condition."""


class Examined(NamedTuple):
    shape: Shape
    memory: Memory | None = None  # for a descent that should go on


def most_values(size: int) -> int:
    return hessian_values(size, sides=2) if size <= MOST_FOR_WHOLE_HESSIAN else 2 * size


def examine(task: Task, descent: Descent, scales: Scales, size_of_value: float) -> Examined:
    slopes = descent.slopes
    assert slopes
    face = descent.face(task, slopes.level)
    if not face.free.any():  # a corner of the box
        return Examined("minimum")
    precision = descent.precision(task)
    widening = 1 / math.sqrt(fourth_root(precision.relative))  # 90 in float64, and 7 in float32
    probes = fitted_probes(task, slopes.probes * widening)
    size = len(probes)
    if size <= MOST_FOR_WHOLE_HESSIAN:
        measured = hessian(task, descent.point, probes, face.free, sides=2)
    else:
        wide = central(task, descent.point, descent.value, probes, precision.error)
        measured = None if wide.walled.any() else wide.curvature
    if measured is None:
        return Examined("rough")
    diagonal = measured.diagonal() if measured.ndim == 2 else measured

    error = _ERRORS_IN_DIFFERENCE * precision.error
    excess = slopes.curvature * face.free - _KINK * np.abs(diagonal)
    if (excess * np.square(slopes.probes) > error).any():
        return Examined("rough")

    # The differences cannot tell a curvature below this from none.
    doubt = math.sqrt(size) * error / np.square(np.where(probes, probes, 1.0))
    doubt += _TRUNCATION * np.abs(diagonal)
    gradient = face.tangent(slopes.gradient)
    model = _model(measured, face, face.curvature + doubt, gradient)
    if model is None:
        return Examined("saddle")
    unfelt_gain = min(_UNFELT_GAIN * precision.error, _COARSEST * size_of_value)
    gains_little = -dot(gradient, model.step) / 2 <= max(_SMALL_GAIN * size_of_value, unfelt_gain)
    if not gains_little and largest(model.step / scales.resolution(descent.point, task.region)) > _SMALL_STEP:
        return Examined("slope", model.memory)
    if _model(measured, face, face.curvature - doubt, gradient):
        return Examined("minimum")
    has_vanished = abs(descent.value) <= _VANISHED * largest(
        diagonal * np.square(scales.at(descent.point, task.region))
    )
    return Examined(
        "flat valley" if has_vanished or precision.relative <= _FLAT_VALLEY_PRECISION else "rough"
    )


class _Model(NamedTuple):
    step: Vector  # Newton's
    memory: Memory | None


def _model(measured: Matrix, face: Face, shift: Vector, gradient: Vector) -> _Model | None:
    """For the Hessian or its diagonal, with the shift added. None unless that is definite on the face."""
    if measured.ndim == 1:
        diagonal = np.where(face.free, measured + shift, 1.0)
        return _Model(-gradient / diagonal, None) if (diagonal > 0).all() else None
    projector = face.projector()
    along_face = algebra.product(projector, algebra.product(measured + np.diag(shift), projector))
    across_face = (np.eye(len(shift)) - projector) * (largest(along_face) or 1.0)
    factor = algebra.cholesky(along_face + across_face)
    moves = None if factor is None else algebra.inverse(factor)
    if factor is None or moves is None:
        return None
    # With H = LLᵀ, the rows of L⁻¹ are conjugate moves, over which the gradient changes by the rows of Lᵀ.
    return _Model(-algebra.times(moves.T, algebra.times(moves, gradient)), Memory(moves, factor.T.copy()))
