"""torch's devices: which one a node gets, and getting it ready. Imported only by runs that use torch."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

from zoma_node import log
from zoma_node.errors import InputError, RunError, shortage
from zoma_node.method.arrays import Native

_BUDGETS_PER_GPU = 64  # a node's probes get 1/64 of a GPU's memory, so that thirty nodes can share it
_MPS_BUDGET = 256 << 20  # bytes; it is fixed, since a Mac's GPU has no memory of its own to take a share of
_DEVICE_FOLDER = Path("/dev")


class _Gpus(NamedTuple):
    usable: int
    obstacle: str | None = None  # why torch can use none, if the machine has one


def find_device(wanted: str, dtype: str, local_rank: int | None = None) -> str:
    """The device that `wanted` means on this machine. Looking takes none of a GPU's memory.

    `local_rank` is the node's index among the nodes of its host. Unless `wanted` names a GPU, the nodes get
    the GPUs round-robin by that index. Without one, the answer is "cuda", which is torch's current GPU.
    """
    if wanted == "cpu":
        return wanted
    gpus = _find_gpus()
    if wanted == "auto":
        if gpus.obstacle:
            log.warning(
                "this machine has a GPU that torch cannot use, so `device: auto` runs on the CPU: %s. "
                "Install a CUDA build of torch that suits the driver, or update that. Or set `device: cpu`.",
                gpus.obstacle,
            )
        wanted = "cuda" if gpus.usable else "cpu"
    if wanted.startswith("cuda") and (torch.device(wanted).index or 0) >= gpus.usable:
        raise InputError(
            f"device: {wanted} is not here: torch {torch.__version__} sees {gpus.usable} CUDA device(s). "
            "Use `device: auto` or `cpu`, or install a CUDA build of torch and its driver."
        )
    if wanted == "mps" and not torch.backends.mps.is_available():
        raise InputError("device: mps is not here: it needs a Mac with a GPU. Use `device: auto` or `cpu`.")
    if wanted == "mps" and dtype != "float32":
        raise InputError("device: mps has no float64. Set `dtype: float32`.")
    if wanted == "cuda" and local_rank is not None:
        return f"cuda:{local_rank % gpus.usable}"
    return wanted


def _find_gpus() -> _Gpus:
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return _Gpus(torch.cuda.device_count())
        # The count comes from the driver's management library, which answers for an old driver too.
        machine_has_gpu = torch.cuda.device_count() > 0 or any(_DEVICE_FOLDER.glob("nvidia[0-9]*"))
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):  # the user has hidden them
        return _Gpus(0)
    if complaints:  # torch says it only once in a process
        without_advice = str(complaints[0].message).partition(". Please")[0]
        return _Gpus(0, without_advice)
    if not machine_has_gpu:
        return _Gpus(0)
    cuda = torch.version.cuda
    if cuda:
        return _Gpus(0, f"torch {torch.__version__} is built for CUDA {cuda}, which does not start")
    return _Gpus(0, f"torch {torch.__version__} has no CUDA")


def prefer(wanted: str, local_rank: int | None) -> None:
    """Make the node's GPU the one that a plain "cuda" means in the user's code. `take` reports any fault."""
    with contextlib.suppress(InputError, RuntimeError):
        device = find_device(wanted, "float32", local_rank)  # every device has float32
        if device.startswith("cuda:"):
            torch.cuda.set_device(device)


def take(device: str) -> None:
    """Make a GPU the current one, and see that torch can compute on it."""
    if not device.startswith("cuda"):
        return
    try:
        if device != "cuda":
            torch.cuda.set_device(device)
        _try_out(device)
    except RuntimeError as error:
        lacks_kernels = "no kernel image" in str(error) or "invalid device function" in str(error)
        if not lacks_kernels:
            reason = f"{str(error).splitlines()[0]}. Check `nvidia-smi`, or use `device: cpu`."
            raise RunError(f"cannot use {device}: {shortage(error) or reason}") from None
        major, minor = torch.cuda.get_device_capability(device)
        raise InputError(
            f"{device} is a {torch.cuda.get_device_name(device)} (sm_{major}{minor}), and torch "
            f"{torch.__version__} has kernels only for {', '.join(torch.cuda.get_arch_list())}. Install a "
            "build of torch for this GPU (on other hosts, through deploy.torch_index), or use `device: cpu`."
        ) from None


def _try_out(device: str) -> None:
    torch.ones(2, device=device).sum().item()


def probe_budget(device: str) -> int:
    """The bytes of probes that keep this device busy, or 0 for the CPU.

    It goes by a GPU's total memory. The free memory would differ after a restart, and with it the last bits.
    """
    if device.startswith("cuda"):
        return int(torch.cuda.get_device_properties(device).total_memory) // _BUDGETS_PER_GPU
    return _MPS_BUDGET if device == "mps" else 0


def compute_exactly() -> None:
    """Have torch compute float32 in full precision, and in the same way in every run.

    TF32 keeps 10 bits of a product, which drowns every finite difference. And the kernels that cuDNN
    chooses by timing them vary from run to run.
    """
    backends: Native = torch.backends
    cudnn = backends.cudnn
    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False
    cudnn.benchmark = False
    cudnn.deterministic = True
    if hasattr(backends, "fp32_precision"):  # from torch 2.9 on, these outrank the flags above
        mkldnn = backends.mkldnn
        operations = (backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn)
        for scope in (backends, cudnn, *operations):
            scope.fp32_precision = "ieee"
