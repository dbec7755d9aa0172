"""What a node's memory peaks at when it takes its shard from a large shared file."""

import gzip
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import run_zoma, table
from tests.running import write_experiment
from zoma_node.data.sharding import hold_out, shard
from zoma_node.method.draws import shared_stream

ROWS, FEATURES, STORED = 30 * 32_561, 123, 14  # a9a's shape, 30 times over
_LOGISTIC = {"kind": "robust-logistic", "test_fraction": 0.2}
_OWN = {"kind": "python", "objective": "game.py:loss", "dim_x": 1, "label_column": 0}
_CASES: list[tuple[str, int, dict[str, Any]]] = [
    ("data.svm", 30, _LOGISTIC),
    ("data.svm.gz", 10, _LOGISTIC | {"split": "dirichlet"}),
    ("data.svm", 2, _LOGISTIC | {"split": "label"}),
    ("data.csv", 3, _LOGISTIC),
    ("data.npz", 10, _LOGISTIC | {"split": "dirichlet"}),
    ("data.svm", 10, _OWN | {"split": "dirichlet"}),
    ("data.csv.gz", 3, _OWN | {"split": "contiguous"}),
]


def reading() -> None:
    def rows() -> Iterator[list[object]]:
        with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
            _write(Path(small), 1000)
            _write(Path(large), ROWS)
            for name, nodes, problem in _CASES:
                base, run = (_run(Path(folder), name, nodes, problem) for folder in (small, large))
                least = min(node["peak_memory"] for node in base["nodes"].values())
                peaks = [run["nodes"][str(node)]["peak_memory"] - least for node in range(nodes)]
                shards = _shard_bytes(Path(large), name, nodes, problem)
                peak, shard = max(zip(peaks, shards, strict=True), key=lambda pair: pair[0] - 2 * pair[1])
                sizes = (f"{size / 1e6:.0f}" for size in (shard, peak, 2 * shard + 50e6))
                cpu = max(records[-1]["cost"]["seconds"]["cpu"] for records in run["records"].values())
                yield [name, problem["kind"], problem.get("split", "iid"), nodes, *sizes, f"{cpu:.1f}"]

    heads = ["File", "Kind", "Split", "Nodes", "Shard, MB", "Peak over base, MB", "Bound, MB", "CPU, s"]
    table(f"{ROWS:,} rows of {FEATURES} features: the node that is nearest to its bound", heads, rows())


def _write(folder: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    columns = np.arange(FEATURES - 8 * STORED, FEATURES, 8) + rng.integers(0, 8, (rows, STORED))
    features, labels = np.zeros((rows, FEATURES), np.uint8), (rng.random(rows) < 0.24).astype(np.uint8)
    np.put_along_axis(features, columns, 1, axis=1)
    np.savez(folder / "data.npz", x=features, y=labels)
    np.savetxt(folder / "data.svm", np.column_stack((labels, columns + 1)), "%d" + " %d:1" * STORED)
    text = np.full((rows, 2 * FEATURES + 2), ord(","), np.uint8)
    text[:, ::2], text[:, -1] = np.column_stack((labels, features)) + ord("0"), ord("\n")
    header = ",".join(["label", *(f"f{column}" for column in range(FEATURES))])
    (folder / "data.csv").write_bytes(f"{header}\n".encode() + text.tobytes())
    for name in ("data.svm", "data.csv"):
        with (folder / name).open("rb") as plain, gzip.open(folder / f"{name}.gz", "wb", 1) as packed:
            shutil.copyfileobj(plain, packed)
    (folder / "game.py").write_text("def loss(x, y, sample, node):\n    return (x[0] - sample[0]) ** 2\n")


def _run(folder: Path, name: str, nodes: int, problem: dict[str, Any]) -> dict[str, Any]:
    content = {"topology": {"nodes": nodes, "graph": "ring"}, "problem": problem | {"data": name}}
    return run_zoma(write_experiment(folder, **content, rounds=2, timeouts={"start": 1800}))


def _shard_bytes(folder: Path, name: str, nodes: int, problem: dict[str, Any]) -> list[int]:
    row = 16 + 12 * STORED if ".svm" in name and problem["kind"] != "python" else 8 + 8 * FEATURES
    training, _ = hold_out(ROWS, problem.get("test_fraction", 0), shared_stream(0, "hold-out"))
    labels, split = np.load(folder / "data.npz")["y"][training], problem.get("split", "iid")
    return [row * len(part) for part in shard(labels, nodes, split, shared_stream(0, "shards"))]
