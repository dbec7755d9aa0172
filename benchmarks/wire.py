"""Bytes and links: the meter against the kernel, emulation against `tc tbf`, and what compression saves."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import A9A, in_turns, run_zoma, table
from tests.network.by_hand import in_namespaces
from tests.network.metering import metered_and_counted
from tests.running import WIDE, node_status, wide, write_game

_SLEEPING = """
import time

class Wide(Wide):
    def coordinate_differences(self, *arguments):
        if seconds := {}:
            time.sleep(seconds)
        return super().coordinate_differences(*arguments)
"""


def meter() -> None:
    def rows() -> Iterator[list[object]]:
        for label, size, rounds in (("32 B", 4, 3000), ("2 KB", 246, 1000), ("800 KB", 100_000, 20)):
            for loss in (0, 1, 5):
                with tempfile.TemporaryDirectory() as folder:
                    nodes = metered_and_counted(Path(folder), size, rounds // (1 + loss // 2), loss)
                ratios = [sum(link["wire"] for link in links) / counted for links, counted in nodes]
                yield [label, f"{loss}%", f"{min(ratios):.4f} to {max(ratios):.4f}"]

    table("The meter on three nodes", ["Message", "Loss", "Meter / interface"], rows())


def bandwidth() -> None:
    def rows() -> Iterator[list[object]]:
        for megabits in (1, 10, 100):
            emulated, kernel = (_megabits_reached(megabits, by_kernel) for by_kernel in (False, True))
            yield [
                f"{megabits} Mbit/s",
                *(f"{r:.3f}" for r in (emulated / megabits, kernel / megabits, emulated / kernel)),
            ]

    table("Bandwidth, in IP bytes", ["Set", "emulated / set", "tbf / set", "emulated / tbf"], rows())


def latency() -> None:
    """Waking from any pause costs time, on a real link too. A plain sleep in each round shows how much."""

    def seconds_a_round(delay: int, sleep: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            code, rounds = WIDE + _SLEEPING.format(sleep / 1000), 3000 // max(10, delay + sleep)
            file = write_game(Path(folder), 2, code, wide(246), rounds=rounds, estimator={"method": "gda"})
            run = run_zoma(file, f"topology.link.latency={delay} ms")
        return float(run["seconds"]["rounds"] / run["rounds"])

    def rows() -> Iterator[list[object]]:
        for ms in (2, 5, 20, 100):
            kinds = {"plain": (0, 0), "emulated": (ms, 0), "asleep": (0, ms)}
            took = in_turns({name: functools.partial(seconds_a_round, *k) for name, k in kinds.items()}, 3)
            emulated, asleep = ((took[name] - took["plain"]) * 1000 / ms for name in ("emulated", "asleep"))
            yield [f"{ms} ms", *(f"{ratio:.2f}" for ratio in (emulated, asleep, emulated / asleep))]

    heads = ["Set", "emulated / set", "sleep / set", "emulated / sleep"]
    table("Time that latency adds to a round of two nodes", heads, rows())


def compression() -> None:
    def rows() -> Iterator[list[object]]:
        for strategy in ("ed", "extra", "gt"):
            plain = None
            for kind in ("none", "int8", "int4"):
                run = run_zoma(A9A, f"strategy={strategy}", f"compression={kind}")
                wire, accuracy = run["bytes"]["wire"], run["metrics"]["test_accuracy"]
                plain = plain or wire
                yield [strategy.upper(), kind, f"{wire / 1e6:.1f}", f"{plain / wire:.2f}", f"{accuracy:.4f}"]

    table("a9a, compressed", ["Strategy", "Compression", "Wire, MB", "Times fewer", "Test accuracy"], rows())


def _megabits_reached(megabits: int, by_kernel: bool) -> float:
    """Two nodes in namespaces, with messages of about a quarter of a second."""
    settings = {"code": WIDE, "problem": wide(megabits * 4000), "rounds": 20}
    with tempfile.TemporaryDirectory() as folder, in_namespaces(Path(folder), "ab", **settings) as nodes:
        for host in range(2 * by_kernel):
            nodes.net.limit(host, megabits * 1e6)
        nodes.start(options=[] if by_kernel else [f"--set=topology.link.bandwidth={megabits} Mbit/s"])
        nodes.finish()
        sent = nodes.net.hosts[0].ip_bytes_sent()
        seconds = node_status(nodes.out, "b")["cost"]["seconds"]["rounds"]
    return float(8 * sent / seconds / 1e6)
