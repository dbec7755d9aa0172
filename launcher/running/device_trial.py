"""For `zoma check`: the same few estimates on an accelerator and on the CPU."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zoma_node.config.experiment import Experiment
from zoma_node.data.info import DataInfo
from zoma_node.errors import ObjectiveError, OutOfMemory, RunError
from zoma_node.method.arrays import HostArray
from zoma_node.method.directions import dense
from zoma_node.method.draws import Draws
from zoma_node.method.grace import Grace
from zoma_node.method.oracle_log import NotFinite
from zoma_node.method.presets import Parameters
from zoma_node.method.sketch import length, sketch_of
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder
from zoma_node.problems.placement import Device
from zoma_node.problems.user_code import blamed
from zoma_node.runtime import node_problem, planning
from zoma_node.runtime.handling import Handling, handling_for

_ESTIMATES = 3  # after one that warms the device up
_MOST_CALLS = 10_000  # in an estimate
_MOST_DIRECTIONS = 20  # in an estimate that would otherwise take more calls
_APART = 0.1  # of their length: estimates that differ by more get a warning


class Trial(NamedTuple):
    line: str
    warnings: list[str]


class _Estimates(NamedTuple):
    device: str
    sketches: HostArray  # of all of them, end to end
    seconds: float  # for each


def try_device(
    experiment: Experiment, builder: AnyBuilder, node: int, seed: int, info: DataInfo, parameters: Parameters
) -> Trial:
    """Raises if the objective fails on the node's device."""

    def estimates_on(device: Device) -> _Estimates:
        problem = node_problem.make_problem(experiment, builder, node, seed, info, device)
        with contextlib.closing(problem):
            builder.prepare([problem], lambda rows: rows[0])
            return _estimates(experiment, problem, parameters, Draws(seed, node), device)

    device = node_problem.device_of(experiment, node)
    on_device = estimates_on(device)
    if not np.isfinite(on_device.sketches).all():
        raise _not_finite(on_device.device)
    speed = f"{on_device.device} takes {_milliseconds(on_device.seconds)} an estimate"
    try:
        on_cpu = estimates_on(device._replace(is_spared=True))
    except (ObjectiveError, OutOfMemory) as error:
        return Trial(speed, [f"{on_device.device} could not be compared with the CPU: {error}"])
    size = length(on_cpu.sketches) or length(on_device.sketches) or 1
    apart = length(on_device.sketches - on_cpu.sketches) / size
    line = f"{speed}, and the CPU {_milliseconds(on_cpu.seconds)}. They differ by {apart:.1g} of their length"
    if apart < _APART:
        return Trial(line, [])
    warning = (
        f"{on_device.device} and the CPU give estimates that differ by {apart:.2g} of their length. Either "
        "rounding drowns them, so raise estimator.smoothing or use `dtype: float64`; or the objective draws "
        "random numbers on the device; or this device computes wrongly."
    )
    return Trial(line, [warning])


def _estimates(
    experiment: Experiment, problem: Problem, parameters: Parameters, draws: Draws, device: Device
) -> _Estimates:
    """A few estimates at the start, each from a batch of its own."""
    arrays = problem.arrays
    handling = handling_for(experiment.changed(step_x=0.0), problem)  # with no tuner, as these have none
    brief = _brief(parameters, problem, handling)
    smoothing = planning.make_smoothing(experiment, problem, brief)
    recursion = handling.recursion(
        Grace(problem, brief, smoothing, draws, planning.make_probing(experiment, problem))
    )
    z = node_problem.projection_of(problem)(node_problem.start_point(experiment, problem))
    sketches = []
    seconds = []
    for round_ in range(1, 2 + _ESTIMATES):
        began_at = time.perf_counter()
        with _blamed_on(str(arrays.device), device):
            g = dense(recursion.update(recursion.init(z), z, round_, False).g)
            arrays.get(g[:1])  # waits for the device
        seconds.append(time.perf_counter() - began_at)
        sketches.append(sketch_of(g, arrays))
    return _Estimates(str(arrays.device), np.concatenate(sketches), min(seconds[1:]))


@contextlib.contextmanager
def _blamed_on(name: str, device: Device) -> Iterator[None]:
    try:
        with blamed(f"the objective, on {name},"):
            yield
    except NotFinite:
        if device.is_spared:
            raise
        raise _not_finite(name) from None


def _not_finite(device_name: str) -> RunError:
    return RunError(f"the objective is not finite at the start, on {device_name}. Try `device: cpu`.")


def _brief(parameters: Parameters, problem: Problem, handling: Handling) -> Parameters:
    """The run's own small batch, unless that would keep the CPU for long."""
    brief = replace(parameters, p=0.0, beta=1.0)
    if brief.calls_a_round(problem.dim_x, problem.dim_y) > _MOST_CALLS and brief.directions != "gradient":
        brief = replace(brief, directions="sign", batch=min(brief.batch, _MOST_DIRECTIONS))
    brief = replace(brief, batch=handling.trial_batch(brief.batch))
    return replace(brief, start="directions") if brief.is_random else brief


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{seconds * 1e3:.2g}'):,g} ms"
