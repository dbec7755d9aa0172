"""The ways to give a part: in a file, from Python, and in a sweep."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import zoma
from tests import running
from tests.needs import ROOT
from tests.running import models, simulated, summary, write_game

PAGE = (ROOT / "docs/guides/own-parts.md").read_text()
FILES = dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", PAGE, re.DOTALL))
SCALED = """
import zoma
from factors import FACTOR

class Scaled(zoma.Strategy):
    def update(self, z, step, state, flow):
        v = z + FACTOR * step
        return v + flow(v), state
"""


def write_scaled(folder, factor):
    """A game whose strategy imports a module from another folder."""
    (folder / "lib").mkdir(exist_ok=True)
    (folder / "lib/factors.py").write_text(f"FACTOR = {factor}")
    (folder / "scaled.py").write_text(SCALED)
    return write_game(folder, 2, rounds=20, strategy="scaled.py:Scaled", parts_include="lib/factors.py")


def test_the_page_runs_as_printed():
    for name, text in FILES.items():
        Path(name).write_text(text)
    from_file = zoma.Experiment("mine.yaml").simulate(quiet=True)
    np.testing.assert_allclose(from_file.x, 2, atol=1e-6)
    subprocess.run([sys.executable, "script.py"], check=True)
    from_script = zoma.Result("runs/script")
    np.testing.assert_allclose(from_script.x, 2, atol=1e-6)
    assert from_script.summary["bytes"]["payload"] == 300 * 2 * 5 * 3 * 2  # rounds, links, entries and bytes


def test_a_part_and_its_modules_are_read_afresh_for_each_run(tmp_path):
    doubled = models(simulated(write_scaled(tmp_path, "2.00")))
    file = write_scaled(tmp_path, "1")
    assert np.array_equal(doubled, models(simulated(file, "step_x=0.1", "step_y=0.1")))
    assert not np.array_equal(doubled, models(simulated(file)))
    assert not {"scaled", "factors"} & sys.modules.keys()


def test_a_run_resumes_after_a_change_of_its_part_with_a_warning(tmp_path):
    file = write_scaled(tmp_path, 1)
    run = tmp_path / "run"
    running.zoma("run", file, "--out", run)
    (tmp_path / "scaled.py").write_text(SCALED + "# mended\n")
    running.zoma("run", run, "--resume", "--set", "rounds=30")
    assert "the code of `strategy` has changed" in str(summary(run)["warnings"])
    assert np.array_equal(models(run), models(simulated(file, "rounds=30")))
    assert "strategy" in running.zoma("run", run, "--resume", "--set", "strategy=ed", status=2)


def test_from_python_a_built_in_part_replaces_an_own_one(tmp_path):
    class Still(zoma.Strategy):
        def update(self, z, step, state, flow):
            return z + flow(z), state

    file = write_game(tmp_path, rounds=10)
    still = zoma.Experiment(file, strategy=Still)
    assert not still.simulate(quiet=True).x.any()
    assert np.array_equal(
        models(still.changed(strategy="ED").simulate(quiet=True).path), models(simulated(file))
    )


def test_a_sweep_takes_parts_as_values(tmp_path):
    file = write_scaled(tmp_path, 1)
    running.zoma("sweep", file, "--grid", "strategy=ed,scaled.py:Scaled", "--out", "sweep")
    with Path("sweep/results.csv").open(encoding="utf-8-sig") as results:
        folders = {row["strategy"]: Path("sweep", row["folder"]) for row in csv.DictReader(results)}
    assert np.array_equal(models(folders["scaled.py:Scaled"]), models(simulated(file)))
    assert not np.array_equal(models(folders["ed"]), models(simulated(file)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_part_reads_alike_however_its_file_is_saved(tmp_path, encoding):
    file = write_scaled(tmp_path, 1)
    clean = models(simulated(file))
    (tmp_path / "scaled.py").write_text(SCALED, encoding=encoding, newline="\r\n")
    assert np.array_equal(models(simulated(file)), clean)
