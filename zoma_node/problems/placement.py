"""Choosing a problem's array library and device. torch is imported only if the run needs it."""

import contextlib
import importlib.util
from typing import NamedTuple

from zoma_node.errors import InputError, missing_extra
from zoma_node.method.arrays import Arrays
from zoma_node.problems.base import Problem
from zoma_node.problems.torch_import import once_imported
from zoma_node.problems.user_code import blamed


class Device(NamedTuple):
    name: str  # as the user wrote it
    local_rank: int | None = None  # the node's turn at its host's GPUs
    is_spared: bool = False  # it is only looked for, and torch computes on the CPU in its place


CPU = Device("cpu")


def require_torch(what: str) -> None:
    if importlib.util.find_spec("torch") is None:
        raise missing_extra(what, "torch")


def preferring(device: Device) -> contextlib.AbstractContextManager[None]:
    """For building a problem, whose own code may put things on the GPU."""

    def prefer(_: object) -> None:
        from zoma_node.problems import devices

        devices.prefer(device.name, device.local_rank)

    is_unseated = device.name == "auto" and device.local_rank is None
    has_no_choice = device.is_spared or device.name == "cpu" or is_unseated
    return contextlib.nullcontext() if has_no_choice else once_imported(prefer)


def place(problem: Problem, dtype: str, device: Device = CPU, backend: str = "auto") -> None:
    """With `auto`, what can run on NumPy does: a small problem is quicker there than on any GPU."""
    accelerated = device.name not in ("auto", "cpu")
    asked = f"device: {device.name}" if accelerated else "backend: torch" if backend == "torch" else None
    needed = asked or ("this problem" if problem.library == "torch" else None)
    if needed and backend == "numpy":
        raise InputError(f"{needed} needs torch, but the experiment has `backend: numpy`. Remove that.")
    if needed and problem.library == "numpy":
        raise InputError(
            f"{needed} needs a problem that takes torch tensors, and this one does not. Remove it."
        )
    if needed:
        require_torch(needed)
        from zoma_node.method.torch_arrays import TorchArrays
        from zoma_node.problems import devices

        found = devices.find_device(device.name, dtype, device.local_rank)
        devices.take(found := "cpu" if device.is_spared else found)
        problem.arrays = TorchArrays(dtype, found)
    else:
        problem.arrays = Arrays(dtype)
    with blamed("placing the problem on its device"):
        problem.place(problem.arrays)
    if needed:  # only now has all of the user's set-up had its say
        devices.compute_exactly()
