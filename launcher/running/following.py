"""Going through a run's records in order, for a `target` or a callback that may end it at one of them."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from launcher.progress import Display
from launcher.results.advice import lacks_values
from launcher.results.directory import mean_model
from launcher.results.models import ALWAYS_RECORDED, Cut, Row
from zoma_node.config.experiment import Experiment
from zoma_node.config.level import Level
from zoma_node.errors import InputError, suggestion
from zoma_node.method.arrays import HostArray

Callback = Callable[[dict[str, Any]], object]
"""The user's function. It gets a row's numbers and the mean `x` and `y`, and returns True to end the run."""

NOT_APPLIED = (
    "`target` is not applied, since no launcher watches these nodes. Use tolerance, max_calls or max_seconds."
)


class Enough(Exception):
    """The run is complete at the record that was seen last."""


class Follower:
    """Is shown the rows of a run one by one. It calls the callback on each, and tests it for the target."""

    def __init__(
        self, experiment: Experiment, callback: Callback | None, shown: Display, earlier: list[Row]
    ) -> None:
        """A resumed run has `earlier` rows. The last is tested again, but not given to the callback again."""
        self._experiment = experiment
        self._callback = callback
        self._shown = shown
        self._target = Level.parse(experiment.settings.target) if experiment.settings.target else None
        self._first_row = earlier[0] if earlier else None
        self._last_earlier_round = earlier[-1].round if earlier else -1
        self.next_round = max(0, self._last_earlier_round)
        """The first round that it has yet to see."""
        self.cut: Cut | None = None
        """The round that it saw last, and what has ended the run there, if anything."""

    @property
    def is_idle(self) -> bool:
        return not (self._target or self._callback)

    def see(self, row: Row, models: HostArray, dim_x: int) -> None:
        """Raises `Enough` if the run is to end at this row. `models` has a row for each node."""
        self._first_row = self._first_row or row
        self.next_round = row.round + 1
        self.cut = Cut(round=row.round)
        if self._callback_ends_run(row, models, dim_x):
            self.cut.by = "callback"
        if self._meets_target(row, self._first_row):
            self.cut.by = "target"
        if self.cut.by:
            raise Enough

    def check(self, row: Row) -> None:
        """Raises InputError if the row lacks the target's metric."""
        check_target(self._experiment, lambda: row.metrics, ())

    def _callback_ends_run(self, row: Row, models: HostArray, dim_x: int) -> bool:
        if not self._callback or row.round <= self._last_earlier_round:
            return False
        mean = mean_model(models)
        answer = self._callback(row.flattened() | {"x": mean[:dim_x], "y": mean[dim_x:]})
        # Only True counts, and not whatever a lambda happens to return.
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _meets_target(self, row: Row, first_row: Row) -> bool:
        if not self._target:
            return False
        if self._target.rising is None:  # given with `=`, so the first value decides the direction
            self._target = self._target.directed(first_row.metrics.get(self._target.metric))
            self._shown.say(f"target: taken as {self._target}. Write <= or >= to fix the direction.")
        return self._target.is_met(row.round, row.metrics) and not lacks_values(self._experiment, row)


def check_target(
    experiment: Experiment, names: Callable[[], Collection[str]], taken: Collection[str] = ALWAYS_RECORDED
) -> None:
    """Raises InputError if the target names a metric that the run does not record.

    `names` returns the run's metrics. That may be slow, so it is not called for those `taken` for granted.
    """
    if not experiment.settings.target:
        return
    metric = Level.parse(experiment.settings.target).metric
    if metric in taken:
        return
    recorded = names()
    if metric not in recorded:
        remedy = suggestion(metric, [*recorded, *taken])
        raise InputError(f"target: this run records no metric {metric!r}. {remedy}")
