"""The figures that nodes report about a run, such as how many samples they have skipped.

To add one, put a `Figure` into `FIGURES`. Each record of a node then has its value under its name. The value
for the whole network is in each row of history.json, and that of the last row is in summary.json.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import numpy as np
from pydantic import FiniteFloat, TypeAdapter

from zoma_node.method.constraints import unconstrained
from zoma_node.method.directions import dense
from zoma_node.method.findings import Evidence, Obstacle, Rule
from zoma_node.method.node_estimator import FLAT
from zoma_node.method.pieces import is_large
from zoma_node.method.round import Method
from zoma_node.method.sketch import SKETCH_SIZE
from zoma_node.method.state import State
from zoma_node.store.models import FigureValues

Value = TypeVar("Value")


@dataclass(frozen=True)
class Figure(Generic[Value]):
    name: str
    """Its key in the files."""
    kind: TypeAdapter[Value]
    """Its type. A stored value of another type counts as damage."""
    default: Value
    """What a file means if it lacks the key. The history and the summary leave this value out."""
    read: Callable[[Method, State], Sequence[Value]]
    """Returns the values of the nodes that the state holds: one node, or all of them in a simulation."""
    combine: Callable[[Sequence[Value]], Value]
    """Makes one value of the values of several nodes."""
    is_cumulative: bool = False
    """Nodes count anew in each stage, that is, whenever a node has left or joined.

    A cumulative figure covers the whole run: `combine` is also given the result of the earlier stages, or at
    first `default`. Any other figure covers only the nodes that are present, as they are at that round.
    """
    in_summary: bool = True

    def value_in(self, values: FigureValues) -> Value:
        return cast(Value, values.get(self.name, self.default))


def _choices_of_auto(method: Method, state: State) -> list[dict[str, float] | None]:
    """All nodes choose alike, so one value stands for all."""
    return [method.steering.tuner.choices(state.decisions)]


def _unfelt_entries(method: Method, state: State) -> list[list[int]]:
    blocks = method.stepper.blocks
    has_estimates = state.estimate.calls and not method.steering.tuner.measured(state.decisions)
    if blocks.dimension > SKETCH_SIZE or not has_estimates:
        return [[]]
    return [np.flatnonzero(g == 0).tolist() for g in blocks.rows(dense(state.estimate.g))]


def _last_moves(method: Method, state: State) -> list[float]:
    blocks = method.stepper.blocks
    is_searching = method.steering.tuner.measured(state.decisions)
    if method.stepper.project is unconstrained or is_searching or is_large(blocks.dimension):
        return [0.0]
    by_node = zip(blocks.rows(state.position.z), state.estimate.by_node, strict=True)
    moves = [
        z - blocks.arrays.get(node.grace.z_estimated)
        for z, node in by_node
        if node.grace.z_estimated is not None
    ]
    return [float(np.nan_to_num(np.abs(moves)).max(initial=0.0))]


def _finding(
    name: str, kind: TypeAdapter[Value], field: str, default: Value, in_summary: bool = False
) -> Figure[Value]:
    """The figure for a field of `auto`'s findings. All nodes find alike, so one value stands for all."""

    def read(method: Method, state: State) -> list[Value]:
        return [getattr(method.steering.tuner.findings(state.decisions), field, default)]

    return Figure(name, kind, default, read, lambda values: values[0], in_summary=in_summary)


# The samples that failed, and were left out under `on_failure: skip`.
SKIPPED = Figure[int](
    name="skipped",
    kind=TypeAdapter(int),
    default=0,
    read=lambda method, state: [estimate.failures.skipped for estimate in state.estimate.by_node],
    combine=sum,
    is_cumulative=True,
)
# Whether the objective's values have all been counts or rounded, and the latest probes changed none.
IS_FLAT = Figure[bool](
    name="flat",
    kind=TypeAdapter(bool),
    default=False,
    read=lambda method, state: [estimate.flatness == FLAT for estimate in state.estimate.by_node],
    combine=all,
    in_summary=False,
)
# The entries whose estimate is exactly 0, before any constraint. A sketched model has none.
UNFELT = Figure[list[int]](
    name="unfelt",
    kind=TypeAdapter(list[int]),
    default=[],
    read=_unfelt_entries,
    combine=lambda by_node: sorted(set(by_node[0]).intersection(*by_node[1:])),
    in_summary=False,
)
# The greatest change of any entry in the latest round, under constraints. A model that leaps from one bound
# to the other has a projected gradient of 0, and may be in the same place at every record.
LAST_MOVE = Figure[float](
    name="last_move",
    kind=TypeAdapter(FiniteFloat),
    default=0.0,
    read=_last_moves,
    combine=max,
    in_summary=False,
)
# The settings that `step_x: auto` has chosen, by name.
TUNED = Figure[dict[str, float] | None](
    name="tuned",
    kind=TypeAdapter(dict[str, FiniteFloat] | None),
    default=None,
    read=_choices_of_auto,
    combine=lambda choices: choices[0],
)
# The rule by which it moves, and what it knows about its result.
RULE = _finding("rule", TypeAdapter[Rule | None](Rule | None), "rule", default=None, in_summary=True)
PASSED = _finding("passed", TypeAdapter[Evidence | None](Evidence | None), "evidence", default=None)
OBSTACLE = _finding("obstacle", TypeAdapter[Obstacle | None](Obstacle | None), "obstacle", default=None)
OBSTACLE_ENTRY = _finding("obstacle_entry", TypeAdapter[int | None](int | None), "entry", default=None)
IS_NOISE_FREE = _finding("noise_free", TypeAdapter(bool), "is_noise_free", default=False)
IS_GAINING = _finding("gaining", TypeAdapter(bool), "is_gaining", default=False)
FIGURES: tuple[Figure[Any], ...] = (
    SKIPPED,
    IS_FLAT,
    UNFELT,
    LAST_MOVE,
    TUNED,
    RULE,
    PASSED,
    OBSTACLE,
    OBSTACLE_ENTRY,
    IS_NOISE_FREE,
    IS_GAINING,
)


def read_figures(method: Method, state: State) -> FigureValues:
    """Returns every figure, combined over the nodes that the state holds."""
    values: FigureValues = {}
    for figure in FIGURES:
        value = figure.combine(figure.read(method, state))
        # Most are at their default, and a run may record often.
        values[figure.name] = (
            figure.default if value == figure.default else figure.kind.validate_python(value)
        )
    return values


def figure_names() -> list[str]:
    return [figure.name for figure in FIGURES]


def validated(stored: FigureValues) -> FigureValues:
    """Returns the entries that are declared figures. Raises ValueError if one has the wrong type."""
    return {
        figure.name: figure.kind.validate_python(stored[figure.name])
        for figure in FIGURES
        if figure.name in stored
    }


def accumulated(earlier_stages: FigureValues, nodes: Sequence[FigureValues]) -> FigureValues:
    """Returns the cumulative figures of the earlier stages and of these nodes together."""
    return {
        figure.name: figure.combine([figure.value_in(values) for values in (earlier_stages, *nodes)])
        for figure in FIGURES
        if figure.is_cumulative
    }


def of_network(present_nodes: Sequence[FigureValues], cumulative: FigureValues) -> FigureValues:
    """Returns the figures for a row of the history. `cumulative` is what `accumulated` has returned."""
    network: FigureValues = {}
    for figure in FIGURES:
        if figure.is_cumulative:
            value = figure.value_in(cumulative)
        else:
            value = figure.combine([figure.value_in(values) for values in present_nodes])
        if value != figure.default:
            network[figure.name] = value
    return network


def for_summary(last_row: FigureValues) -> FigureValues:
    return {
        figure.name: last_row[figure.name]
        for figure in FIGURES
        if figure.in_summary and figure.name in last_row
    }
