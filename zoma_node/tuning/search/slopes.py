"""The gradient and the curvature of each entry, by finite differences that stay inside a box.

Central differences give both. Once the curvature is known, forward differences give the gradient at half
the cost, since most of their error can be subtracted (Stewart, 1967).
"""

from dataclasses import dataclass

import numpy as np

from zoma_node.tuning.common.algebra import Mask, Vector
from zoma_node.tuning.search.task import Task

_PROBES_IN_WIDTH = 3  # so that two probes fit on one side, wherever in the box the point lies
_FELT_ROUNDINGS = 4  # a change in the value that is below so many roundings says nothing
_WALL_STEEPNESS = 1e8  # a rise that is so many times the change on the other side is a penalty, not a slope


@dataclass
class Slopes:
    gradient: Vector
    curvature: Vector  # the Hessian's diagonal, or 0 where rounding hides it
    probes: Vector  # their lengths
    flat: Mask  # the entries whose probes changed nothing
    walled: Mask  # those whose way downhill is barred by a failure or a penalty
    has_failed: bool  # whether a failure is among those
    is_central: bool

    @property
    def level(self) -> Mask:
        """The entries whose slope is 0, or changes its sign within a probe."""
        return self.flat | (np.abs(self.gradient) <= np.abs(self.curvature) * self.probes)


def fitted_probes(task: Task, wanted: Vector) -> Vector:
    """The lengths that are used: the user's if set, and never too long for the box."""
    region = task.region
    lengths = np.where(task.given_probes > 0, task.given_probes, wanted)
    fitted: Vector = np.minimum(lengths, (region.high - region.low) / _PROBES_IN_WIDTH)
    return fitted


def central(task: Task, point: Vector, value: float, probes: Vector, rounding: float) -> Slopes:
    """From the parabola through the point and two probes of each entry. It takes 2d values.

    The probes lie on either side, or at a bound both on one. `rounding` is the error of a value.
    """
    region = task.region
    probes = fitted_probes(task, probes)
    first_offsets = _inward(task, point, probes)
    has_room = (point - probes >= region.low) & (point + probes <= region.high)
    second_offsets = np.where(has_room, -first_offsets, 2 * first_offsets)
    offsets, changes = _changes(task, point, value, np.array([first_offsets, second_offsets]))

    # The mean slope from the point to each probe. A fixed entry has no probes, and gets 0.
    secants = changes / np.where(offsets, offsets, 1.0)
    # A kink may be flat on its other side too, but does not rise by as much as the whole value.
    opposite_changes = np.flipud(changes)
    wall_height = np.maximum(_WALL_STEEPNESS * (np.abs(opposite_changes) + rounding), abs(value))
    barred = ~np.isfinite(changes) | (changes > wall_height)
    secants = np.where(barred, np.flipud(secants), secants)  # the other probe stands in for a barred one
    secants[:, barred.all(0)] = 0.0
    spans = offsets[0] - offsets[1]
    curvature = 2 * (secants[0] - secants[1]) / np.where(spans, spans, 1.0)
    gradient = secants[0] - curvature * offsets[0] / 2

    bars_descent = barred & (gradient * offsets <= 0)
    # A value near 0 may be a difference of large terms, whose size the slopes give away.
    least_change = _FELT_ROUNDINGS * max(rounding, region.eps * float(np.abs(gradient * point).sum()))
    return Slopes(
        gradient,
        curvature=np.where(np.abs(curvature) * probes * probes > least_change, curvature, 0.0),
        probes=probes,
        flat=(np.abs(changes) <= least_change).all(0) & (probes > 0),
        walled=bars_descent.any(0),
        has_failed=bool((bars_descent & np.isinf(changes)).any()),
        is_central=True,
    )


def forward(task: Task, point: Vector, value: float, probes: Vector, curvature: Vector) -> Slopes | None:
    """Given the curvature. It takes d values, and is None if one of them fails."""
    probes = fitted_probes(task, probes)
    (offsets,), (changes,) = _changes(task, point, value, _inward(task, point, probes)[None])
    if not np.isfinite(changes).all():
        return None
    gradient = changes / np.where(offsets, offsets, 1.0) - curvature * offsets / 2
    nowhere = np.zeros(len(point), bool)
    return Slopes(
        gradient, curvature, probes, flat=nowhere, walled=nowhere, has_failed=False, is_central=False
    )


def _inward(task: Task, point: Vector, probes: Vector) -> Vector:
    """Offsets of those lengths: upwards, unless that leaves the box."""
    return np.where(point + probes <= task.region.high, probes, -probes)


def _changes(task: Task, point: Vector, value: float, offsets: Vector) -> tuple[Vector, Vector]:
    """The offsets as the run's precision rounds them, and the change in J that each makes by itself.

    Each row of `offsets` has one for every entry.
    """
    region = task.region
    settings = region.rounded((point + offsets).clip(region.low, region.high))
    rows, entries = np.nonzero(settings != point)
    changes = np.zeros_like(offsets)
    changes[rows, entries] = task.objective.along_axes(point, entries, settings[rows, entries]) - value
    return settings - point, changes
