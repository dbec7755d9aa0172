"""The tutorial and the guide to tables work as printed. The step with two hosts is in deploy/test_ssh.py."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoma
from tests.data.tables import patients
from tests.pages import assert_shows, follow, sections
from tests.running import zoma as command


@pytest.mark.slow
def test_the_tutorial_on_one_machine():
    _install, function, tables, verdict, _two_machines, report, _next = sections("tutorial.md").values()
    follow(function + tables + verdict + report, Path())
    assert "test_accuracy" in Path("report/index.html").read_text()


def test_the_guide_to_tables():
    guide = sections("guides/tables.md")
    frame = patients(400).replace({"ward": {"north, 2": "west", "süd": "west"}})
    frame.to_csv("patients.csv", index_label="id")
    frame.to_excel("patients.xlsx", index=False)
    follow("".join(guide.values()), Path())
    assert_shows(
        command("check", "patients.yaml"), guide["Train a classifier"].split("```text")[2].split("```")[0]
    )

    # The new rows lack a value of one column, and bring a new one in another.
    new = frame[frame.ward == "east"].replace({"blood": {"B": "AB"}})
    new.to_csv("new.csv", index_label="id")
    testing = {"test_fraction": None, "test_data": "new.csv"}
    result = zoma.Experiment("patients.yaml", problem=testing, rounds=300).simulate(
        "runs/patients", quiet=True
    )
    rows = runpy.run_path("classify.py")["rows"]
    assert (rows.is_positive == (rows.sick == "yes")).mean() == pytest.approx(result.metrics["test_accuracy"])
    assert result.metrics["test_accuracy"] > result.metrics["majority_baseline"]

    known = pd.read_excel("patients.xlsx").dropna(subset=["age", "dose"])
    line = zoma.Experiment("line.yaml").simulate(quiet=True).x
    np.testing.assert_allclose(line, np.polyfit(known.age, known.dose, 1), rtol=0.01)
