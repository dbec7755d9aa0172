"""`problem.timeout` for Python objectives."""

import concurrent.futures

import numpy as np
import pytest

import zoma
from tests.problems.helpers import from_source

PREAMBLE = """
def wait(samples):
    if (np.asarray(samples) % 8 == 0).any():
        {hang}
"""
KINDS = {
    "plain": "def loss(x, y, sample, node):\n    wait(sample)\n    return ((x - 1) ** 2).sum()",
    "batched": "def loss(x, y, samples, node):\n    wait(samples)\n    return ((x - 1) ** 2).sum(1)",
    "factory": """
def make(context):
    class Bowl(zoma.Problem):
        dim_x = 2

        def values(self, x, y, samples):
            wait(samples)
            return ((x - 1) ** 2).sum(1)
    return Bowl()
""",
}
HANGS = {
    "sleep": "time.sleep(1000)",
    "loop": "while True: pass",
    "caught": "try: time.sleep(1000)\n        except: pass",
}


def hanging(folder, kind, hang, **problem):
    more = {"batched": True} if kind == "batched" else {}
    settings = {"estimator": "gda", "rounds": 12}
    return from_source(folder, PREAMBLE.format(hang=hang) + KINDS[kind], 2, settings, **more, **problem)


@pytest.mark.parametrize(
    ("kind", "hang"), [*((kind, "sleep") for kind in KINDS), ("plain", "loop"), ("plain", "caught")]
)
def test_a_value_that_takes_too_long_follows_on_failure(tmp_path, monkeypatch, kind, hang):
    with pytest.raises(zoma.RunError, match=r"no value within 0.2 s(?s:.*)on_failure: skip") as caught:
        hanging(tmp_path, kind, HANGS[hang], timeout=0.2).simulate(quiet=True)
    assert hang == "caught" or 'game.py", line 7, in wait' in str(caught.value)
    skipping = hanging(tmp_path, kind, HANGS[hang], timeout=0.2, on_failure="skip").simulate(quiet=True)
    other = tmp_path / "raising"
    other.mkdir()
    monkeypatch.chdir(other)
    raising = hanging(other, kind, "raise ValueError", on_failure="skip").simulate(quiet=True)
    assert skipping.summary["skipped"] == raising.summary["skipped"] > 0
    np.testing.assert_array_equal(skipping.node_x, raising.node_x)


def test_real_nodes_leave_out_the_same_samples(tmp_path):
    experiment = hanging(tmp_path, "plain", HANGS["sleep"], timeout=0.5, on_failure="skip")
    result = experiment.run(quiet=True)
    assert result.summary["skipped"] > 0
    np.testing.assert_array_equal(result.node_x, experiment.simulate(quiet=True).node_x)


def test_the_limit_is_for_each_value_and_not_for_the_estimate(tmp_path):
    code = "def loss(x, y, sample, node):\n    time.sleep(0.1)\n    return x @ x"
    experiment = from_source(tmp_path, code, 1, {"rounds": 1}, timeout=1, dim_x=8)
    assert experiment.simulate(quiet=True).status == "completed"


def test_outside_the_main_thread_a_late_value_fails_once_it_has_come(tmp_path):
    experiment = hanging(tmp_path, "plain", "time.sleep(0.4)", timeout=0.2)
    with (
        concurrent.futures.ThreadPoolExecutor(1) as pool,
        pytest.raises(zoma.RunError, match="no value within"),
    ):
        pool.submit(experiment.simulate, quiet=True).result()


def test_a_module_s_loss_has_the_limit_too(tmp_path):
    code = """
import torch
def make(context):
    def loss(module, y, row):
        time.sleep(1000 * (next(module.parameters()).grad_fn is None and next(CALLS) > 3))
        return module(row).square().sum()
    return zoma.ModuleProblem(torch.nn.Linear(1, 1), loss, torch.ones(4, 1))
CALLS = __import__("itertools").count()
"""
    with pytest.raises(zoma.RunError, match=r"no value within 0\.5 s"):
        from_source(tmp_path, code, 1, {"rounds": 50}, timeout=0.5).simulate(quiet=True)
