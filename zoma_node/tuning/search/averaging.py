"""Newton steps under noise, with the mean of the points as the result (Polyak and Juditsky, 1992).

The method keeps an ellipsoid around its point, whose axes it adapts until J has the same second difference
along each: the level κ. That is the Hessian estimation evolution strategy of Glasmachers and Krause (2020). A
round turns the axes at random, and probes both ends of each. In those units the Hessian is κI, so the first
differences over κ are Newton's step.

Wide probes beat the noise, but are misled by third derivatives. So the level rises for as long as a third
difference stays within the first ones, and that allowance shrinks as the mean becomes more exact. The share
of Newton's step that is taken grows while the steps agree and shrinks while they do not (Kesten, 1958).

The result has converged when what could still be gained, with the errors from noise and from wide probes, is
below the noise of a single value, and a small part of what has been gained.
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node.tuning.common import algebra
from zoma_node.tuning.common.algebra import Matrix, Vector, dot, fourth_root, norm, product, times
from zoma_node.tuning.search.task import Task

_DEVIATION_OF_MEDIAN = 1.48  # a normal variable's standard deviation over the median of its size
_OUTLIER = 2.5  # standard deviations, at which a difference is cut off. Huber's estimator loses 0.3% there
_RARE = 8.0  # standard deviations
_REMEMBERED = 32  # sizes, for such a median

_FIRST_RATE = 0.5  # at which the axes learn. It then falls with the rounds
_SETTLING_ROUNDS = 4  # after which a rate that falls so has halved
_LEAST_RATE = 0.05
_LEAST_LEVEL = 2.0  # times the noise of a value
_THIRD_DIFFERENCE = 3.0  # times the first ones, that is allowed at first
_NOISE_IN_THIRD_DIFFERENCE = 1.6  # its standard deviation, for values with a noise of 1
_ERRORS_IN_THIRD_DIFFERENCE = 6  # of those that third derivatives make in a first difference
_FULL_ALLOWANCE_ROUNDS = 10
_LEAST_FILLED = 0.85  # of the level, that the second differences must reach for it to rise
_SHORTENING = 0.25  # of the probes, if all noise comes from the sample. It then shrinks with them
# With such probes, a level that is filled and has next to no third difference rises quickly.
_QUADRATIC_WITHIN = 1e-3
_FULL = 0.98
_QUICK_GROWTH = 1.5
_SHRINKING_AFTER_FAILURE = 0.7

_GAIN_CHANGE = 0.3  # if a step has just the direction of those before it
_DRIFT_KEPT = 0.7  # of those, from round to round
_LEAST_GAIN = 2.0  # over the rounds. A gain of 1/rounds would already average all steps
_RECENCY = 3  # the mean leans on about the last third of the rounds
_VARIANCE_OF_MEAN = _RECENCY * _RECENCY / (2 * _RECENCY - 1)  # times 1/rounds, for such weights

_FEWEST_ROUNDS = 30  # for the estimates to be trusted
_SHOWN_FILLING = 0.7  # of the level. With less, noise hides the curvature, and nothing shows a minimum
_AT_REST = 1.5  # times the gain that noise alone would predict. More means that the point still creeps
_SMALL_SHARE = 0.01  # of what has been gained
_NEGLIGIBLE_SHARE = 1e-9  # for noise that vanishes at the minimum
# Of the level. An entry whose second difference is below the first is on a plateau, and above the second not.
_FLAT_SHARE = 1e-3
_FELT_SHARE = 0.3
_BEYOND_CHANCE = 4.0  # standard errors, that it must reach between those
_SECOND_DIFFERENCE_NOISE = 2.5  # for values with a noise of 1


@dataclass
class _Sizes:
    """The latest sizes of something, for a standard deviation that outliers do not move."""

    latest: Vector

    def add(self, values: Vector) -> None:
        self.latest = np.r_[self.latest, np.abs(values)][-max(_REMEMBERED, 2 * len(values)) :]

    @property
    def deviation(self) -> float:
        return _DEVIATION_OF_MEDIAN * float(np.median(self.latest)) if len(self.latest) else 0.0


@dataclass
class Averaging:
    point: Vector
    axes: Matrix  # a row for each
    has_outliers: bool  # whether the noise is not the samples', so that its tails may be cut off
    has_steps: bool  # in its values
    mean_point: Vector
    mean_gradient: Vector
    drift: Vector  # the recent steps, in units of the axes
    entry_curvatures: Vector  # each entry's second difference by itself, as a share of the level
    noise: _Sizes  # of a value
    first_differences: _Sizes
    third_differences: _Sizes
    level: float = 0.0
    filling: float = 0.0  # the mean second difference, as a share of the level
    gain: float = 1.0
    has_rare_samples: bool = False  # whose differences are far above the usual ones
    step_squares: float = 0.0  # the mean of κ·|Newton's step|², in units of the axes
    value: float = math.inf  # at the point
    rounds: int = 0

    @classmethod
    def starting(cls, point: Vector, axes: Matrix, *, has_outliers: bool, has_steps: bool) -> "Averaging":
        size = len(point)
        return cls(
            point,
            np.ascontiguousarray(axes),  # as a checkpoint gives it back, so that sums keep their order
            has_outliers,
            has_steps,
            mean_point=point,
            mean_gradient=np.zeros(size),
            drift=np.zeros(size),
            entry_curvatures=np.zeros(size),
            noise=_Sizes(np.zeros(0)),
            first_differences=_Sizes(np.zeros(0)),
            third_differences=_Sizes(np.zeros(0)),
        )

    def most_values(self) -> int:
        return 2 * len(self.point) + 4

    def advance(self, task: Task, scales: Vector) -> None:
        """No probe moves an entry by more than its scale."""
        size = len(self.point)
        turn = algebra.orthonormalized(task.stream().normals(size, size))
        axes = product(turn, self.axes)
        # One more pair of values takes turns between a third difference and a single entry.
        entry = self.rounds // 2 % size if self.rounds % 2 else None
        extra = 2 * axes[0] if entry is None else np.eye(size)[entry] * norm(self.axes[:, entry])
        shortening = _SHORTENING if self._has_short_probes else 1.0
        offsets = np.vstack([np.zeros((2, size)), shortening * axes, extra, -shortening * axes, -extra])
        values = task.objective.at(self.point + offsets)
        if not np.isfinite(values).all():
            self.axes = self.axes * _SHRINKING_AFTER_FAILURE
            self.point = self.mean_point
            return
        self.rounds += 1
        self.value = float(values[:2].mean())
        ahead, behind = (values[2:] - self.value).reshape(2, -1)
        lengths = np.r_[np.full(size, shortening), 1.0]
        firsts = (ahead - behind) / 2 / lengths
        seconds = (ahead + behind) / lengths / lengths
        self.noise.add((values[:1] - values[1]) / math.sqrt(2))
        self.first_differences.add(firsts[:size])
        self.has_rare_samples |= algebra.largest(firsts[:size]) > _RARE * self.first_differences.deviation
        self.level = self.level or max(float(np.median(seconds)), self.first_differences.deviation)
        if not self.level:  # nothing is felt yet
            self.axes = _within(2 * self.axes, scales)
            return

        growth = 1.0
        if entry is None:
            growth = self._growth(firsts[size] - 2 * firsts[0])
        else:
            visits = 1 + (self.rounds - 1) // (2 * size)
            share = min(max(seconds[size] / self.level, -1.0), 2.0)
            self.entry_curvatures[entry] += _weight(visits) * (share - self.entry_curvatures[entry])
        self._step(times(turn.T, self._without_outliers(firsts[:size])))
        excess = (seconds[:size] / self.level - 1).clip(-1, 1)
        self.filling += _weight(self.rounds) * (1 + float(excess.mean()) - self.filling)
        stretches = (1 - self._rate * excess / 2) * math.sqrt(growth)
        self.axes = _within(product(turn.T, axes * stretches[:, None]), scales)
        self.level *= growth

    def is_within_noise(self, gained: float, value_noise: float) -> bool:
        """The test of convergence. J has fallen by `gained` since the start."""
        if not self.has_tried_entries or self.filling < _SHOWN_FILLING:
            return False
        could_gain = self._predicted_gain + self._gain_from_noise + self._gain_from_probes
        is_at_rest = self._predicted_gain <= _AT_REST * self._gain_from_noise
        is_small = could_gain <= min(value_noise, _SMALL_SHARE * gained)
        return (is_at_rest and is_small) or could_gain <= _NEGLIGIBLE_SHARE * gained

    @property
    def has_tried_entries(self) -> bool:
        """Whether each entry has been probed by itself, and the axes have had time to reach out."""
        return self.rounds >= max(_FEWEST_ROUNDS, 2 * len(self.point))

    def flat_entry(self) -> int | None:
        if not self.level:
            return None
        entry = int(self.entry_curvatures.argmin())
        visits = self.rounds / (2 * len(self.point))
        from_noise = _SECOND_DIFFERENCE_NOISE * self.noise.deviation / self.level / math.sqrt(visits)
        least_felt = max(_FLAT_SHARE, min(_BEYOND_CHANCE * from_noise, _FELT_SHARE))
        return entry if self.entry_curvatures[entry] < least_felt else None

    @property
    def _has_short_probes(self) -> bool:
        return not (self.has_outliers or self.has_steps)

    @property
    def _predicted_gain(self) -> float:
        """Of Newton's step for the mean gradient."""
        slopes = times(self.axes, self.mean_gradient)
        return dot(slopes, slopes / self.level) / 2

    @property
    def _gain_from_noise(self) -> float:
        """What noise alone would make of that, and about how far the mean point is above the minimum."""
        return self.step_squares / 2 * _VARIANCE_OF_MEAN / self.rounds

    @property
    def _gain_from_probes(self) -> float:
        """How far above the minimum it may be since third derivatives mislead the first differences."""
        third = self.third_differences.deviation / self.level
        noise = _NOISE_IN_THIRD_DIFFERENCE * self.noise.deviation / self.level
        error = math.sqrt(max(0.0, third * third - noise * noise)) / _ERRORS_IN_THIRD_DIFFERENCE
        if self._has_short_probes:
            error *= _SHORTENING * _SHORTENING
        return len(self.point) * self.level * error * error / 2

    @property
    def _rate(self) -> float:
        return max(_LEAST_RATE, min(_FIRST_RATE, _SETTLING_ROUNDS / (self.rounds + _SETTLING_ROUNDS)))

    def _growth(self, third_difference: float) -> float:
        """The factor for the level."""
        self.third_differences.add(np.array([third_difference]))
        noise = self.noise.deviation
        allowance = _THIRD_DIFFERENCE * min(1.0, fourth_root(_FULL_ALLOWANCE_ROUNDS / self.rounds))
        allowed = max(allowance * self.first_differences.deviation, _NOISE_IN_THIRD_DIFFERENCE * noise)
        is_quadratic = abs(third_difference) <= _QUADRATIC_WITHIN * self.level
        if self._has_short_probes and is_quadratic and self.filling > _FULL:
            return _QUICK_GROWTH  # the axes then only bound the step
        if self.level < _LEAST_LEVEL * noise:
            return 1 + self._rate
        # The axes cannot fill a level that they would need more than a scale for.
        is_too_high = (abs(third_difference) > allowed and not is_quadratic) or self.filling < _LEAST_FILLED
        return 1 / (1 + self._rate) if is_too_high else 1 + self._rate

    def _without_outliers(self, firsts: Vector) -> Vector:
        """The noise in a difference is symmetric, so this adds no bias. A rare sample must count in full."""
        limit = _OUTLIER * self.first_differences.deviation
        return firsts.clip(-limit, limit) if self.has_outliers and limit else firsts

    def _step(self, slopes: Vector) -> None:
        """`slopes` are the first differences along `axes`."""
        newton = -slopes / self.level
        weight = _weight(self.rounds)
        self.mean_point = self.mean_point + weight * (self.point - self.mean_point)
        step = self.gain * newton
        self.point = self.point + times(self.axes.T, step / max(1.0, norm(step)))  # within the ellipsoid
        self._adapt_gain(newton)

        self.step_squares += weight * (-dot(slopes, newton) - self.step_squares)
        inverse_axes = algebra.inverse(self.axes)
        if inverse_axes is not None:
            self.mean_gradient = self.mean_gradient + weight * (
                times(inverse_axes, slopes) - self.mean_gradient
            )

    def _adapt_gain(self, newton: Vector) -> None:
        lengths = norm(self.drift) * norm(newton)
        agreement = dot(self.drift, newton) / lengths if lengths else 0.0
        self.drift = _DRIFT_KEPT * self.drift + newton
        if self._has_short_probes:  # samples may be skewed, and a gain that reacts to them would add a bias
            self.gain = 1 / math.sqrt(self.rounds)
            return
        # A slope that lasts means that the steps lag behind, as along a curved valley.
        lag = max(1.0, self._predicted_gain / self._gain_from_noise) if self._gain_from_noise else 1.0
        least = _LEAST_GAIN * lag / (self.rounds + _SETTLING_ROUNDS)
        self.gain = min(1.0, max(least, self.gain * (1 + _GAIN_CHANGE * agreement)))


def _weight(count: int) -> float:
    """That of the latest term in a mean of so many."""
    return _RECENCY / (count + _RECENCY - 1)


def _within(axes: Matrix, scales: Vector) -> Matrix:
    """The axes, shortened in each entry that they would move by more than its scale."""
    reaches = np.sqrt(np.square(axes).sum(0))
    shortened: Matrix = axes * (scales / np.maximum(reaches, scales))
    return shortened
