"""One task of a Slurm job step. It posts its address, waits for the others', and keeps its node.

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


def _own_host() -> str:
    """The address at which Slurm itself reaches this machine."""
    name = os.environ["SLURMD_NODENAME"]
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        shown = subprocess.run(["scontrol", "show", "node", name], capture_output=True, text=True, timeout=60)
        if match := re.search(r"\bNodeAddr=(\S+)", shown.stdout):
            return match[1]
    return name


def _reserve(host: str, held: contextlib.ExitStack) -> Address:
    """Linux lets the node listen on a port that we hold, and gives it to no other job meanwhile."""
    reservation = held.enter_context(socket.socket())
    reservation.bind(("", 0))
    reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    return Address(host, reservation.getsockname()[1])


def _everyone(posted: Path, count: int, settings: Settings, ledger: keeper.Ledger) -> list[Address | None]:
    began, timeouts = clock.now(), settings.timeouts
    while missing := {str(task) for task in range(count)} - {path.name for path in posted.iterdir()}:
        waited = clock.now() - began
        if count - len(missing) >= (settings.min_nodes or count) and waited > min(
            timeouts.peer, timeouts.start
        ):
            break
        if ledger.asked_to_end() or waited > timeouts.start:
            raise RunError(f"Slurm's task {min(missing)} has not started. Does its host see {posted.parent}?")
        time.sleep(0.1)
    return [
        None if task in missing else parse_address((posted / task).read_text())
        for task in map(str, range(count))
    ]


def main() -> None:
    work, task = Path(sys.argv[1]), int(os.environ["SLURM_PROCID"])
    keeper.revisit(work.parent)  # this machine may remember the work folder of an earlier launch
    experiment, ledger = load_experiment(work / "experiment.yaml"), keeper.Ledger(work)
    settings, topology = experiment.settings, experiment.topology
    if cpus := os.environ.get("SLURM_CPUS_PER_TASK"):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OMP_NUM_THREADS", cpus)
    with contextlib.ExitStack() as held:
        try:
            write_text(work / "addresses" / str(task), str(_reserve(host := _own_host(), held)))
            with clock.noticing_pauses():
                posted = _everyone(work / "addresses", len(topology), settings, ledger)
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
