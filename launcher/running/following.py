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
NOT_APPLIED = (
    "`target` is not applied, since no launcher watches these nodes. Use tolerance, max_calls or max_seconds."
)


class Enough(Exception):
    """The run is complete at the record that was seen last."""


class Follower:
    def __init__(
        self, experiment: Experiment, callback: Callback | None, shown: Display, earlier: list[Row]
    ) -> None:
        """A resumed run has `earlier` rows. The last of them may meet the target, but is not news."""
        self._experiment, self._callback, self._shown = experiment, callback, shown
        self._target = Level.parse(text) if (text := experiment.settings.target) else None
        self._first = earlier[0] if earlier else None
        self._told = earlier[-1].round if earlier else -1
        self.next_round = max(0, self._told)
        self.cut: Cut | None = None
        """The record that was seen last."""

    @property
    def is_idle(self) -> bool:
        return not (self._target or self._callback)

    def see(self, row: Row, models: HostArray, dim_x: int) -> None:
        """Raises `Enough` if the run is to end here."""
        self._first, self.next_round = self._first or row, row.round + 1
        self.cut = cut = Cut(round=row.round)
        if self._callback and row.round > self._told:
            mean = mean_model(models)
            answer = self._callback(row.flattened() | {"x": mean[:dim_x], "y": mean[dim_x:]})
            if isinstance(answer, bool | np.bool_) and answer:  # not whatever a lambda happens to return
                cut.by = "callback"
        if target := self._target:
            if target.rising is None:
                self._target = target = target.directed(self._first.metrics.get(target.metric))
                self._shown.say(f"target: taken as {target}. Write <= or >= to fix the direction.")
            if target.is_met(row.round, row.metrics) and not lacks_values(self._experiment, row):
                cut.by = "target"
        if cut.by:
            raise Enough

    def check(self, row: Row) -> None:
        check_target(self._experiment, lambda: row.metrics, ())


def check_target(
    experiment: Experiment, names: Callable[[], Collection[str]], taken: Collection[str] = ALWAYS_RECORDED
) -> None:
    """`names` gives the metrics, which may take a while. Those `taken` for granted need no look."""
    if not (text := experiment.settings.target) or (metric := Level.parse(text).metric) in taken:
        return
    if metric not in (known := names()):
        remedy = suggestion(metric, [*known, *taken])
        raise InputError(f"target: this run records no metric {metric!r}. {remedy}")
