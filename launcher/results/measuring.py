"""Computing a problem's metrics in the launcher. That runs the user's code, which may be slow or fail."""

import contextlib
import sys
import time

import numpy as np

from launcher.results.directory import mean_model
from zoma_node.config.experiment import Experiment
from zoma_node.errors import ZomaError, shortages_explained
from zoma_node.method.arrays import HostArray
from zoma_node.net.presence import Stage
from zoma_node.problems.builder import AnyBuilder, Metrics
from zoma_node.problems.catalog import builder_for
from zoma_node.store.models import Setup

_TOO_SLOW = "some records were left without the problem's metrics, which are slow. A resume computes them."


class ProblemMetrics:
    """Metrics that are too slow or that fail cost the run only a `warning`."""

    def __init__(
        self,
        experiment: Experiment,
        compartment: contextlib.AbstractContextManager[None],
        builder: AnyBuilder | None,
    ) -> None:
        """The user's code runs inside `compartment`, which gives it its own copy of the user's modules."""
        self._experiment = experiment
        self._compartment = compartment
        self._builder = builder
        self._functions: dict[tuple[int, ...], Metrics] = {}  # by the nodes whose problems they evaluate
        self._seconds_needed = 0.0  # by the latest computation
        self._has_failed = False
        self.warning: str | None = None

    def compute(
        self, models: HostArray, nodes: tuple[int, ...], setup: Setup, first_stage: Stage, seconds_left: float
    ) -> dict[str, float] | None:
        """Returns the metrics at the mean of the models, or None if they fail or would take too long.

        They include the metrics of the problems of `nodes`. With no nodes, they are only those of the whole
        run, such as `problem.metrics`.
        """
        if self._seconds_needed > seconds_left:
            self.warning = self.warning or _TOO_SLOW
            return None
        if self._has_failed:
            return None
        began = time.monotonic()
        x, y = np.split(mean_model(models), [setup.dim_x])
        # If Ctrl-C cuts the first computation short, no other may start where time is limited.
        self._seconds_needed = self._seconds_needed or sys.float_info.max
        try:
            with self._compartment, shortages_explained():
                values = self._function_for(nodes, setup, first_stage)(x, y)
        except ZomaError as error:
            self._has_failed = True
            self.warning = f"the problem's metrics could not be computed: {error}"
            return None
        self._seconds_needed = time.monotonic() - began
        return values

    def _function_for(self, nodes: tuple[int, ...], setup: Setup, first_stage: Stage) -> Metrics:
        if nodes in self._functions:
            return self._functions[nodes]
        names = self._experiment.topology.names
        seed = setup.seed or 0
        builder = self._builder or builder_for(self._experiment.problem, names)
        # A function holds the data of its nodes, so those for other nodes make way.
        self._functions = {group: function for group, function in self._functions.items() if not group}
        if nodes:
            first_members = tuple(first_stage.members(len(names)))
            self._functions[nodes] = builder.metrics_among(seed, setup.info, nodes, first_members)
        else:
            self._functions[nodes] = builder.remaining_metrics(seed, setup.info, {})
        builder.forget_data()
        return self._functions[nodes]
