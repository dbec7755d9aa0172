"""Tables as people have them: accuracy beside scikit-learn, and how reading grows with a file."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import zoma
from benchmarks.counted import RING, simulated
from benchmarks.measuring import table
from benchmarks.problems.tables import TABLES
from tests.data.tables import patients

_SEEDS = range(5)
_ROUNDS = (1000, 5000)  # the default, and a longer run
_USUAL_ROWS = 30_000  # about as many as a9a has
_GROWTH = 10
_WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
# Prints the processor seconds and the peak bytes of reading all rows, beyond those of a tiny file.
_READER = """
import pathlib, re, sys, time
from zoma_node.data.datafile import DataFile, TableOptions

def cost_so_far(path):
    file = DataFile(pathlib.Path(path), TableOptions(one_hot=True, missing="mean"))
    file.matrix(categories=file.columns.categories(file.columns.in_a_row()))
    peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
    return time.process_time(), 1024 * int(peak)

before, after = map(cost_so_far, sys.argv[1:])
print(after[0] - before[0], after[1] - before[1])
"""


def public_tables() -> None:
    folder = Path(os.environ.get("ZOMA_DATA", "."), "tables")

    def rows() -> Iterator[list[object]]:
        for name, public in TABLES.items():
            experiment = zoma.Experiment(topology=RING, problem=public.problem(folder), step_x="auto")
            theirs = [public.by_pandas(folder, seed).accuracy_of_scikit_learn() for seed in _SEEDS]
            figures = [np.mean(theirs)]
            for rounds in _ROUNDS:
                runs = (simulated(experiment.changed(seed=seed, rounds=rounds)) for seed in _SEEDS)
                ours = [run.metrics["test_accuracy"] for run in runs]
                figures += [np.mean(ours), max(np.subtract(theirs, ours))]
            yield [name, *(f"{figure:.3f}" for figure in figures)]

    heads = ["table", "scikit-learn"]
    for rounds in _ROUNDS:
        heads += [f"auto, {rounds:,} rounds", "most behind"]
    table(f"Test accuracy, the mean of {len(_SEEDS)} splits", heads, rows())


def longer_tables() -> None:
    def rows() -> Iterator[list[object]]:
        for suffix, write in _WRITERS.items():
            with tempfile.TemporaryDirectory() as folder:
                counts = (50, _USUAL_ROWS, _GROWTH * _USUAL_ROWS)
                tiny, usual, long = paths = [Path(folder, f"{count}.{suffix}") for count in counts]
                for count, path in zip(counts, paths, strict=True):
                    write(patients(count), path)
                usual_seconds, usual_bytes = _cost_of_reading(tiny, usual)
                long_seconds, long_bytes = _cost_of_reading(tiny, long)
            seconds = [f"{usual_seconds:.2f}", f"{long_seconds:.2f}", f"{long_seconds / usual_seconds:.1f}"]
            yield [suffix, *seconds, f"{usual_bytes / 1e6:.0f}", f"{long_bytes / 1e6:.0f}"]

    heads = ["format", "s", f"s at {_GROWTH} times", "ratio", "MB", f"MB at {_GROWTH} times"]
    table(f"Reading {_USUAL_ROWS:,} rows with text and gaps, and {_GROWTH} times as many", heads, rows())


def _cost_of_reading(tiny: Path, path: Path) -> list[float]:
    printed = subprocess.check_output([sys.executable, "-c", _READER, tiny, path], timeout=600)
    return list(map(float, printed.split()))
