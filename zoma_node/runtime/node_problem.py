"""A node's problem, made from an experiment and checked: its sizes, constraints, device and start."""

import math
import numbers
from collections.abc import Sequence

import numpy as np

from zoma_node import limits, log
from zoma_node.config.experiment import Experiment
from zoma_node.data.info import DataInfo
from zoma_node.errors import InputError
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.constraints import Constraint, Projection, checked_vector, joint_projection
from zoma_node.method.oracle_log import Caller, OracleLog
from zoma_node.method.pieces import pieces
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder
from zoma_node.problems.calling import SecondTry, TimeLimit
from zoma_node.problems.placement import Device, place, preferring
from zoma_node.problems.settings import ProblemSettings, PythonSettings, UserSettings, numbers_of
from zoma_node.problems.user_code import blamed
from zoma_node.store.start import read_start

_LEAST_SIZES = {"dim_x": 1, "dim_y": 0, "size": 1}


def device_of(experiment: Experiment, node: int) -> Device:
    return Device(experiment.device_of(node), experiment.topology.local_rank(node))


def make_problem(
    experiment: Experiment,
    builder: AnyBuilder,
    node: int,
    seed: int,
    info: DataInfo,
    device: Device | None = None,
) -> Problem:
    """Build the node's problem, by default on its own device. The caller must close it."""
    device = device or device_of(experiment, node)
    with preferring(device):
        problem = builder.build(node, seed, info)
    try:
        _check_sizes(problem, experiment.problem)
        given_scales(experiment.problem, problem)  # to refuse bad ones, whichever steps the run has
        _apply_settings(problem, experiment, device)
    except BaseException:
        problem.close()
        raise
    return problem


def projection_of(problem: Problem) -> Projection:
    """Π on z = (x, y). It works in place."""
    on_x = _block_projection(problem, problem.constraint_x, problem.dim_x, "x")
    on_y = _block_projection(problem, problem.constraint_y, problem.dim_y, "y")
    return joint_projection(on_x, on_y, problem.dim_x)


def start_point(experiment: Experiment, problem: Problem) -> Array:
    """z before its projection. `start_from` overrides `start_x` and `start_y`, and those the problem's."""
    arrays = problem.arrays
    z = arrays.empty(problem.dim_x + problem.dim_y)
    x, y = z[: problem.dim_x], z[problem.dim_x :]
    with blamed("the problem's start"):
        from_problem = problem.start_into(x)
    if not isinstance(from_problem, tuple) or len(from_problem) != 2:
        raise InputError("the problem's start must return a pair (x, y). With no y, return (x, 0).")
    from_file = _start_in_experiment(experiment, problem)
    for index, (block, key) in enumerate([(x, "start_x"), (y, "start_y")]):
        start = from_problem[index] if from_file[index] is None else from_file[index]
        if start is None and problem.start_is_spent:  # the problem has written it into the block itself
            continue
        try:
            vector = checked_vector(math.nan if start is None else start, len(block), key)
        except ValueError as error:
            raise InputError(f"problem: {error}") from None
        for piece in pieces(slice(0, len(block)), arrays.piece):
            block[piece] = arrays.put(vector[piece] if len(vector) > 1 else vector)
    return z


def given_scales(settings: ProblemSettings, problem: Problem) -> list[HostArray]:
    """`scale_x` and `scale_y`, each as one number or one for every entry. One that is not set is 0."""
    scales = []
    for key, setting, size in (
        ("scale_x", settings.scale_x, problem.dim_x),
        ("scale_y", settings.scale_y, problem.dim_y),
    ):
        if setting is None:
            scales.append(np.zeros(1))
            continue
        if not size:
            raise InputError(f"problem.{key}: there is no y. Set dim_y, or remove it.")
        try:
            scale = checked_vector(numbers_of(setting), size, key).astype(float)
        except ValueError as error:
            raise InputError(f"problem: {error}") from None
        if not (scale > 0).all():
            raise InputError(
                f"problem: {key} holds {scale.min():g}. Give the size of a typical change, above 0."
            )
        scales.append(scale)
    return scales


def _start_in_experiment(experiment: Experiment, problem: Problem) -> Sequence[object]:
    """The start of x and that of y, each None unless the experiment sets it."""
    by_keys = numbers_of(experiment.problem.start_x), numbers_of(experiment.problem.start_y)
    if experiment.settings.start_from:
        return read_start(experiment.settings.start_from, problem.dim_x, problem.dim_y)
    return by_keys


def _check_sizes(problem: Problem, settings: ProblemSettings) -> None:
    """Refuse sizes that make no sense, and turn the others into Python's own integers."""
    for name, least in _LEAST_SIZES.items():
        value = getattr(problem, name, None)
        if name == "size" and value is None:  # an endless stream
            continue
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise InputError(f"the problem's {name} is {value!r}. Set it to a whole number from {least} up.")
        written = getattr(settings, name, None)
        if written not in (None, value):
            raise InputError(
                f"problem.{name} is {written}, but the factory's problem has {value}. Remove it."
            )
        setattr(problem, name, int(value))
    dimension = problem.dim_x + problem.dim_y
    if dimension > limits.DIMENSION:
        raise InputError(f"the problem has {dimension:,} unknowns, above the limit of {limits.DIMENSION:,}.")


def _apply_settings(problem: Problem, experiment: Experiment, device: Device) -> None:
    """What the experiment sets takes the place of the problem's own choice."""
    settings = experiment.problem
    has_gradient = type(problem).gradient is not Problem.gradient
    if experiment.settings.estimator.directions == "gradient" and not has_gradient:
        raise InputError(
            "estimator.directions: this problem has no exact gradient. Use coordinate or sphere."
        )
    if experiment.settings.estimator.directions == "low-rank" and not problem.matrices_in_x:
        log.warning(
            "estimator.directions is low-rank, but only a ModuleProblem has weight matrices, and this "
            "problem has none. Its directions are plain signs."
        )
    if settings.constraint_x:
        problem.constraint_x = settings.constraint_x.build()
    if settings.constraint_y:
        problem.constraint_y = settings.constraint_y.build()
    if settings.memory_budget_mb:
        problem.memory_budget = settings.memory_budget_mb << 20
    if isinstance(settings, UserSettings):
        # Commands and workers keep to the timeout by themselves.
        timeout = settings.timeout if isinstance(settings, PythonSettings) and not settings.workers else None
        problem.oracle_log = OracleLog(SecondTry(TimeLimit(timeout) if timeout else Caller()))
    place(problem, experiment.settings.dtype, device, experiment.settings.backend)


def _block_projection(
    problem: Problem, constraint: Constraint | None, size: int, block: str
) -> Projection | None:
    if constraint is None:
        return None
    if not size:
        raise InputError(f"problem.constraint_{block}: there is no y. Set dim_y, or remove it.")
    if not isinstance(constraint, Constraint):
        raise InputError(f"problem.constraint_{block}: should be a Simplex, a Box or a Ball.")
    try:
        return constraint.projection(problem.arrays, size)
    except ValueError as error:
        raise InputError(f"problem.constraint_{block}: {error}") from None
