"""`auto` with many unknowns and random directions, against the best step that the mathematics gives."""

import numpy as np
import pytest

import zoma
from tests.method.lone_node import problem_of_first_node, stored_after
from tests.running import simulated, write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.method.pieces import LARGE

SIZE = 2000
CODE = """
import numpy as np

def bowl(x, y, sample, node):
    return SCALE * (np.arange(1.0, x.shape[1] + 1) ** -POWER * (x - 1) ** 2).sum(-1) / 2

def flat(x, y, sample, node):
    return 0 * x[:, 0]

def at_origin(x, y, sample, node):
    return (x * x).sum(-1)

def bilinear(x, y, sample, node):
    return (x[:, : y.shape[1]] * y).sum(-1)

def one_mode(x, y, sample, node):
    return x.sum(-1) * y.mean(-1)

def scattered(x, y, sample, node):
    centres = [np.random.default_rng(seed).normal(size=x.shape[1]) for seed in sample]
    return ((x - centres) ** 2).mean(-1)

def ageing(x, y, sample, node, calls=[]):
    calls.append(1)
    return bowl(x, y, sample, node) + 10 * len(calls)

def patchy(x, y, sample, node):
    return np.where(sample % 5, bowl(x, y, sample, node), np.nan)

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


@pytest.mark.parametrize(("dim_x", "dim_y", "left"), [(990, 10, 1e-3), (900, 100, 0.3), (500, 500, 1)])
def test_a_bilinear_game_goes_towards_its_saddle_point(tmp_path, dim_x, dim_y, left):
    """Plain steps would spiral outwards. With half the unknowns in y, random directions are slow at best."""
    problem = {"dim_x": dim_x, "dim_y": dim_y, "start_x": 1, "start_y": 1}
    result = run(tmp_path, "bilinear", problem=problem, estimator={"method": "gda"}, rounds=300)
    assert np.linalg.norm(np.r_[result.x[:dim_y], result.y]) < left * np.sqrt(2 * dim_y)
    assert result.summary["tuned"]["optimism"] == pytest.approx(1 + dim_y / (3 * 5 * 7))


def test_a_game_whose_coupling_has_one_mode_is_not_thrown_out_by_looking_too_far_ahead(tmp_path):
    problem = {"dim_x": 500, "dim_y": 500, "start_x": 1, "start_y": 1}
    result = run(tmp_path, "one_mode", problem=problem, estimator={"method": "gda"}, rounds=400)
    assert np.abs(result.history["objective"]).max() < 3 * 500
    assert abs(result.x.mean()) + abs(result.y.mean()) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_start_at_the_solution_is_hardly_left(tmp_path, seed):
    """Only noise can move it. Without a warm-up, it would add several times the samples' own loss."""
    estimator = {"method": "gda", "batch": 1}
    result = run(tmp_path, "scattered", estimator=estimator, rounds=None, max_calls=3000, seed=seed)
    assert np.square(result.x).mean() < 0.01 and result.verdict == "stalled"


def test_a_run_that_has_done_harm_says_so(tmp_path):
    """The objective turns uphill where the rule does not look: it counts its calls."""
    result = run(tmp_path, "ageing", estimator={"method": "gda", "batch": 1}, rounds=40)
    assert result.verdict == "diverging" and "clearly higher values" in result.summary["warnings"][-1]


def test_tiny_float32_values_fall_as_far_as_ordinary_ones(tmp_path):
    """From 1e-13, the squares of the values and of their differences are below the least float32."""
    settings = {"estimator": {"method": "gda", "batch": 20, "directions_per_sample": 8}, "dtype": "float32"}

    def share_left(start):
        result = run(tmp_path, "at_origin", problem={"dim_x": 1000, "start_x": start}, rounds=100, **settings)
        return np.abs(result.x).max() / start

    assert share_left(1e-13) < 2 * share_left(1.0) < 0.01


def test_samples_that_always_fail_do_not_blind_it(tmp_path):
    result = run(tmp_path, "patchy", problem={"on_failure": "skip"}, rounds=100)
    assert np.log(np.square(result.x - 1).mean()) < 0.5 * 100 * np.log(1 - 30 / (30 + SIZE - 1))


@pytest.mark.parametrize(
    ("settings", "chosen"),
    [
        ({"estimator": {"batch": 2}, "rounds": 2}, (2, "two-sided", 1)),
        ({"estimator": {}, "rounds": 2}, (5, "one-sided", 8)),
        ({"estimator": {"batch": 1}, "rounds": None, "max_calls": 1000}, (1, "one-sided", 8)),
        ({"estimator": {"batch": 2}, "rounds": None, "max_calls": 1000}, (2, "one-sided", 4)),
        ({"estimator": {"batch": 9}, "rounds": None, "max_calls": 1000}, (9, "two-sided", 1)),
        ({"estimator": {"differences": "one-sided"}, "rounds": 2}, (20, "one-sided", 1)),
    ],
)
def test_several_directions_a_sample_are_taken_only_where_the_run_gets_no_longer(tmp_path, settings, chosen):
    settings = settings | {"estimator": settings["estimator"] | {"method": "gda"}}
    used = run(tmp_path, "bowl", **settings).summary["estimator"]
    assert (used["batch"], used["differences"], used["directions_per_sample"]) == chosen


@pytest.mark.parametrize(("objective", "dim_y", "size"), [("scattered", 0, SIZE), ("bilinear", 10, LARGE)])
def test_a_restart_after_every_round_changes_no_bit(tmp_path, objective, dim_y, size):
    problem = {"objective": f"game.py:{objective}", "dim_x": size, "dim_y": dim_y, "start_x": 1}
    settings = {"strategy": "scalars", "step_x": "auto", "step_y": None, "dtype": "float32"}
    estimator = {"method": "gda", "batch": 2, "directions_per_sample": 4}
    experiment = load_experiment(write_game(tmp_path, 1, CODE, problem, estimator=estimator, **settings))
    made = problem_of_first_node(experiment)

    stored = None
    for round_ in range(26):
        stored = stored_after(experiment, made, stored, range(round_, round_ + 1))
    unbroken = stored_after(experiment, made, None, range(26))
    del stored["greatest"], unbroken["greatest"]  # of the nodes' comparison, which every start repeats
    np.testing.assert_equal(stored, unbroken)
    assert stored["tuning.gains.signal_weight"] > 0 and (stored["tuning.optimism"] > 0) == bool(dim_y)
