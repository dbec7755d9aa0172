"""One task of a Slurm job step. It posts its address, waits for the others', and runs and restarts its node.

The argument is the launcher's work folder, inside the run directory, which all tasks share.
"""

import contextlib
import os
import re
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

from launcher.backends import keeper
from zoma_node import clock
from zoma_node.config.experiment import load_experiment
from zoma_node.config.settings import Settings
from zoma_node.errors import RunError, ZomaError
from zoma_node.files.storage import write_text
from zoma_node.topology import Address
from zoma_node.topology.address import parse_address


def _host_address() -> str:
    """Return the address at which Slurm itself reaches this machine."""
    name = os.environ["SLURMD_NODENAME"]
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        shown = subprocess.run(["scontrol", "show", "node", name], capture_output=True, text=True, timeout=60)
        match = re.search(r"\bNodeAddr=(\S+)", shown.stdout)
        if match:
            return match[1]
    return name


def _reserve(host: str, held: contextlib.ExitStack) -> Address:
    """Hold a free port. Linux lets the node listen on it, and gives it to no other job meanwhile."""
    reservation = held.enter_context(socket.socket())
    reservation.bind(("", 0))
    reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    return Address(host, reservation.getsockname()[1])


def _await_addresses(
    folder: Path, task_count: int, settings: Settings, ledger: keeper.Ledger
) -> list[Address | None]:
    """Return the address that each task posts in `folder`. Under `min_nodes`, a late task's is None."""
    began = clock.now()
    timeouts = settings.timeouts
    tasks = [str(task) for task in range(task_count)]
    needed = settings.min_nodes or task_count
    while True:
        missing = set(tasks) - {path.name for path in folder.iterdir()}
        if not missing:
            break
        waited = clock.now() - began
        if task_count - len(missing) >= needed and waited > min(timeouts.peer, timeouts.start):
            break
        if ledger.asked_to_end() or waited > timeouts.start:
            raise RunError(f"Slurm's task {min(missing)} has not started. Does its host see {folder.parent}?")
        time.sleep(0.1)
    return [None if task in missing else parse_address((folder / task).read_text()) for task in tasks]


def main() -> None:
    work = Path(sys.argv[1])
    task = int(os.environ["SLURM_PROCID"])
    keeper.revisit(work.parent)  # this machine may remember the work folder of an earlier launch
    experiment = load_experiment(work / "experiment.yaml")
    ledger = keeper.Ledger(work)
    settings = experiment.settings
    topology = experiment.topology
    cpus = os.environ.get("SLURM_CPUS_PER_TASK")
    if cpus:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OMP_NUM_THREADS", cpus)
    with contextlib.ExitStack() as held:
        try:
            host = _host_address()
            write_text(work / "addresses" / str(task), str(_reserve(host, held)))
            with clock.noticing_pauses():
                posted = _await_addresses(work / "addresses", len(topology), settings, ledger)
            # A task that has not started is dialled where nothing will answer.
            addresses = [address or _reserve(host, held) for address in posted]
            placed = work / f"experiment-{task}.yaml"
            replace(experiment, topology=topology.with_addresses(addresses)).save(placed)
        except ZomaError as error:
            ledger.note_exit(topology.names[task], error.exit_status, f"error: {error}", "ended")
            return
        keeper.keep(work, placed, topology.names[task], work.parent, settings.restarts)


if __name__ == "__main__":
    main()
