"""Optimism, a change of steps, and the limit on calls."""

import numpy as np
import pytest

from tests import paper
from tests.running import models, simulated, summary, write_game, zoma
from zoma_node.errors import InputError

EXACT = {"method": "gda", "smoothing": 0.5}
COUNTED = """
import os, numpy as np
def loss(x, y, sample, node):
    with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as file:
        file.write(".")
    if FAILS and sample % 9 == 0 and x[0] < x[1]:
        raise RuntimeError("no answer")
    return ((x - node) ** 2).sum() + x.sum() * y.sum() - y @ y + NOISE * (sample % 5) * x[0]
"""


def quadratic(folder, **settings):
    topology = {"nodes": 6, "graph": {"edges": paper.EDGES}, "weights": {"matrix": W.tolist()}}
    return write_game(
        folder, code=paper.QUADRATIC, problem=paper.SIZES, topology=topology, estimator=EXACT, **settings
    )


W = paper.lazy_metropolis(paper.EDGES, 6)


@pytest.mark.parametrize("strategy", ["ed", "extra", "gt"])
def test_optimism_steps_along_the_extrapolated_gradient(tmp_path, monkeypatch, strategy):
    file = quadratic(tmp_path, strategy=strategy, optimism=0.7, rounds=12)
    exact = paper.gradients
    seen = []

    def optimistic(z):
        seen.append(exact(z))
        return seen[-1] + 0.7 * (seen[-1] - seen[-2:][0])

    monkeypatch.setattr(paper, "gradients", optimistic)
    expected = paper.as_printed(strategy, W, np.zeros((6, 5)), paper.signed_steps(0.05, 0.05), 12)
    np.testing.assert_allclose(models(simulated(file)), expected, atol=1e-12)


@pytest.mark.slow
def test_a_resume_with_other_steps_scales_the_correction_with_them(tmp_path):
    run = tmp_path / "run"
    zoma("run", quadratic(tmp_path, rounds=10), "--out", run)
    zoma("run", run, "--resume", "--set", "rounds=20", "--set", "step_x=0.01", "--set", "step_y=0.1")
    assert "has made 1,200 already" in zoma(
        "run", run, "--resume", "--set=rounds=30", "--set=max_calls=999", status=2
    )
    z = np.zeros((6, 5))
    dual = 0  # ED, with its correction in the gradient's units
    for steps in [paper.signed_steps(0.05, 0.05)] * 10 + [paper.signed_steps(0.01, 0.1)] * 10:
        sent = z + steps * (paper.gradients(z) + dual)
        z, dual = W @ sent, dual + (W @ sent - sent) / steps
    np.testing.assert_allclose(models(run), z, atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "dim_y", "noise", "fails"),
    [
        ({"step_x": 0.05, "estimator": {"method": "grace", "large_batch": 9}}, 1, 1, False),
        ({"step_x": 0.05, "estimator": {"directions": "sphere", "batch": 3}}, 1, 1, True),
        ({"step_x": "auto"}, 0, 0, True),
        ({"step_x": "auto"}, 1, 0, False),
        ({"step_x": "auto", "estimator": {"directions": "sign", "batch": 2}}, 1, 1, True),
    ],
)
def test_max_calls_counts_every_call_and_is_nearly_used_up(tmp_path, settings, dim_y, noise, fails):
    problem = {"dim_y": dim_y, "batched": False, "on_failure": "skip" if fails else None}
    code = f"NOISE, FAILS = {noise}, {fails}{COUNTED}"
    told = summary(
        simulated(
            write_game(tmp_path, 3, code, problem, step_y=None, rounds=None, max_calls=3000, **settings)
        )
    )
    assert 2700 < told["oracle_calls"] == len((tmp_path / "calls").read_text()) <= 3000
    assert (told["status"], told["ended_by"], "skipped" in told) == ("completed", "max_calls", fails)


def test_max_calls_below_the_first_round_is_refused(tmp_path):
    with pytest.raises(InputError, match="max_calls is 10, but the first round may take"):
        simulated(write_game(tmp_path, max_calls=10))
