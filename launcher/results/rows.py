"""The parts of one row of a run's history. Networked runs and the simulator share these.

`models` always has a row for each node. So has `readings`, where a node's row is the value of its objective,
followed by its gradient estimate or a sketch of that.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from launcher.results.directory import mean_model
from launcher.results.models import ByNode, MetricValues, Row
from zoma_node.method.arrays import HostArray
from zoma_node.method.readings import OwnReading
from zoma_node.method.readings import figures as metrics_of_readings
from zoma_node.method.sketch import length
from zoma_node.runtime.figures import accumulated, of_network
from zoma_node.runtime.recording import finite
from zoma_node.store.models import FigureValues, Progress


class Totals(NamedTuple):
    """What all nodes have spent and counted since the run began."""

    oracle_calls: int = 0
    payload: int = 0
    wire: int = 0
    figures: FigureValues = {}  # the cumulative ones

    def plus(self, nodes: Collection[Progress]) -> "Totals":
        """Returns the totals with one more stage, in which the nodes have come this far."""
        return self._replace(
            oracle_calls=self.oracle_calls + sum(node.oracle_calls for node in nodes),
            payload=self.payload + sum(node.payload for node in nodes),
            figures=accumulated(self.figures, [node.figures for node in nodes]),
        )


def row_of(
    present: Sequence[Progress],
    totals: Totals,
    metrics: MetricValues,
    seconds: float,
    drift: float,
    *,
    ending: str | None,
    absent: int,
) -> Row:
    """`present` has the progress of each node that is there, or a simulation's progress of all."""
    row = Row(
        round=present[0].round,
        oracle_calls=totals.oracle_calls,
        payload=totals.payload,
        wire=totals.wire,
        seconds=seconds,
        metrics=metrics,
        drift=drift,
        figures=of_network([node.figures for node in present], totals.figures),
    )
    # A field that was never set is left out of the file.
    if ending:
        row.ending = ending
    if absent:
        row.absent = absent
    return row


def consensus_error(models: HostArray) -> float:
    """Returns the nodes' root-mean-square distance from their mean."""
    mean = mean_model(models)
    squares = sum(float(np.square(model - mean, dtype=float).sum()) for model in models)
    # The mean of equal models may differ from them by rounding.
    return math.sqrt(squares / len(models)) if (models != models[0]).any() else 0.0


def drift_of(models: HostArray, start: HostArray | None) -> float:
    """Returns the mean model's distance from `start`, or 0 if that is unknown or not finite."""
    if start is None:
        return 0.0
    with np.errstate(all="ignore"):
        drift = length(mean_model(models) - start)
    return drift if math.isfinite(drift) else 0.0


def with_readings(metrics: MetricValues, readings: HostArray, reserved: Collection[str] = ()) -> MetricValues:
    """Returns the metrics with `objective` and `grad_estimate`, and with `consensus_error` last.

    A metric that the problem defines keeps its name. `reserved` lists such names, which `metrics` may lack.
    """
    with np.errstate(all="ignore"):
        estimates = finite(metrics_of_readings(readings))
    taken = {*metrics, *reserved}
    joined = metrics | {name: value for name, value in estimates.items() if name not in taken}
    return dict(sorted(joined.items(), key=lambda item: item[0] == "consensus_error"))


def note_balance(row: Row, readings: HostArray | None) -> None:
    """Marks the row as `balanced` if the nodes have gradients that cancel exactly.

    That is a solution, whereas gradients that are all zero may mean a plateau.
    """
    if readings is not None and row.metrics.get("grad_estimate") == 0 and readings[:, 1:].any():
        row.balanced = True


def note_nodes(
    row: Row, readings: Mapping[int, OwnReading], objectives: Mapping[int, float], node_count: int
) -> None:
    """Gives the row the figures of each node's own objective, from the `readings` of those that are present.

    Where the problem's metrics have found the nodes' `objectives`, those take the place of the readings'.
    """
    if not readings:
        return

    def listed(values: Iterable[float]) -> list[float | None]:
        known = {node: value for node, value in zip(readings, values, strict=True) if math.isfinite(value)}
        return [known.get(node) for node in range(node_count)]

    _, slopes, noises, weights = zip(*readings.values(), strict=True)
    values = [objectives.get(node, reading.objective) for node, reading in readings.items()]
    row.nodes = ByNode(objective=listed(values), grad_estimate=listed(slopes))
    if any(noises):
        row.nodes.noise = listed(noises)
    if set(weights) != {1.0}:
        row.nodes.weight = listed(weights)


def figures_by_round(rows: Iterable[Row], node_count: int) -> dict[int, ByNode]:
    """Returns the nodes' own figures, of the rows that have them. Those from older releases do not."""
    return {
        row.round: row.nodes
        for row in rows
        if row.nodes and len(row.nodes.objective) == len(row.nodes.grad_estimate) == node_count
    }
