"""Choosing a problem's array library and device. torch is imported only if the run needs it."""

import contextlib
import importlib.util
from typing import NamedTuple

from zoma_node.errors import InputError, missing_extra
from zoma_node.method.arrays import Arrays
from zoma_node.problems.base import Problem
from zoma_node.problems.user_code import blamed
from zoma_node.torch_import import once_imported


class Device(NamedTuple):
    """The device that a node asks for."""

    name: str
    """As the user wrote it, such as "auto", "cuda" or "cuda:1"."""
    local_rank: int | None = None
    """The node's index among the nodes of its host, which picks its GPU if the name does not."""
    is_spared: bool = False
    """If set, the device is only checked to exist. torch computes on the CPU, and takes no GPU memory."""


CPU = Device("cpu")


def require_torch(what: str) -> None:
    """Raise an error that says that `what` needs torch, unless it is installed. This does not import it."""
    if importlib.util.find_spec("torch") is None:
        raise missing_extra(what, "torch")


def preferring(device: Device) -> contextlib.AbstractContextManager[None]:
    """A block in which to build a problem. If its code uses torch, a plain "cuda" means the node's GPU."""

    def prefer(torch: object) -> None:
        from zoma_node.problems import devices

        devices.prefer(device.name, device.local_rank)

    stays_on_cpu = device.is_spared or device.name == "cpu"
    any_gpu_will_do = device.name == "auto" and device.local_rank is None
    return contextlib.nullcontext() if stays_on_cpu or any_gpu_will_do else once_imported(prefer)


def place(problem: Problem, dtype: str, device: Device = CPU, backend: str = "auto") -> None:
    """Give the problem its `arrays`, and have it move its data to their device.

    With `auto`, what can run on NumPy does: a small problem is quicker there than on any GPU.
    """
    needs_torch = _what_needs_torch(problem, device, backend)
    if needs_torch:
        _check_torch_is_possible(needs_torch, problem, backend)
        _place_in_torch(problem, dtype, device)
    else:
        _place_in(problem, Arrays(dtype))


def _what_needs_torch(problem: Problem, device: Device, backend: str) -> str | None:
    """The setting or the problem that needs torch, as a message names it. None if NumPy will do."""
    if device.name not in ("auto", "cpu"):
        return f"device: {device.name}"
    if backend == "torch":
        return "backend: torch"
    if problem.library == "torch":
        return "this problem"
    return None


def _check_torch_is_possible(what: str, problem: Problem, backend: str) -> None:
    if backend == "numpy":
        raise InputError(f"{what} needs torch, but the experiment has `backend: numpy`. Remove that.")
    if problem.library == "numpy":
        raise InputError(
            f"{what} needs a problem that takes torch tensors, and this one does not. Remove it."
        )
    require_torch(what)


def _place_in_torch(problem: Problem, dtype: str, device: Device) -> None:
    from zoma_node.method.torch_arrays import TorchArrays
    from zoma_node.problems import devices

    torch_device = devices.find_device(device.name, dtype, device.local_rank)
    if device.is_spared:
        torch_device = "cpu"
    devices.take(torch_device)
    _place_in(problem, TorchArrays(dtype, torch_device))
    devices.compute_exactly()  # last, since the user's set-up may have changed these settings


def _place_in(problem: Problem, arrays: Arrays) -> None:
    problem.arrays = arrays
    with blamed("placing the problem on its device"):
        problem.place(problem.arrays)
