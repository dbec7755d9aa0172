"""Sweep files, and reading what a sweep leaves."""

import csv

from launcher.sweep.cells import expand
from launcher.sweep.plan import load_plan
from tests.running import write_game


def sweep_file(folder, text, **settings):
    """`text` is the sweep without its `experiment`, which is the game beside it."""
    write_game(folder, **{"rounds": 10} | settings)
    path = folder / "study.yaml"
    path.write_text(f"experiment: experiment.yaml\n{text}\n")
    return path


def cells(path, **flags):
    return expand(load_plan(path, **flags))


def results(out):
    with (out / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
