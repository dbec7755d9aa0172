"""What is noted while a node evaluates its objective, to tell how the run goes and where it failed.

On the host, each value is checked for NaN and infinity at once. On an accelerator that would mean a wait
for every evaluation, so there the values are kept as unchecked, and are checked together later.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Array, Arrays

Returned = TypeVar("Returned")


class Caller:
    """Calls the user's code. Subclasses guard the call, for example with a time limit."""

    def call(self, values: int, function: Callable[..., Returned], *arguments: object) -> Returned:
        """`function(*arguments)`, which computes so many values of the objective."""
        return function(*arguments)


class Evaluation(NamedTuple):
    values: Array
    samples: Array | None


class ValuePair(NamedTuple):
    """Values at two sets of nearby points, whose differences went into an estimate."""

    ahead: Array
    behind: Array


class NotFinite(ObjectiveError):
    """The objective returned NaN or an infinity."""


def not_finite(value: float, x: Array) -> NotFinite:
    return NotFinite(
        f"the objective returned {'NaN' if math.isnan(value) else value}, with entries of x up to "
        f"{float(abs(x).max()):.3g}. Make it finite there (probes may lie just outside a constraint), "
        "or if the run is diverging, set `step_x: auto` or lower step_x and step_y."
    )


def all_finite(evaluations: Sequence[Evaluation], arrays: Arrays) -> Array:
    """Whether all their values are finite. The answer is still on the device, so it costs no wait."""
    values = arrays.xp.concatenate([evaluation.values for evaluation in evaluations])
    is_finite: Array = arrays.xp.isfinite(values).all()
    return is_finite


class OracleLog:
    """The objective's evaluations write to it, and the estimator reads it."""

    def __init__(self, caller: Caller) -> None:
        self.caller = caller  # through which all the user's code is called
        self.values_asked = 0
        self.last_samples: Array | None = None  # after a failure, those that may have caused it
        self.last_pair: ValuePair | None = None
        self._unchecked: list[Evaluation] = []
        self._progress_listener: Callable[[float], None] | None = None

    def report_progress_to(self, listener: Callable[[float], None]) -> None:
        self._progress_listener = listener

    def note_progress(self, fraction: float) -> None:
        """Say how far a pass over all coordinates has come."""
        if self._progress_listener:
            self._progress_listener(fraction)

    def check(self, values: Array, x: Array, arrays: Arrays) -> None:
        """Raise `NotFinite` for a bad value of `last_samples` near x. On an accelerator, put that off."""
        if not arrays.is_host:
            copy = values * 1  # the objective may reuse its output array
            self._unchecked.append(Evaluation(copy, self.last_samples))
        elif not arrays.xp.isfinite(values).all():
            self._refuse(Evaluation(values, self.last_samples), x)

    def take_unchecked(self) -> list[Evaluation]:
        """The evaluations whose check was put off. The log forgets them."""
        unchecked = self._unchecked
        self._unchecked = []
        return unchecked

    def discard_unchecked(self) -> None:
        """Forget the evaluations whose check was put off, since their values will not be used."""
        self._unchecked = []

    def verify(self, evaluations: Sequence[Evaluation], x: Array, arrays: Arrays) -> None:
        """Make the check that was put off. If all is well, that takes one wait for the device."""
        if evaluations and not arrays.get(all_finite(evaluations, arrays)):
            self.last_pair = None
            for evaluation in evaluations:
                self._refuse(evaluation, x)

    def _refuse(self, evaluation: Evaluation, x: Array) -> None:
        """Raise for the first value that is not finite, if there is one, and note its sample."""
        values, samples = evaluation
        for index, value in enumerate(values.tolist()):
            if not math.isfinite(value):
                if samples is not None and len(samples) == len(values):
                    samples = samples[index : index + 1]
                self.last_samples = samples
                raise not_finite(value, x)
