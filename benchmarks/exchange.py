"""Exchange and mixing on a ring over loopback TCP, against a bare loop, gloo and DISROPT."""

import contextlib
import functools
import json
import os
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import zmq

from benchmarks.measuring import A9A, in_turns, run_zoma, table
from zoma_node.net.keys import make_keys

_CONTENDERS = str(Path(__file__).with_name("contenders.py"))
_ROWS = [(4, "2 KB", 246, 4000), (4, "107 KB", 13_315, 800), (4, "4 MB", 500_000, 40), (30, "2 KB", 246, 500)]
_MOST_MEMORY = 80e6  # of a NumPy node
_MPI = (
    "mpirun --oversubscribe --allow-run-as-root --bind-to none --mca pml ob1 "
    "--mca btl tcp,self --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo"
)


def seconds_a_round(kind: str, curve: bool, nodes: int, size: int, rounds: int, cpu: bool = False) -> float:
    """On the slowest node's clock, or with `cpu` the median node's processor time."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.socket()) for _ in range(nodes)]
        for reservation in held:
            reservation.bind(("127.0.0.1", 0))
            reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        make_keys(Path(folder), [str(rank) for rank in range(nodes)])
        job = {"nodes": nodes, "size": size, "rounds": rounds, "curve": curve, "cpu": cpu, "folder": folder}
        job |= {
            "ports": [s.getsockname()[1] for s in held],
            "pair": [k.decode() for k in zmq.curve_keypair()],
        }
        Path(folder, "job.json").write_text(json.dumps(job))
        command = [sys.executable, _CONTENDERS, kind, folder]
        if kind == "disropt":
            command = [*_MPI.split(), "-n", str(nodes), os.environ["DISROPT_PYTHON"], *command[1:]]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        ring = subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, start_new_session=True)
        try:
            lines = ring.communicate(timeout=600)[0].splitlines()
        except BaseException:
            os.killpg(ring.pid, signal.SIGKILL)
            raise
        if len(lines) != nodes:
            raise SystemExit(f"{kind} failed")
        seconds = [float(line) for line in lines]
        return statistics.median(seconds) if cpu else max(seconds)


def exchange() -> None:
    peers = ["gloo"] + ["disropt"] * bool("DISROPT_PYTHON" in os.environ and shutil.which("mpirun"))

    def compared(kinds: list[str], curve: bool, ring: tuple[int, int, int], turns: int) -> dict[str, float]:
        runs = {kind: functools.partial(seconds_a_round, kind, curve, *ring) for kind in ["zoma", *kinds]}
        return in_turns(runs, turns)

    def rows() -> Iterator[list[str]]:
        for nodes, label, size, rounds in _ROWS:
            ring = (nodes, size, rounds)
            # Many nodes are the noisiest, and MPI takes a minute to start that many.
            turns, peer_turns = (3, 3) if nodes < 10 else (7, 1)
            floors = [compared(["bare"], curve, ring, turns) for curve in (False, True)]
            took = compared(peers, False, ring, peer_turns)
            yield [
                f"{nodes}, {label}",
                *(f"{floor['bare'] * 1e6:,.0f}" for floor in floors),
                *(f"{floor['zoma'] / floor['bare']:.2f}" for floor in floors),
                *(f"{took[p] / took['zoma']:.2f}" if p in took else "not run" for p in ("gloo", "disropt")),
            ]

    heads = [
        "Nodes, message",
        "bare, µs",
        "bare CURVE, µs",
        "ZOMA / bare",
        "with CURVE",
        "gloo / ZOMA",
        "DISROPT / ZOMA",
    ]
    table("Exchange and mixing, time a round", heads, rows())


def whole_round() -> None:
    runs = []

    def ours(*overrides: str) -> float:
        runs.append(summary := run_zoma(A9A, *overrides))
        return float(summary["seconds"]["rounds"] / summary["rounds"])

    def ring(kind: str) -> Callable[[], float]:
        return functools.partial(seconds_a_round, kind, True, 30, 246, 2000)

    contenders = {
        "The bare loop, with CURVE": ring("bare"),
        "ZOMA's exchange alone": ring("zoma"),
        "The bare loop, with a round's arithmetic": ring("arithmetic"),
        "ZOMA, with one record and checkpoint": lambda: ours("record_every=2000", "checkpoint_every=2000"),
        "ZOMA": ours,
    }
    took = in_turns(contenders, 5)
    floor = next(iter(took.values()))
    rows = ([name, f"{seconds * 1e6:,.0f}", f"{seconds / floor:.2f}"] for name, seconds in took.items())
    table("A whole round of a9a on 30 nodes", ["", "µs", "Against the bare loop"], rows)
    starts = [run["first_round"] for run in runs]
    peak = max(node["peak_memory"] for run in runs for node in run["nodes"].values())
    print(f"\nThe first round began after {min(starts):.1f} to {max(starts):.1f} s.")
    print(f"The largest node took {peak / 1e6:.0f} MB.")
    if peak > _MOST_MEMORY:
        raise SystemExit(f"That is over the {_MOST_MEMORY / 1e6:.0f} MB that a NumPy node may take.")
