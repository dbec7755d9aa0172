"""Exchange and mixing on a ring over loopback TCP, against a bare loop, gloo and DISROPT."""

import contextlib
import functools
import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import zmq

from benchmarks.measuring import A9A, in_turns, run_zoma, table
from zoma_node.net.keys import make_keys

_CONTENDERS = str(Path(__file__).with_name("contenders.py"))
_ROWS = [(4, "2 KB", 246, 4000), (4, "107 KB", 13_315, 800), (4, "4 MB", 500_000, 40), (30, "2 KB", 246, 500)]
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
        commands = [[sys.executable, _CONTENDERS, kind, folder, str(rank)] for rank in range(nodes)]
        if kind == "disropt":
            commands = [[*_MPI.split(), "-n", str(nodes), os.environ["DISROPT_PYTHON"], *commands[0][1:]]]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        processes = [
            subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) for command in commands
        ]
        for process in processes:
            stack.callback(process.kill)
        lines = [line for process in processes for line in process.communicate(timeout=600)[0].splitlines()]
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
            # Many nodes are the noisiest, and the peers take a minute to start that many.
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
    starts = []

    def ours() -> float:
        summary = run_zoma(A9A)
        starts.append(summary["first_round"])
        return float(summary["seconds"]["rounds"] / summary["rounds"])

    took = in_turns({"bare": lambda: seconds_a_round("bare", True, 30, 246, 2000), "ZOMA": ours}, 5)
    row = [f"{took['bare'] * 1e6:,.0f}", f"{took['ZOMA'] * 1e6:,.0f}", f"{took['ZOMA'] / took['bare']:.2f}"]
    heads = ["bare CURVE, µs", "ZOMA, µs", "Ratio", "Seconds to the first round"]
    table("A whole round of a9a on 30 nodes", heads, [[*row, f"{min(starts):.1f} to {max(starts):.1f}"]])
