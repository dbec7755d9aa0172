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
from zoma_node.method.numbered import Numbered
from zoma_node.method.oracle_log import NotFinite
from zoma_node.method.pieces import LARGE
from zoma_node.method.presets import RANDOM, Parameters
from zoma_node.method.sketch import length, sketch
from zoma_node.problems.builder import AnyBuilder
from zoma_node.problems.placement import Device
from zoma_node.problems.user_code import blamed
from zoma_node.runtime import assembly

_ESTIMATES = 3  # after one that warms the device up
_MOST_CALLS = 10_000  # in an estimate
_MOST_LARGE_SAMPLES = 2
_APART = 0.1


class Trial(NamedTuple):
    line: str
    warnings: list[str]


class _Estimates(NamedTuple):
    device: str
    found: HostArray
    seconds: float  # for each


def try_device(
    experiment: Experiment, builder: AnyBuilder, node: int, seed: int, info: DataInfo, used: Parameters
) -> Trial:
    """Raises if the objective fails on the node's device."""

    def estimates(device: Device) -> _Estimates:
        with contextlib.closing(assembly.make_problem(experiment, builder, node, seed, info, device)) as own:
            builder.prepare([own], lambda rows: rows[0])
            brief, arrays = _brief(used, own.dim_x, own.dim_y), own.arrays
            kind = Numbered if own.dim_x + own.dim_y >= LARGE and brief.directions in RANDOM else Grace
            smoothing = assembly.make_smoothing(experiment, own, brief)
            grace = kind(own, brief, smoothing, Draws(seed, node))
            z = assembly.make_strategy(experiment, own).project(assembly.start_point(experiment, own))
            found, seconds = [], []
            for round_ in range(1, 2 + _ESTIMATES):
                began = time.perf_counter()
                with _blamed_on(str(arrays.device), device):
                    g = dense(grace.update(grace.init(z), z, round_, False).g)
                    arrays.get(g[:1])  # waits for the device
                seconds.append(time.perf_counter() - began)
                found.append(sketch(arrays.get(g)))
        return _Estimates(str(arrays.device), np.concatenate(found), min(seconds[1:]))

    there = estimates(device := assembly.device_of(experiment, node))
    if not np.isfinite(there.found).all():
        raise _not_finite(there.device)
    speed = f"{there.device} takes {_milliseconds(there.seconds)} an estimate"
    try:
        here = estimates(device._replace(is_spared=True))
    except (ObjectiveError, OutOfMemory) as error:
        return Trial(speed, [f"{there.device} could not be compared with the CPU: {error}"])
    apart = length(there.found - here.found) / (length(here.found) or length(there.found) or 1)
    warnings = [
        f"{there.device} and the CPU give estimates that differ by {apart:.2g} of their length. Either "
        "rounding drowns them, so raise estimator.smoothing or use `dtype: float64`; or the objective draws "
        "random numbers on the device; or this device computes wrongly."
    ] * (not apart < _APART)
    compared = f"and the CPU {_milliseconds(here.seconds)}. They differ by {apart:.1g} of their length"
    return Trial(f"{speed}, {compared}", warnings)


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


def _brief(used: Parameters, dim_x: int, dim_y: int) -> Parameters:
    """The run's own small batch, unless that would keep the CPU for long."""
    brief = replace(used, p=0.0, beta=1.0)
    if brief.calls_a_round(dim_x, dim_y) > _MOST_CALLS and used.directions != "gradient":
        brief = replace(brief, directions="sign", batch=min(used.batch, 20))
    if dim_x + dim_y >= LARGE:
        brief = replace(brief, batch=min(brief.batch, _MOST_LARGE_SAMPLES))
    return replace(brief, start="directions") if brief.directions in RANDOM else brief


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{seconds * 1e3:.2g}'):,g} ms"
