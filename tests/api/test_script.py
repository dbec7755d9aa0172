"""The API in a script that Python runs by itself."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import zoma
from tests import running

SCRIPT = """
import numpy as np
import zoma

with open("ran.txt", "a") as file:
    file.write("once")
target = np.random.default_rng().normal(size=2)
np.save("target.npy", target)

def loss(x, y, sample, node):
    return ((x - target) ** 2).sum()

problem = {{"objective": {objective}, "dim_x": 2}}
zoma.Experiment(topology={{"nodes": 2, "graph": "ring"}}, problem=problem, step_x=0.2, {settings}).run("out")
"""


def script(objective="loss", settings="rounds=60"):
    Path("my script.py").write_text(SCRIPT.format(objective=objective, settings=settings))
    command = [sys.executable, "my script.py"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_its_run_can_be_repeated_without_it():
    running.finished(script())
    assert Path("ran.txt").read_text() == "once"
    np.testing.assert_allclose(zoma.Result("out").x, np.load("target.npy"), atol=1e-9)

    Path("my script.py").unlink()
    running.zoma("run", "out/experiment.yaml", "--out", "again")
    np.testing.assert_array_equal(zoma.Result("again").node_x, zoma.Result("out").node_x)


def test_a_script_that_names_itself_does_not_start_runs_without_end():
    assert "starts a run when it is imported" in running.finished(script("'my script.py:loss'"), 1)


@pytest.mark.slow
def test_ctrl_c_raises_keyboard_interrupt_and_leaves_a_run_to_resume():
    process = script(settings="rounds=10**7, checkpoint_every=10, record_every=10")
    try:
        running.wait_for_round("out", 0, 20)
    finally:
        process.send_signal(signal.SIGINT)
    assert running.finished(process, -signal.SIGINT).rstrip().endswith("KeyboardInterrupt")
    stopped = zoma.Result("out")
    assert stopped.status == "interrupted" and not list(Path("out").glob("nodes/*/pid"))
    result = zoma.resume("out", rounds=stopped.summary["resumes_from"] + 60, quiet=True)
    np.testing.assert_allclose(result.x, np.load("target.npy"), atol=1e-9)
