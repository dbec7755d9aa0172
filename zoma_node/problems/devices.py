"""torch's devices: which one a node gets, and getting it ready. Imported only by runs that use torch."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from zoma_node import log
from zoma_node.errors import InputError, RunError, shortage

_BUDGET_SHARE = 64  # of a GPU's memory, so that thirty nodes can share it
_MPS_BUDGET = 256 << 20
_DEVICE_FOLDER = Path("/dev")


def find_device(wanted: str, dtype: str, local_rank: int | None = None) -> str:
    """The device that `wanted` means on this machine. Looking takes none of a GPU's memory.

    Nodes take the GPUs in turn, by their `local_rank`. With none, torch's current GPU is meant.
    """
    gpus, obstacle = _usable_gpus() if wanted != "cpu" else (0, None)
    if wanted == "auto":
        if obstacle:
            log.warning(
                "this machine has a GPU that torch cannot use, so `device: auto` runs on the CPU: %s. "
                "Install a CUDA build of torch that suits the driver, or update that. Or set `device: cpu`.",
                obstacle,
            )
        wanted = "cuda" if gpus else "cpu"
    if wanted.startswith("cuda") and (torch.device(wanted).index or 0) >= gpus:
        raise InputError(
            f"device: {wanted} is not here: torch {torch.__version__} sees {gpus} CUDA device(s). "
            "Use `device: auto` or `cpu`, or install a CUDA build of torch and its driver."
        )
    if wanted == "mps" and not torch.backends.mps.is_available():
        raise InputError("device: mps is not here: it needs a Mac with a GPU. Use `device: auto` or `cpu`.")
    if wanted == "mps" and dtype != "float32":
        raise InputError("device: mps has no float64. Set `dtype: float32`.")
    return f"cuda:{local_rank % gpus}" if wanted == "cuda" and local_rank is not None else wanted


def _usable_gpus() -> tuple[int, str | None]:
    """How many there are. If there are none though the machine has one, also the reason."""
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return torch.cuda.device_count(), None
        # The count comes from the driver's management library, which answers for an old driver too.
        is_installed = torch.cuda.device_count() > 0 or any(_DEVICE_FOLDER.glob("nvidia[0-9]*"))
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):  # the user has hidden them
        return 0, None
    if complaints:  # torch says it only once in a process
        return 0, str(complaints[0].message).partition(". Please")[0]
    if not is_installed:
        return 0, None
    build = (
        f"is built for CUDA {torch.version.cuda}, which does not start"
        if torch.version.cuda
        else "has no CUDA"
    )
    return 0, f"torch {torch.__version__} {build}"


def prefer(wanted: str, local_rank: int | None) -> None:
    """Make the node's GPU the one that a plain "cuda" means in the user's code. `take` reports any fault."""
    with contextlib.suppress(InputError, RuntimeError):
        if (found := find_device(wanted, "float32", local_rank)).startswith("cuda:"):
            torch.cuda.set_device(found)


def take(device: str) -> None:
    """Make a GPU the current one, and see that torch can compute on it."""
    if not device.startswith("cuda"):
        return
    try:
        if device != "cuda":
            torch.cuda.set_device(device)
        _try_out(device)
    except RuntimeError as error:
        if "no kernel image" not in str(error) and "invalid device function" not in str(error):
            said = f"{str(error).splitlines()[0]}. Check `nvidia-smi`, or use `device: cpu`."
            raise RunError(f"cannot use {device}: {shortage(error) or said}") from None
        major, minor = torch.cuda.get_device_capability(device)
        raise InputError(
            f"{device} is a {torch.cuda.get_device_name(device)} (sm_{major}{minor}), and torch "
            f"{torch.__version__} has kernels only for {', '.join(torch.cuda.get_arch_list())}. Install a "
            "build of torch for this GPU (on other hosts, through deploy.torch_index), or use `device: cpu`."
        ) from None


def _try_out(device: str) -> None:
    torch.ones(2, device=device).sum().item()


def probe_budget(device: str) -> int:
    """The bytes of probes that keep this device busy. Free memory would differ after a restart."""
    if device.startswith("cuda"):
        return int(torch.cuda.get_device_properties(device).total_memory) // _BUDGET_SHARE
    return _MPS_BUDGET * (device == "mps")


def compute_exactly() -> None:
    """TF32 keeps 10 bits of a product, which drowns every finite difference. Timed kernels vary by run."""
    backends: Any = torch.backends
    torch.set_float32_matmul_precision("highest")
    backends.cudnn.allow_tf32, backends.cudnn.benchmark, backends.cudnn.deterministic = False, False, True
    if hasattr(backends, "fp32_precision"):  # from torch 2.9 on, these outrank the flags above
        cudnn, mkldnn = backends.cudnn, backends.mkldnn
        parts = (backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn)
        for part in (backends, cudnn, *parts):
            part.fp32_precision = "ieee"
