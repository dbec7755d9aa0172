"""How a node's time and memory grow with the nodes, the dimension and the rounds."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.exchange import seconds_a_round
from benchmarks.measuring import A9A, run_zoma, table
from tests.running import WIDE, wide, write_game

Record = dict[str, Any]


def more_nodes() -> None:
    def rows() -> Iterator[list[object]]:
        first = None
        for nodes in (10, 30, 100, 200):
            run = run_zoma(A9A, f"topology.nodes={nodes}", "rounds=1000", "record_every=200")
            cpu, bare = _cpu_a_round(run), seconds_a_round("bare", True, nodes, 246, 600, cpu=True)
            first = first or (cpu, bare)
            ratios = (f"{ratio:.2f}" for ratio in (cpu / first[0], bare / first[1]))
            yield [nodes, f"{cpu * 1e6:.0f}", *ratios, f"{_peak(run) / 1e6:.0f}"]

    heads = ["Nodes", "CPU a node and round, µs", "against 10", "The same for bare CURVE", "Peak memory, MB"]
    table("a9a on a ring", heads, rows())


def more_dimensions() -> None:
    def rows() -> Iterator[list[object]]:
        empty, first = _peak(_wide_run(10, 100)), None
        for size, rounds in ((10**5, 400), (10**6, 60), (10**7, 12)):
            run = _wide_run(size, rounds)
            each = _cpu_a_round(run) / size
            first = first or each
            yield [
                f"{size:,}",
                f"{each * 1e9:.0f}",
                f"{each / first:.2f}",
                f"{(_peak(run) - empty) / size:.0f}",
            ]

    heads = ["Parameters", "CPU a parameter and round, ns", "against 100,000", "Bytes a parameter"]
    table("A quadratic on a ring of 3, in float64", heads, rows())


def more_rounds() -> None:
    run = _wide_run(246, 200_000, record_every=2000, checkpoint_every=1000)
    peaks = {
        round_: max(
            row["cost"]["peak_memory"]
            for records in run["records"].values()
            for row in records
            if row["round"] == round_
        )
        for round_ in (2000, 20_000, 200_000)
    }
    rows = ([f"{at:,}", f"{peak / 1e6:.1f}", f"{peak / peaks[2000]:.3f}"] for at, peak in peaks.items())
    table("A long run on a ring of 3", ["Round", "Peak memory, MB", "against 2,000"], rows)


def _wide_run(size: int, rounds: int, **settings: int) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"rounds": rounds, "record_every": rounds // 4, "checkpoint_every": rounds} | settings
        return run_zoma(write_game(Path(folder), 3, WIDE, wide(size), **settings))


def _cpu_a_round(run: Record) -> float:
    """The median over the nodes, of all their threads. It leaves out the start, up to the second record."""

    def between(first: Record, last: Record) -> float:
        seconds: float = last["cost"]["seconds"]["cpu"] - first["cost"]["seconds"]["cpu"]
        return seconds / int(last["round"] - first["round"])

    return statistics.median(between(records[1], records[-1]) for records in run["records"].values())


def _peak(run: Record) -> int:
    return max(int(node["peak_memory"]) for node in run["nodes"].values())
