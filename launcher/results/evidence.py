"""The tests of convergence for runs of the paper's update. They go by the records, and cost no oracle call.

Standing still is no evidence, since steps that are too short do that too. So the tests ask for a small
gradient, in scaled units: each entry's slope is multiplied by its scale, which gives the change in the
objective over a typical change in that entry (Dennis and Schnabel, 1983, section 7.2).
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from launcher.results.trail import Waypoint
from zoma_node.method.arrays import HostArray
from zoma_node.method.sketch import length

Test = Literal["small gradient", "gradient within noise", "tolerance"]

_SMALL = 1e-4  # of the objective's size, for the scaled gradient
_SMALL_IN_GAME = 1e-6  # of the greatest scaled gradient. A game's values have no size that means anything
_LEAST_SIZE = 1e-3  # of the fall from the start, for an objective that goes to 0
# One steep entry can make the whole gradient fall while a flat one has not moved. So each must have fallen.
_FALLEN = 1e-3
_STILL_FALLING = 0.5  # over the last half of the run
_FALLEN_FOR_TOLERANCE = 0.1
_NEGLIGIBLE = 1e-3  # of the allowed gradient, for an entry that need not have fallen
_ROUNDINGS = 8  # of a value, in a difference
_COARSEST = 100  # times the allowed gradient: what rounding may hide, and still leave evidence
_AGREED = 1e-4  # in scales, between the nodes' models
_AGREED_WITH_NOISE = 0.3
_FAR = 30  # times its start. An entry that has gone so far and is felt by no node is on a plateau
_DIED_OUT = 1e-3  # of the rounding error. Only differences of exactly 0 let an estimate fall so low
_VANISHED = 1e-5  # of the fall from the start
_WIDEST_PROBE = 0.1  # in scales. The estimate of a wider one may vanish where the gradient does not

_BATCHES = 6  # of successive records, whose means are about independent
_FEWEST_IN_BATCH = 2
_NOISE_LENGTHS = 2.5  # standard errors, for the length of the mean gradient
_NOISE_IN_ENTRY = 10.0  # and for any one entry. With so few batches, chance gives 8 in one of 2,000
# In scales, for a typical entry. A game's worst case suffers from a small scatter to first order.
_SCATTER = 0.2
_SCATTER_IN_GAME = 0.04
_TRAVEL = 0.01
_SCATTERS_APART = 20  # that noise can explain between the nodes, whose mean scatters less than each
_POWER = 0.25  # of the objective's size: the test must be able to show a gradient that small
_POWER_IN_GAME = 0.05


class Setting(NamedTuple):
    """What the tests need to know about the run. The arrays have an entry for each of a waypoint's."""

    start: HostArray
    given_scales: HostArray  # 0 where the user has set none
    probes: HostArray  # how far a probe moves the entry
    are_probes_default: bool
    moves: HostArray  # whether the entry has a step at all
    unfelt: Sequence[int]  # the entries whose latest estimates were exactly 0
    last_move: float  # of any entry in one round, if there are constraints
    sketched: int  # the number of unknowns if the entries are a sketch's, and otherwise 0
    eps: float
    sign: float
    is_game: bool
    is_warm: bool  # it may have begun at its solution


class _LateHalf(NamedTuple):
    is_sloped: bool  # whether its mean gradient stands out of the noise
    slope_error: float  # the standard error of that, scaled
    scatter: float  # of the model from record to record
    travel: float  # of the model from its beginning to its end


class Trail:
    def __init__(self, waypoints: Sequence[Waypoint], setting: Setting) -> None:
        self._setting = setting
        self._last = waypoints[-1]
        self._values = setting.sign * np.array([waypoint.value for waypoint in waypoints])
        self._gradients = np.array([waypoint.gradient for waypoint in waypoints]) * setting.moves
        self._models = np.array([waypoint.model for waypoint in waypoints])
        self._scales = _scales(self._last.model, setting)

    def has_small_gradient(self) -> bool:
        gradient = np.abs(self._gradients[-1])
        allowed = _SMALL_IN_GAME * self._greatest_slope if self._has_no_size else _SMALL * self._size
        rounding = self._rounding
        # Near a minimum it falls until rounding stops it. On a plateau it is small too, but stays as it is.
        earlier = self._gradients[len(self._gradients) // 2 - 1]
        is_falling = self._slope(np.maximum(gradient - rounding, 0)) <= _STILL_FALLING * self._slope(earlier)
        is_small = self._slope(gradient) <= allowed and (
            is_falling or self._slope(gradient) <= _NEGLIGIBLE * _NEGLIGIBLE * allowed
        )
        is_down_to_rounding = (gradient <= rounding).all() and self._slope(rounding) <= _COARSEST * allowed
        negligible = np.maximum(rounding, _NEGLIGIBLE * allowed / np.maximum(self._scales, 1.0))
        has_each_fallen = (gradient <= np.maximum(_FALLEN * self._greatest_by_entry, negligible)).all()
        return bool((is_small or is_down_to_rounding) and has_each_fallen and self._is_sound(_AGREED))

    def backs_tolerance(self) -> bool:
        """Whether a tolerance that was met means anything, or was only large beside some entry's slope."""
        rounding = self._rounding
        allowed = np.maximum(_FALLEN_FOR_TOLERANCE * self._greatest_by_entry, rounding)
        return bool((np.abs(self._gradients[-1]) <= allowed).all() and self._is_sound(_AGREED_WITH_NOISE))

    def has_gradient_within_noise(self) -> bool:
        """Whether the mean gradient of the run's last half is small, and no greater than noise makes it."""
        late = self._late_half()
        if (
            not late
            or late.is_sloped
            or late.scatter > (_SCATTER_IN_GAME if self._setting.is_game else _SCATTER)
        ):
            return False
        if self._has_no_size:
            allowed = _POWER_IN_GAME * self._greatest_slope
        else:
            late_values = self._values[len(self._values) // 2 :]
            allowed = _POWER * max(abs(float(late_values.mean())), float(late_values.std()))
            allowed = min(allowed, _POWER * self._greatest_slope)
        agreed = min(_AGREED_WITH_NOISE, _SCATTERS_APART * late.scatter)
        return late.slope_error <= allowed and self._is_sound(max(_AGREED, agreed))

    def is_under_way(self) -> bool:
        """Whether a gradient that stands out of the noise still carries the model along, however slowly."""
        late = self._late_half()
        return bool(late and late.is_sloped and late.travel > _TRAVEL)

    def _late_half(self) -> _LateHalf | None:
        """By the method of batch means. It is None if there are too few records."""
        in_batch = len(self._gradients) // 2 // _BATCHES
        if in_batch < _FEWEST_IN_BATCH:
            return None
        gradients = self._gradients[-in_batch * _BATCHES :].reshape(_BATCHES, in_batch, -1).mean(1)
        mean = np.abs(gradients.mean(0))
        error = gradients.std(0, ddof=1) / math.sqrt(_BATCHES)
        is_sloped = (
            self._slope(mean) > _NOISE_LENGTHS * self._slope(error) or (mean > _NOISE_IN_ENTRY * error).any()
        )
        models = self._models[-in_batch * _BATCHES :] / self._model_scales
        root = math.sqrt(len(self._scales))
        travel = length(models[-in_batch:].mean(0) - models[:in_batch].mean(0)) / root
        return _LateHalf(bool(is_sloped), self._slope(error), length(models.std(0)) / root, travel)

    def plateau_entry(self) -> int | None:
        """An entry that no probe has ever felt, as a rounded one, or that has gone far and is felt no more.

        Its slope of 0 says nothing, unless the objective has all but vanished.
        """
        setting = self._setting
        if setting.sketched or abs(self._values[-1]) < _VANISHED * (self._values[0] - self._values[-1]):
            return None
        was_never_felt = np.isin(np.arange(len(self._scales)), setting.unfelt) & ~self._gradients.any(0)
        is_far = np.abs(self._last.model) > _FAR * np.where(setting.start, np.abs(setting.start), 1.0)
        is_felt_no_more = self._last.node_gradient < _DIED_OUT * self._rounding
        (entries,) = np.nonzero((was_never_felt | (is_far & is_felt_no_more)) & (setting.moves > 0))
        return int(entries[0]) if len(entries) else None

    @property
    def _model_scales(self) -> HostArray:
        """An entry of a sketch is a sum of many, and larger by the root of their number."""
        return self._scales * (math.sqrt(self._setting.sketched / len(self._scales)) or 1.0)

    @property
    def _rounding(self) -> HostArray:
        """The error of each entry's slope."""
        return _ROUNDINGS * self._setting.eps * self._last.level / self._setting.probes

    def _slope(self, gradient: HostArray) -> float:
        return length(gradient * self._scales * self._setting.moves)

    @property
    def _greatest_slope(self) -> float:
        """At a solution the nodes' own gradients cancel, so they too tell what a steep slope would be."""
        return max(self._slope(self._last.node_gradient), *map(self._slope, self._gradients))

    @property
    def _greatest_by_entry(self) -> HostArray:
        greatest: HostArray = np.maximum(np.abs(self._gradients).max(0), self._last.node_gradient)
        return greatest

    @property
    def _has_no_size(self) -> bool:
        return self._setting.is_game or not np.isfinite(self._values[[0, -1]]).all()

    @property
    def _size(self) -> float:
        """A constant added to the objective says nothing, so the fall from the start also bounds it."""
        fall = float(self._values[0] - self._values[-1])
        size = max(abs(float(self._values[-1])), _LEAST_SIZE * fall)
        return size if self._setting.is_warm or fall <= 0 else min(size, fall)

    def _is_sound(self, agreed: float) -> bool:
        """Whether the gradient was taken at the result, by probes that could feel it."""
        setting = self._setting
        scales = self._model_scales
        if (self._last.spread > agreed * scales).any() or setting.last_move > agreed * self._scales.max():
            return False
        if setting.sketched:
            return True
        are_probes_wide = setting.are_probes_default and (setting.probes > _WIDEST_PROBE * scales).any()
        return self.plateau_entry() is None and not are_probes_wide


def _scales(model: HostArray, setting: Setting) -> HostArray:
    """The user's, or else each entry's size at the start or now. A start of 0 counts as 1."""
    start = setting.start
    if setting.sketched:  # one for all entries
        typical = max(length(start) or math.sqrt(setting.sketched), length(model)) / math.sqrt(
            setting.sketched
        )
        return np.where(setting.given_scales, setting.given_scales, typical)
    sizes = np.maximum(np.where(start, np.abs(start), 1.0), np.abs(model))
    return np.where(setting.given_scales, setting.given_scales, sizes)
