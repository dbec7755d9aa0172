"""Runs to report on, and reading what a report holds."""

import csv
import json
import shutil

from launcher.commands.report import report as command
from launcher.progress import Display
from launcher.results.directory import RunDirectory
from launcher.running.simulation import simulate
from tests.running import GAME, write_game
from zoma_node.config.experiment import load_experiment

ODD_METRIC = "=$\\frac{<i id=metric>$"
ODD_NODES = ["<i id=node>", "=1+1", "$\\oops_$ 节点"]

CODE = f"""{GAME}
def metrics(x, y):
    return {{"distance": float(np.abs(x - [1.0, 1.0]).sum()), {ODD_METRIC!r}: float(x[0])}}
"""


def game(folder, nodes=3, code=CODE, **settings):
    return write_game(folder, nodes, code, {"metrics": "game.py:metrics"}, **{"rounds": 20} | settings)


def simulation(experiment_file, out, *overrides):
    simulate(load_experiment(experiment_file, overrides), RunDirectory(out), Display())
    return out


def report(*arguments, out, figures="none", metric="distance"):
    """The command in this process, drawing little unless asked. Returns the page."""
    options = ["--out", out, "--figures", figures, *(["--metric", metric] if metric else [])]
    command.main([str(word) for word in (*arguments, *options)], standalone_mode=False)
    return (out / "index.html").read_text()


def lines(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def copied(run, to):
    return shutil.copytree(run, to)


def with_history(run, to, rows, status="completed"):
    """A copy of `run` that recorded these (round, seconds, distance)."""
    copied(run, to)
    written = [
        {
            "round": r,
            "oracle_calls": 10 * r,
            "payload": 100 * r,
            "wire": 0,
            "seconds": s,
            "metrics": {"distance": d},
        }
        for r, s, d in rows
    ]
    edit(to / "history.json", lambda history: history.update(rows=written))
    edit(to / "summary.json", lambda summary: summary.update(status=status, metrics=written[-1]["metrics"]))
    return to


def contents_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
