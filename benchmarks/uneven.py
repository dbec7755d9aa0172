"""Uneven fleets, on real processes: slow nodes, and links with latency. The last release is the yardstick."""

import contextlib
import functools
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measuring import A9A, in_turns, run_zoma, table
from benchmarks.problems import coupled
from tests.release.installing import Release, install
from tests.running import write_experiment

_RELEASE = "ae67995"
_LATENCY = 0.02
_RING = 10
_DIAMETER = _RING // 2
_SLOW = (1, 5)  # of 8 nodes
_SLOWDOWN = 10
_FAR_RING = {"nodes": _RING, "graph": "ring", "link": {"latency": f"{_LATENCY} s"}}

# Each node has noiseless measurements of b₀(1 − exp(−b₁t)) at times of its own.
_CALIBRATION = """
import numpy as np

TRUTH = np.array([240.0, 5.5e-4])

def loss(x, y, sample, node):
    times = 80 + 7.0 * node + 70 * np.arange(10)
    return (((x[0] * -np.expm1(-x[1] * times)) - TRUTH[0] * -np.expm1(-TRUTH[1] * times)) ** 2).sum()

def bowl(x, y, sample, node):
    return ((x / TRUTH - 1) ** 2).sum()

def metrics(x, y):
    return {"error": abs(x / TRUTH - 1).max()}
"""


def slow_nodes() -> None:
    a9a = {"kind": "robust-logistic", "data": "a9a"}
    cases: list[tuple[str, str, float, dict[str, Any]]] = [
        ("game", "distance", 1e-6, {"problem": _game(seconds=2.5e-4), "step_x": 0.1, "step_y": 0.1}),
        ("game with samples, auto", "distance", 0.02, {"problem": _game(seconds=2.5e-4, noise=0.3)}),
        ("a9a, batch 1,000", "grad_norm", 0.01, _on_a9a(a9a, {"batch": 1000})),
        ("a9a, 1,000 directions", "grad_norm", 0.04, _on_a9a(a9a, {"batch": 1000, "directions": "sphere"})),
    ]

    def rows() -> Iterator[list[object]]:
        for name, metric, level, settings in cases:
            reached = []
            for work in (1, 1 / _SLOWDOWN):
                slow = {"slowdown": _SLOWDOWN, "work": work}
                nodes = [slow if node in _SLOW else {} for node in range(8)]
                run = _run({"nodes": nodes, "graph": "ring"}, **settings | _until(metric, level))
                reached.append(_seconds_to(run, metric, level))
            waiting, sparing = reached
            yield [
                name,
                f"{metric} < {level:g}",
                *(f"{s:.1f}" for s in (waiting, sparing, waiting / sparing)),
            ]

    heads = ["Problem", "Until", "Seconds", "With `work: 0.1`", "Times fewer"]
    table("A ring of 8, of which 2 are 10 times slower", heads, rows())


def far_links() -> None:
    fixed = {"step_x": 0.05, "step_y": 0.05}
    a_round_of_values = 4 * 2 * coupled.SIZE  # two sides, at two points
    busy = {"problem": _game(seconds=_LATENCY / a_round_of_values), "rounds": 100}
    noisy = {"problem": _game(noise=0.3), "rounds": 500}
    a9a = {"problem": {"kind": "robust-logistic", "data": "a9a"}, "rounds": 500}
    cases: list[tuple[str, int, dict[str, Any]]] = [
        ("EXTRA, computing for one latency", 1, busy | fixed | {"strategy": "extra"}),
        ("ED, likewise", 1, busy | fixed),
        ("`scalars`, in diameters", _DIAMETER, noisy | fixed | {"strategy": "scalars", "rounds": 100}),
        ("ED on a game with samples", 1, noisy | fixed),
        ("The same under `auto`", 1, noisy),
        ("a9a under `auto`", 1, a9a),
    ]

    def rows(release: Release) -> Iterator[list[object]]:
        for name, hops, settings in cases:
            runs = [_run(_FAR_RING, version, **settings) for version in (release, None)]
            rounds = [run["seconds"]["rounds"] / run["rounds"] / hops / _LATENCY for run in runs]
            payload = runs[1]["bytes"]["payload"] / runs[0]["bytes"]["payload"]
            yield [name, *(f"{latencies:.2f}" for latencies in rounds), f"{payload:.2f}"]

    with _released() as release:
        heads = ["Run", f"A round of {_RELEASE}", "A round now", f"Payload, against {_RELEASE}"]
        table(f"A ring of {_RING} with links of 20 ms, in latencies", heads, rows(release))


def far_calibration() -> None:
    def rows(release: Release, folder: Path) -> Iterator[list[object]]:
        code = folder / "calibration.py"
        code.write_text(_CALIBRATION)
        for name, function in (("A saturation curve", "loss"), ("A bowl in the same units", "bowl")):
            functions = {"objective": f"{code}:{function}", "metrics": f"{code}:metrics"}
            problem = {"kind": "python", "dim_x": 2, "start_x": [500, 1e-4], **functions}
            settings: dict[str, Any] = {"problem": problem, **_until("error", 1e-4), "rounds": 300}
            runs = [_run(_FAR_RING, version, **settings) for version in (release, None)]
            yield [name, *(_time_to_answer(run) for run in runs)]

    with _released() as release, tempfile.TemporaryDirectory() as folder:
        title = f"Seconds to a relative error of 1e-4, on a ring of {_RING} with links of 20 ms"
        table(title, ["Fit", _RELEASE, "Now"], rows(release, Path(folder)))


def beside_release() -> None:
    def seconds_a_round(version: Release | None, nodes: int, rounds: int) -> float:
        topology = f"topology={{nodes: {nodes}, graph: ring}}"
        run = run_zoma(A9A, topology, f"rounds={rounds}", release=version)
        return float(run["seconds"]["rounds"] / run["rounds"])

    def rows(release: Release) -> Iterator[list[object]]:
        for nodes, rounds in ((2, 20_000), (4, 10_000), (30, 2000)):
            versions = {"then": release, "now": None}
            took = in_turns(
                {
                    name: functools.partial(seconds_a_round, each, nodes, rounds)
                    for name, each in versions.items()
                },
                turns=7,
            )
            yield [
                nodes,
                *(f"{1e6 * seconds:.0f}" for seconds in took.values()),
                f"{took['now'] / took['then']:.2f}",
            ]

    with _released() as release:
        table(
            "A round of ED on a9a, over loopback",
            ["Nodes", f"{_RELEASE}, µs", "Now, µs", "Ratio"],
            rows(release),
        )


def _game(**options: float) -> dict[str, object]:
    return {"kind": "python", "factory": f"{coupled.__file__}:Game", "options": options}


def _on_a9a(problem: dict[str, str], estimator: dict[str, object]) -> dict[str, object]:
    return {"problem": problem, "estimator": estimator, "step_x": 0.1, "step_y": 0.1}


def _until(metric: str, level: float) -> dict[str, object]:
    return {"target": f"{metric} < {level}", "record_every": 5, "rounds": 3000}


def _run(topology: dict[str, Any], release: Release | None = None, **settings: object) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        file = write_experiment(folder, topology=topology, **{"step_x": "auto"} | settings)
        return run_zoma(file, release=release)


def _seconds_to(run: dict[str, Any], metric: str, level: float) -> float:
    return next((row["seconds"] for row in run["rows"] if row["metrics"][metric] < level), math.nan)


def _time_to_answer(run: dict[str, Any]) -> str:
    seconds = _seconds_to(run, "error", 1e-4)
    if math.isnan(seconds):
        return f"not in {run['seconds']['rounds']:.0f} s, at an error of {run['metrics']['error']:.2g}"
    return f"{seconds:.1f}"


@contextlib.contextmanager
def _released() -> Iterator[Release]:
    with tempfile.TemporaryDirectory() as folder:
        yield install(_RELEASE, Path(folder))
