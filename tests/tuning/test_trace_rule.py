"""`auto` with many unknowns and random directions, against the best step that the mathematics gives."""

import numpy as np
import pytest

import zoma
from tests.running import simulated, write_game

SIZE = 2000
CODE = """
import numpy as np

def bowl(x, y, sample, node):
    return SCALE * (np.arange(1.0, x.shape[1] + 1) ** -POWER * (x - 1) ** 2).sum(-1) / 2

def flat(x, y, sample, node):
    return 0 * x[:, 0]

def game(x, y, sample, node):
    losses = ((x[:, None, :20] - [[1], [-1]]) ** 2).mean(-1) * [1, 3]
    return (y * losses).sum(-1) - (y * y).sum(-1) + np.sin(sample) * x[:, 0] / 10
"""


def run(folder, objective, scale=1, power=0, problem=None, **settings):
    code = f"{CODE}\nSCALE, POWER = {scale}, {power}"
    problem = {"dim_x": SIZE, "dim_y": 0} | (problem or {})
    estimator = {"method": "gda", "start": "directions", "batch": 10}
    settings = {"strategy": "scalars", "estimator": estimator, "step_x": "auto", "step_y": None} | settings
    return zoma.Result(
        simulated(write_game(folder, 3, code, problem | {"objective": f"game.py:{objective}"}, **settings))
    )


@pytest.mark.parametrize(("scale", "dtype"), [(1e-6, "float64"), (1e5, "float32")])
def test_a_bowl_falls_nearly_as_fast_as_any_step_allows(tmp_path, scale, dtype):
    """The best step takes the share n/(n + d − 1) off the value in each round."""
    result = run(tmp_path, "bowl", scale, dtype=dtype, rounds=200)
    assert np.log(np.square(result.x - 1).mean()) < 0.8 * 200 * np.log(1 - 30 / (30 + SIZE - 1))
    assert result.verdict == "improving" and not result.summary["warnings"]


@pytest.mark.parametrize("strategy", ["scalars", "ed"])
def test_one_steep_coordinate_among_flat_ones_does_not_blow_up(tmp_path, strategy):
    result = run(tmp_path, "bowl", power=3, strategy=strategy, rounds=60)
    assert result.history["objective"].max() < 1 and abs(result.x[0] - 1) < 0.1


def test_a_game_on_the_simplex_finds_its_saddle_point_and_keeps_to_its_calls(tmp_path):
    result = run(
        tmp_path, "game", problem={"dim_y": 2, "constraint_y": "simplex"}, rounds=None, max_calls=30_000
    )
    np.testing.assert_allclose([result.x[:20].mean(), result.y[1]], [-0.328, 0.397], atol=0.1)
    assert 29_000 < result.summary["oracle_calls"] <= 30_000


def test_a_flat_objective_is_reported_and_its_probes_stay_finite(tmp_path):
    result = run(tmp_path, "flat", estimator={"method": "gda", "batch": 1}, rounds=300, dtype="float32")
    assert result.verdict == "stalled" and "same value at all probes" in result.summary["warnings"][0]
    assert result.summary["tuned"]["smoothing_x"] <= 16 * SIZE**0.5 and not result.x.any()
