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
_TINY_ROWS = 50  # enough to load the libraries
# The first is about as long as a9a, and is parsed once. The others are parsed twice, to save memory.
_ROW_COUNTS = (30_000, 100_000, 300_000)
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
                tiny = Path(folder, f"tiny.{suffix}")
                write(patients(_TINY_ROWS), tiny)
                times, memories = [], []
                for count in _ROW_COUNTS:
                    path = Path(folder, f"{count}.{suffix}")
                    write(patients(count), path)
                    seconds, peak = _cost_of_reading(tiny, path)
                    times.append(f"{1e6 * seconds / count:.1f}")
                    memories.append(f"{peak / 1e6:.0f}")
            yield [suffix, *times, *memories]

    heads = [f"{figure}, {count:,}" for figure in ("µs a row", "MB") for count in _ROW_COUNTS]
    table("Reading tables with text and gaps, by their number of rows", ["format", *heads], rows())


def _cost_of_reading(tiny: Path, path: Path) -> list[float]:
    printed = subprocess.check_output([sys.executable, "-c", _READER, tiny, path], timeout=600)
    return list(map(float, printed.split()))
