"""Finding an experiment's faults before any node starts."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from launcher.running.device_trial import Trial, try_device
from launcher.running.following import check_target
from launcher.wording import extent
from zoma_node.config.experiment import Experiment
from zoma_node.config.settings import Settings
from zoma_node.data.info import DataInfo, Labels
from zoma_node.data.layout import check_alike
from zoma_node.method.arrays import Array
from zoma_node.method.pooling import Pool
from zoma_node.method.presets import RANDOM, Parameters
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder, labels_line
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.placement import CPU
from zoma_node.problems.settings import UserSettings
from zoma_node.problems.user_code import load_function
from zoma_node.problems.user_files import check_names
from zoma_node.runtime import assembly
from zoma_node.runtime.logs import Warnings, logging_to
from zoma_node.runtime.passes import time_pass
from zoma_node.runtime.recording import disk_needed
from zoma_node.runtime.regrouping import tree_of
from zoma_node.store.space import Need, size_text

_NOTABLE_BYTES = 100e6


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
    nodes = (nodes or range(len(builder.names))) if builder.file_per_node else [0]
    return functools.reduce(DataInfo.merge, map(builder.describe, nodes))


def preflight_elsewhere(experiment: Experiment) -> Checked:
    """A user's problem is not built, since it may need things that only its own host has."""
    return preflight(experiment, [] if isinstance(experiment.problem, UserSettings) else [0], here=False)


def preflight(
    experiment: Experiment, nodes: Iterable[int], *, here: bool = True, thorough: bool = False
) -> Checked:
    """Build the problems of `nodes`. Unless they will run `here`, their devices are not looked for.

    Only if it is `thorough` does it use those devices, and run a first round of many calls for a moment.
    """
    settings, topology = experiment.settings, experiment.topology
    check_names(experiment.problem)
    builder = builder_for(experiment.problem, topology.names)
    info, seed = pooled_info(builder), 0 if settings.seed == "random" else settings.seed
    check_alike(info.layouts)
    labels, warnings = builder.labels(info), list(builder.warnings(info))
    shapes, sizes, places, nodes = [], [], dict[str, int](), list(nodes)
    if not nodes:
        return Checked(builder, [], False, labels, warnings)
    for node in nodes:
        device = assembly.device_of(experiment, node)._replace(is_spared=not thorough) if here else CPU
        with logging_to(Warnings(warnings)):
            problem = assembly.make_problem(experiment, builder, node, seed, info, device)
        with contextlib.closing(problem):
            shapes.append((problem.dim_x, problem.dim_y))
            sizes.append(problem.size or 0)
            places.setdefault(str(problem.arrays), node)
            start = assembly.make_strategy(experiment, problem).project(
                assembly.start_point(experiment, problem)
            )
            if node == nodes[-1]:
                used = assembly.make_parameters(experiment, max(sizes), shapes)
                assembly.check_exchanges(experiment, problem, used)
                smoothing = assembly.make_smoothing(experiment, problem, used)
                warnings += time_pass(problem, used, smoothing, start) if thorough else []
    need = _disk_needed(experiment, problem, used, start)
    if getattr(experiment.problem, "test_data", None):
        builder.metrics(seed, info)
        warnings += builder.test_warnings(info)
    if isinstance(experiment.problem, UserSettings) and experiment.problem.metrics:
        load_function(experiment.problem.metrics, experiment.problem.include)
    x, y = np.split(problem.arrays.get(start), [problem.dim_x])
    check_target(experiment, lambda: builder.metrics(seed, info)(x, y))
    samples = f"{min(sizes):,} to {max(sizes):,} samples a node" if max(sizes) else "an endless stream"
    description = [
        f"topology   {len(topology)} nodes, {len(topology.edges)} links, diameter {topology.diameter}",
        f"problem    {experiment.problem.kind}, x of {shapes[0][0]:,} and y of {shapes[0][1]:,}, {samples}",
        *([f"labels     {labels_line(labels)}"] if labels else []),
        f"estimator  {settings.estimator.method}, {used.directions} directions, p {used.p:.4g}, "
        f"beta {used.beta:g}, batch {used.batch}, large_batch {used.large_batch}, "
        f"initial_batch {used.initial_batch}",
        *(
            [f"probes     {_probes(settings, used, smoothing, problem.dim_y)}"]
            if used.directions in RANDOM
            else []
        ),
        f"calls      {used.initial_batch * used.calls_a_sample(*shapes[0])[0]:,} in round 0, and then "
        f"{used.calls_a_round(*shapes[0]):,.0f} a round, on each node",
        *([f"disk       up to {size_text(sum(need))}"] if sum(need) > _NOTABLE_BYTES else []),
        f"run        {settings.strategy}, {extent(settings)}, {_steps(settings)}, "
        f"seed {settings.seed}, {settings.dtype} in {', '.join(sorted(places))}",
    ]
    accelerated = [node for place, node in places.items() if not place.endswith("cpu")]
    trials = [functools.partial(try_device, experiment, builder, at, seed, info, used) for at in accelerated]
    uses_torch = any("torch" in place for place in places)
    return Checked(builder, description, uses_torch, labels, warnings, need, trials)


def _disk_needed(experiment: Experiment, problem: Problem, parameters: Parameters, start: Array) -> Need:
    method = assembly.make_method(experiment, problem, parameters, 0, 0, Pool(tree_of(experiment.topology)))
    schedule, nodes = assembly.make_schedule(experiment, problem, parameters), len(experiment.topology)
    own = disk_needed(experiment, method, method.init(start), schedule)
    result = (nodes + 1) * start.nbytes
    if schedule.spares:  # each node writes its own model too
        return Need(nodes * (own.least + start.nbytes) + result, nodes * own.records)
    # A large model's result takes the place of the older checkpoint.
    return Need(max(nodes * own.least, nodes * own.least // 2 + result), nodes * own.records)


def _probes(settings: Settings, used: Parameters, smoothing: tuple[float, float], dim_y: int) -> str:
    lengths = " and ".join(f"{own:.3g}" for own in smoothing[: 1 + bool(dim_y)])
    return used.differences + f", smoothing {lengths}" * (not settings.auto)


def _steps(settings: Settings) -> str:
    if not settings.auto:
        optimism = f", optimism {settings.optimism:g}" if settings.optimism else ""
        return f"steps {settings.step_x} and {settings.step_y}{optimism}"
    keys = {"step_y": settings.step_y, "optimism": settings.optimism}
    keys |= settings.estimator.model_dump(include={"smoothing", "smoothing_x", "smoothing_y"})
    pinned = " and ".join(f"{key} {value:g}" for key, value in keys.items() if value not in (None, "auto"))
    return "auto steps, smoothing and optimism" + f" (but {pinned} as given)" * bool(pinned)
