"""Finding an experiment's faults before any node starts."""

import contextlib
import functools
import textwrap
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from launcher.results.best import check_best
from launcher.results.board import check_board
from launcher.running.device_trial import Trial, try_device
from launcher.running.extent import extent
from launcher.running.following import check_target
from zoma_node.config.experiment import Experiment
from zoma_node.config.settings import Settings
from zoma_node.data.info import DataInfo, Gaps, Labels
from zoma_node.data.layout import check_alike
from zoma_node.method.arrays import Array
from zoma_node.method.blocks import Pair
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.pooling import SimulatedPool
from zoma_node.method.presets import Parameters
from zoma_node.method.state import State
from zoma_node.method.stepper import WHOLE, Position, Stepper
from zoma_node.method.strategies import STRATEGIES
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder, Total, labels_line
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.placement import CPU
from zoma_node.problems.settings import UserSettings
from zoma_node.problems.user_code import load_function
from zoma_node.problems.user_files import check_names
from zoma_node.runtime import assembly, node_problem, planning
from zoma_node.runtime.handling import handling_for
from zoma_node.runtime.logs import Warnings, logging_to
from zoma_node.runtime.passes import time_pass
from zoma_node.runtime.recording import disk_needed
from zoma_node.store.space import Need, size_text
from zoma_node.wording import counted, first_few, printable

_NOTABLE_BYTES = 100e6
_MOST_NAMED = 4
_MOST_FEATURES = 120  # about a screen of names. model.npz has them all
_LINE_WIDTH = 110
_UNEQUAL_ROWS = 3  # times those of the smallest shard. Less is often only the chance of a split


class Checked(NamedTuple):
    builder: AnyBuilder
    description: list[str]
    uses_torch: bool
    labels: Labels | None
    warnings: list[str]
    need: Need = Need(0, 0)  # on the disk, for the whole run directory
    trials: Sequence[Callable[[], Trial]] = ()  # one for each accelerator that the problems were built on


def pooled_info(builder: AnyBuilder, nodes: Sequence[int] = ()) -> DataInfo:
    """What the nodes will agree on about their files: these, or else all."""
    if not builder.file_per_node:
        return builder.describe(0)
    return functools.reduce(DataInfo.merge, map(builder.describe, nodes or range(len(builder.names))))


def with_pooled_means(
    builder: AnyBuilder, seed: int, info: DataInfo, nodes: Sequence[int], total: Total
) -> DataInfo:
    """`info` with the means that these nodes fill in for missing values, if they do."""
    sums = [vector for node in nodes if (vector := builder.column_sums(node, seed, info)) is not None]
    return builder.with_means(info, total(sums)) if sums else info


def gaps_in_all(builder: AnyBuilder) -> Gaps | None:
    """What `problem.missing` has done to the files of the nodes whose rows the builder has read."""
    facts = filter(None, map(builder.table_facts, range(len(builder.names))))
    return Gaps.of_all((fact.gaps for fact in facts), builder.file_per_node)


def preflight_elsewhere(experiment: Experiment) -> Checked:
    """A user's problem is not built, since it may need things that only its own host has."""
    return preflight(experiment, [] if isinstance(experiment.problem, UserSettings) else [0], here=False)


def preflight(
    experiment: Experiment, nodes: Iterable[int], *, here: bool = True, thorough: bool = False
) -> Checked:
    """Build the problems of `nodes`. Unless they will run `here`, their devices are not looked for.

    Only if it is `thorough` does it use those devices, and run a first round of many calls for a moment.
    """
    settings = experiment.settings
    check_board(settings)
    check_names(experiment.problem, settings.own_parts)
    builder = builder_for(experiment.problem, experiment.topology.names)
    info = pooled_info(builder)
    seed = 0 if settings.seed == "random" else settings.seed
    check_alike(info.layouts)
    labels = builder.labels(info)
    warnings = list(builder.warnings(info))
    nodes = list(nodes)
    if not nodes:
        return Checked(builder, [], False, labels, warnings)
    all_nodes = range(len(builder.names))
    info = with_pooled_means(builder, seed, info, all_nodes, functools.partial(np.sum, axis=0))

    shapes = []
    sizes = []
    rows = []
    first_node_on: dict[str, int] = {}  # by the name of the arrays, such as `torch on cuda:0`
    for node in nodes:
        device = node_problem.device_of(experiment, node)._replace(is_spared=not thorough) if here else CPU
        with logging_to(Warnings(warnings)):
            problem = node_problem.make_problem(experiment, builder, node, seed, info, device)
        with contextlib.closing(problem):
            shapes.append((problem.dim_x, problem.dim_y))
            sizes.append(problem.size or 0)
            rows.append(problem.rows_in_shard() or 0)
            builder.weight(node, rows[-1])  # which refuses a stream under `rows`
            first_node_on.setdefault(str(problem.arrays), node)
            start = node_problem.projection_of(problem)(node_problem.start_point(experiment, problem))
            if node == nodes[-1]:
                parameters = planning.make_parameters(experiment, max(sizes), shapes)
                planning.check_exchanges(experiment, problem, parameters)
                smoothing = planning.make_smoothing(experiment, problem, parameters)
                if thorough:
                    probing = planning.make_probing(experiment, problem)
                    warnings += time_pass(problem, parameters, smoothing, probing, start)
    if thorough and experiment.problem.node_weights is None:
        warnings += _unequal_shards(rows)
    need = Need(0, 0)
    if here or not settings.own_parts.references:  # a part may need libraries that only the hosts have
        need = _disk_needed(
            experiment, problem, parameters, _first_state(experiment, problem, parameters, start)
        )

    if getattr(experiment.problem, "test_data", None):
        builder.metrics(seed, info)
        warnings += builder.test_warnings(info)
    if isinstance(experiment.problem, UserSettings) and experiment.problem.metrics:
        load_function(experiment.problem.metrics, experiment.problem.include)
    x, y = np.split(problem.arrays.get(start), [problem.dim_x])
    metric_names = functools.cache(lambda: builder.metrics(seed, info)(x, y))
    check_target(experiment, metric_names)
    check_best(experiment, handling_for(experiment, problem), metric_names)

    description = [
        *_problem_lines(experiment, shapes[0], sizes, labels),
        *_table_lines(builder, nodes[0]),
        *_estimator_lines(settings, parameters, smoothing, shapes[0]),
    ]
    if sum(need) > _NOTABLE_BYTES:
        description.append(f"disk       up to {size_text(sum(need))}")
    description.append(_run_line(settings, sorted(first_node_on)))
    trials = [
        functools.partial(try_device, experiment, builder, node, seed, info, parameters)
        for place, node in first_node_on.items()
        if not place.endswith("cpu")
    ]
    uses_torch = any("torch" in place for place in first_node_on)
    return Checked(builder, description, uses_torch, labels, warnings, need, trials)


def _unequal_shards(rows: Sequence[int]) -> list[str]:
    if not 0 < _UNEQUAL_ROWS * min(rows) <= max(rows):
        return []
    return [
        f"the nodes have from {min(rows):,} to {max(rows):,} rows, but count alike, so a row of the smallest "
        f"shard counts {max(rows) / min(rows):,.0f} times as much as one of the largest. For the answer of "
        "all rows in one place, set `problem.node_weights: rows`. To keep it so, set `equal`."
    ]


def _first_state(experiment: Experiment, problem: Problem, parameters: Parameters, start: Array) -> State:
    """That of one node. Making it also loads the user's own parts, and tries them once."""
    estimator = assembly.make_estimator(experiment, problem, parameters, seed=0, node=0)
    parts = assembly.make_parts(experiment, problem, estimator, seed=0, node=0)
    pool = SimulatedPool(planning.routes_in(experiment.topology))
    state = assembly.make_method(experiment, problem, parts, LocalNodes([estimator], pool)).init(start)
    if experiment.settings.strategy not in STRATEGIES:
        _try_exchanging_round(parts.stepper, state.position)
    return state


def _try_exchanging_round(stepper: Stepper, position: Position) -> None:
    """As on a node whose neighbours agree with it, and whose gradient is 1 in every entry."""
    stepper.update(position, position.z * 0 + 1, stepper.local_steps - 1, lambda v, phase, span=WHOLE: v * 0)


def _disk_needed(experiment: Experiment, problem: Problem, parameters: Parameters, state: State) -> Need:
    """For the whole run directory."""
    handling = handling_for(experiment, problem)
    each = disk_needed(experiment, handling, state, planning.make_schedule(experiment, problem, parameters))
    nodes = len(experiment.topology)
    model_bytes = state.position.z.nbytes
    result = (nodes + 1) * model_bytes
    if handling.spare_checkpoints:  # each node writes its own model too
        return Need(nodes * (each.least + model_bytes) + result, nodes * each.records)
    # A large model's result takes the place of the older checkpoint.
    return Need(max(nodes * each.least, nodes * each.least // 2 + result), nodes * each.records)


def _problem_lines(
    experiment: Experiment, shape: tuple[int, int], sizes: Sequence[int], labels: Labels | None
) -> list[str]:
    topology = experiment.topology
    nodes = counted(len(topology), "node")
    links = counted(len(topology.edges), "link")
    dim_x, dim_y = shape
    size_range = f"{min(sizes):,} to {max(sizes):,}" if min(sizes) < max(sizes) else f"{max(sizes):,}"
    samples = f"{size_range} samples a node" if max(sizes) else "an endless stream"
    lines = [
        f"topology   {nodes}, {links}, diameter {topology.diameter}",
        f"problem    {experiment.problem.kind}, x of {dim_x:,} and y of {dim_y:,}, {samples}",
    ]
    slow_nodes = [f"{node.work:g} on node {node.name}" for node in topology.nodes if node.work < 1]
    if slow_nodes:
        lines.append(f"work       {first_few(slow_nodes, _MOST_NAMED)}, as a share of the calls below")
    if labels:
        lines.append(f"labels     {labels_line(labels)}")
    return lines


def _table_lines(builder: AnyBuilder, node: int) -> list[str]:
    lines = []
    facts = builder.table_facts(node)
    if facts and facts.feature_names:
        names = first_few(list(map(printable, facts.feature_names)), _MOST_FEATURES)
        lines += textwrap.wrap(
            f"features   {len(facts.feature_names):,}: {names}",
            _LINE_WIDTH,
            subsequent_indent=" " * len("features   "),
            break_on_hyphens=False,
        )
    if gaps := gaps_in_all(builder):
        lines.append(f"missing    {gaps}")
    return lines


def _estimator_lines(
    settings: Settings, parameters: Parameters, smoothing: Pair, shape: tuple[int, int]
) -> list[str]:
    dim_x, dim_y = shape
    lines = [
        f"estimator  {settings.estimator.method}, {parameters.directions} directions, p {parameters.p:.4g}, "
        f"beta {parameters.beta:g}, batch {parameters.batch}, large_batch {parameters.large_batch}, "
        f"initial_batch {parameters.initial_batch}"
    ]
    if parameters.is_random:
        lengths = f"{smoothing[0]:.3g} and {smoothing[1]:.3g}" if dim_y else f"{smoothing[0]:.3g}"
        fixed_smoothing = "" if settings.auto else f", smoothing {lengths}"
        stencil = parameters.stencil
        sides = f"{stencil.per_sample} directions a sample" if stencil.is_grouped else parameters.differences
        lines.append(f"probes     {sides}{fixed_smoothing}")
    first_calls = parameters.initial_batch * parameters.calls_a_sample(dim_x, dim_y).full
    later_calls = parameters.calls_a_round(dim_x, dim_y)
    unless = ", unless auto chooses a search" if settings.auto else ""
    lines.append(
        f"calls      {first_calls:,} in round 0, and then {later_calls:,.0f} a round, on each node{unless}"
    )
    return lines


def _run_line(settings: Settings, places: Sequence[str]) -> str:
    return (
        f"run        {Path(settings.strategy).name}, {extent(settings)}, {_steps(settings)}, "
        f"seed {settings.seed}, {settings.dtype} in {', '.join(places)}"
    )


def _steps(settings: Settings) -> str:
    if not settings.auto:
        optimism = f", optimism {settings.optimism:g}" if settings.optimism else ""
        return f"steps {settings.step_x} and {settings.step_y}{optimism}"
    tunable = {"step_y": settings.step_y, "optimism": settings.optimism}
    tunable |= settings.estimator.model_dump(include={"smoothing", "smoothing_x", "smoothing_y"})
    pinned = " and ".join(f"{key} {value:g}" for key, value in tunable.items() if value not in (None, "auto"))
    exception = f" (but {pinned} as given)" if pinned else ""
    return f"auto steps, smoothing and optimism{exception}"
