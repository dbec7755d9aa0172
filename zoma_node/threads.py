"""What a process takes of its host. Libraries read the threads' variables when they are imported."""

import contextlib
import ctypes
import mmap
import os
import resource
import sys

from zoma_node.errors import RunError

# The parameters of `mallopt`, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MMAP_BYTES = 32 << 20  # smaller blocks come from the heap. It is the most that glibc allows
_TRIM_BYTES = 2 * _MMAP_BYTES  # the free heap that is kept, in the ratio that glibc itself uses
_MADV_PAGEOUT = 21  # from Linux's mman.h
_BASIC_FILES = 32  # that any process may have open
MAY_FORK = sys.platform != "darwin"
"""Metal and Apple's other frameworks, which torch loads, crash in a child that has not started afresh."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pin_numpy() -> None:
    """One BLAS thread: a round's products are small, and their bits then do not depend on the cores."""
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def thread_share(nodes_on_host: int, cpus: float | None = None) -> dict[str, str]:
    """The environment for torch and other OpenMP users. What the user has set stays."""
    share = max(1, int(min(usable_cores() / nodes_on_host, cpus or usable_cores())))
    if "OMP_NUM_THREADS" in os.environ:
        return {}
    return {
        "OMP_NUM_THREADS": str(share),
        "OPENBLAS_NUM_THREADS": os.environ.get("OPENBLAS_NUM_THREADS", "1"),
    }


def allow_files(count: int) -> None:
    """Make room for `count` open files beyond the usual ones. ZeroMQ aborts when it runs out of them."""
    needed = _BASIC_FILES + count
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)  # a negative limit is none
    if 0 <= hard < needed:
        raise RunError(f"this needs {needed} open files, and the limit is {hard}. Raise it with `ulimit -n`.")
    if 0 <= soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def release_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it, so a copy made meanwhile would count twice."""
    if sys.platform != "linux":
        return
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim:
        trim(0)


def page_out(address: int, size: int) -> None:
    """Let Linux take back the memory of that part of a mapped file. Its content stays as it is."""
    if sys.platform != "linux":
        return
    start = address - address % mmap.PAGESIZE
    ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(address + size - start), _MADV_PAGEOUT)


def tune_process(nodes_on_host: int = 1) -> None:
    """Settings that only Linux has. Call it before any thread starts, so that all inherit them."""
    if sys.platform != "linux":
        return
    # By default glibc hands the buffers of large messages back, and faults them in again every round.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(_M_MMAP_THRESHOLD, _MMAP_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _TRIM_BYTES)
    # A waking thread then no longer interrupts its waker, so ZeroMQ's thread handles all of a round's frames
    # in one turn. Nor does it interrupt other programs, so this pays only where nodes outnumber the cores.
    with contextlib.suppress(OSError):
        if nodes_on_host > usable_cores() and os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
