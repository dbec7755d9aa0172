"""No value is asked outside a box: under `auto`, and with steps of one's own if they ask for it."""

import numpy as np
import pytest

import zoma
from tests.running import simulated, write_game
from zoma_node.errors import RunError

# The objective notes its own worst trespass, since a search would turn back from an exception in silence.
CODE = """
import os
import numpy as np

def loss(x, y, sample, node):
    wide = x.astype(float)
    has_moved = FIXED and (wide[:, 2] != 0.5).any()
    if (wide < 0.1).any() or (wide > 0.7).any() or (abs(y) > 1).any() or has_moved:
        open(os.path.join(os.path.dirname(__file__), "trespass"), "w").close()
        raise ValueError("outside")
    noise = NOISE * (sample % 11 - 5) / 100 * x[:, 1]
    return (x[:, 0] - 2) ** 2 + (x[:, 1] - x[:, 0] / 2) ** 2 + 3 * y.sum(-1) + noise
"""
KEPT = {"keep_in_box": True}
FIXED_STEPS = {"step_x": 0.1, "rounds": 120}
RANDOM = {"directions": "sphere", "batch": 4}


def experiment(folder, noise, dim_x, dim_y, **settings):
    is_fixed = dim_x == 3
    bounds = {"low": [0.1, 0.1, 0.5], "high": [0.7, 0.7, 0.5]} if is_fixed else {"low": 0.1, "high": 0.7}
    problem = {"dim_x": dim_x, "dim_y": dim_y, "constraint_x": {"kind": "box", **bounds}}
    if dim_y:
        problem["constraint_y"] = {"kind": "box", "low": -1, "high": 1}
    settings = {"step_x": "auto", "step_y": None} | settings
    return write_game(folder, 2, f"NOISE, FIXED = {noise}, {is_fixed}{CODE}", problem, **settings)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("noise", "dim_x", "dim_y", "settings"),
    [
        (0, 3, 0, {"rounds": 60}),
        (0, 3, 1, {"rounds": 30}),
        (1, 3, 0, {"rounds": 120}),
        (1, 3, 1, {"rounds": 150}),
        (1, 3, 1, {"rounds": 150, "estimator": RANDOM}),
        (0, 3, 1, {"estimator": KEPT, **FIXED_STEPS}),
        (0, 2, 0, {"estimator": KEPT | RANDOM | {"differences": "two-sided", "batch": 200}, **FIXED_STEPS}),
    ],
    ids=["minimizer", "game", "noisy", "curvature", "random", "fixed", "fixed and random"],
)
def test_the_solution_on_a_bound_is_found_from_inside(tmp_path, noise, dim_x, dim_y, settings, dtype):
    result = zoma.Result(simulated(experiment(tmp_path, noise, dim_x, dim_y, dtype=dtype, **settings)))
    assert not (tmp_path / "trespass").exists()
    accuracy = 0.03 if noise or dim_x == 2 else 1e-3
    if settings.get("estimator") == RANDOM:  # over seeds, its error is 0.024 on average, and up to 0.056
        accuracy = 0.06
    np.testing.assert_allclose(result.x[:2], [0.7, 0.35], atol=accuracy)


@pytest.mark.parametrize("size", [2000, 600_000], ids=["whole", "in pieces"])
def test_the_trace_rule_keeps_to_it_too(tmp_path, size):
    settings = {"strategy": "scalars", "estimator": {"batch": 1}, "rounds": 3}
    result = zoma.Result(simulated(experiment(tmp_path, 0, size, 0, **settings)))
    assert result.summary["rule"] == "trace" and result.x[0] > 0.1
    assert not (tmp_path / "trespass").exists()


def test_steps_of_ones_own_leave_it_and_are_told_the_key(tmp_path):
    with pytest.raises(RunError, match="keep_in_box"):
        simulated(experiment(tmp_path, 0, 2, 0, **FIXED_STEPS))
