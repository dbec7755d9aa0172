"""Finding an experiment's faults before any node starts."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from launcher.running.following import check_target
from launcher.wording import extent
from zoma_node.config.experiment import Experiment
from zoma_node.config.settings import Settings
from zoma_node.data.info import DataInfo, Labels
from zoma_node.data.layout import check_alike
from zoma_node.problems.builder import AnyBuilder, labels_line
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.settings import UserSettings
from zoma_node.problems.user_code import load_function
from zoma_node.problems.user_files import check_names
from zoma_node.runtime import assembly


class Checked(NamedTuple):
    builder: AnyBuilder
    description: list[str]
    uses_torch: bool
    labels: Labels | None
    warnings: list[str]


def pooled_info(builder: AnyBuilder) -> DataInfo:
    """What the nodes will agree on about their files."""
    nodes = range(len(builder.names) if builder.file_per_node else 1)
    return functools.reduce(DataInfo.merge, map(builder.describe, nodes))


def preflight_elsewhere(experiment: Experiment) -> Checked:
    """A user's problem is not built, since it may need things that only its own host has."""
    return preflight(experiment, [] if isinstance(experiment.problem, UserSettings) else [0], here=False)


def preflight(experiment: Experiment, nodes: Iterable[int], *, here: bool = True) -> Checked:
    """Build the problems of `nodes`. Unless they will run `here`, their devices are not looked for."""
    settings, topology = experiment.settings, experiment.topology
    check_names(experiment.problem)
    builder = builder_for(experiment.problem, topology.names)
    info, seed = pooled_info(builder), 0 if settings.seed == "random" else settings.seed
    check_alike(info.layouts)
    labels, warnings = builder.labels(info), builder.warnings(info)
    shapes, sizes, places = [], [], set()
    for node in nodes:
        problem = assembly.make_problem(experiment, builder, node, seed, info, "" if here else "cpu")
        try:
            start = (
                assembly.make_strategy(experiment, problem).init(assembly.start_point(experiment, problem)).z
            )
        finally:
            problem.close()
        shapes.append((problem.dim_x, problem.dim_y))
        sizes.append(problem.size or 0)
        places.add(str(problem.arrays))
    if not shapes:
        return Checked(builder, [], False, labels, warnings)
    used = assembly.make_parameters(experiment, max(sizes), shapes)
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
        f"run        {settings.strategy}, {extent(settings)}, {_steps(settings)}, "
        f"seed {settings.seed}, {settings.dtype} in {', '.join(sorted(places))}",
    ]
    return Checked(builder, description, any("torch" in place for place in places), labels, warnings)


def _steps(settings: Settings) -> str:
    if not settings.auto:
        optimism = f", optimism {settings.optimism:g}" if settings.optimism else ""
        return f"steps {settings.step_x} and {settings.step_y}{optimism}"
    keys = {"step_y": settings.step_y, "optimism": settings.optimism}
    keys |= settings.estimator.model_dump(include={"smoothing", "smoothing_x", "smoothing_y"})
    pinned = " and ".join(f"{key} {value:g}" for key, value in keys.items() if value not in (None, "auto"))
    return "auto steps, smoothing and optimism" + f" (but {pinned} as given)" * bool(pinned)
