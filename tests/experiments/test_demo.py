"""`make demo` runs the main job with or without a9a, and never passes other data off as a9a."""

import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from sklearn.datasets import load_svmlight_file

from experiments.demo import generated_rows
from tests.hosts.processes import run
from tests.needs import ROOT
from tests.running import summary, zoma

MAIN_JOB = ROOT / "experiments" / "a9a.yaml"
SMALL = ["--set", "topology.nodes=2", "--set", "rounds=5"]


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    """The only place to download from, which refuses connections. No a9a is at hand."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("ZOMA_DATA_MIRROR", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setenv("ZOMA_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("ZOMA_DATA", str(tmp_path / "data"))
        monkeypatch.chdir(tmp_path)
        yield closed


def demo(*options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return run([sys.executable, "-m", "experiments.demo", *options], env=environment, timeout=240)


@pytest.mark.slow
def test_without_a9a_the_whole_job_learns_from_generated_data_and_says_so():
    """The main job's own test has all 30 nodes."""
    assert "GENERATED" in demo("--set", "topology.nodes=8")
    folder = Path("runs/generated-data")
    result = summary(folder)
    stored = yaml.safe_load((folder / "experiment.yaml").read_text())
    assert (result["status"], result["rounds"], len(result["nodes"])) == ("completed", 2000, 8)
    assert result["metrics"]["test_accuracy"] > result["metrics"]["majority_baseline"] + 0.05
    assert result["name"] == Path(stored["problem"]["data"]).stem == "generated-data"
    assert not list(Path().rglob("a9a*"))

    features, labels = load_svmlight_file(stored["problem"]["data"])
    assert features.shape == (32_561, 123) and set(features.data) == {1} and features.sum(0).all()
    assert 13.8 < features.sum(1).mean() < features.sum(1).max() == 14
    assert np.mean(labels == 1) == pytest.approx(0.24, abs=0.005)
    assert Path(stored["problem"]["data"]).read_text() == generated_rows()


@pytest.mark.slow
def test_a_site_that_never_answers_is_given_up(site):
    site.listen()
    assert "timed out" in demo(*SMALL)
    assert summary("runs/generated-data")["status"] == "completed"


@pytest.mark.slow
@pytest.mark.parametrize("place", ["data", "cache", "mirror"])
def test_a9a_is_used_wherever_it_can_be_had(place, tmp_path, monkeypatch):
    Path(place).mkdir()
    Path(place, "a9a").write_text(generated_rows())
    if place == "mirror":
        monkeypatch.setenv("ZOMA_DATA_MIRROR", (tmp_path / place).as_uri())
    assert "GENERATED" not in demo(*SMALL)
    assert [path.name for path in Path("runs").iterdir()] == ["a9a"] and summary("runs/a9a")[
        "status"
    ] == "completed"


def test_the_main_job_itself_never_falls_back():
    demo(*SMALL)
    assert "ZOMA_DATA" in zoma("run", MAIN_JOB, status=2)
    assert not Path("runs/a9a").exists()
