"""`auto` decides from pooled numbers and its checkpoints alone."""

import numpy as np
import pytest

from tests.method.lone_node import problem_of_first_node, stored_after
from tests.running import (
    GAME,
    models,
    run_with_a_kill,
    simulated,
    summary,
    write_game,
    zoma,
)
from zoma_node.config.experiment import load_experiment

AUTO = {"step_x": "auto", "step_y": None}
DESIGN = "def loss(x, y, sample, node):\n    return ((x + y - 1) ** 2).sum(-1)"
STEADY = GAME.replace("+ noise * x.sum(-1)", "")
BOWL = "def loss(x, y, sample, node):\n    return (abs(x - 1 - node) ** 3).sum(-1)"


NOISY = " * (1 + sample % 3) + sample % 2 * x[:, 0]"
STEPS = "def loss(x, y, sample, node):\n    return (4 * (x + y - 1)).round().__abs__().sum(-1) + sample % 3"
BALL = {"constraint_y": {"kind": "ball", "radius": 0.5}}
BOX = {"dim_y": 0, "constraint_x": {"kind": "box", "low": [0, -1], "high": [0.5, 2]}}


@pytest.mark.parametrize(
    ("code", "problem", "backend", "rounds", "reached"),
    [
        (BOWL, BOX, "numpy", 90, "tuning.searching.minimizer.attempt.population.mean"),
        (STEADY.replace("np.array", "x.new_tensor"), {}, "torch", 20, "tuning.searching.game.ending"),
        (DESIGN, BALL, "numpy", 120, "tuning.searching.game.worst_case.scenarios.ys"),
        (BOWL + NOISY, BOX, "numpy", 90, "tuning.searching.noisy.averaging.axes"),
        (STEPS, BALL, "numpy", 20, "tuning.searching.worst_case.scenarios.ys"),
        (DESIGN + NOISY, {"scale_x": [1, 3]}, "torch", 30, "tuning.pacing.units"),
    ],
    ids=["minimizer", "game", "design", "noisy", "steps", "curvature"],
)
def test_a_restart_after_every_round_changes_no_bit(tmp_path, code, problem, backend, rounds, reached):
    settings = {"estimator": {"directions": "sphere", "batch": 2}, "dtype": "float32", "backend": backend}
    experiment = load_experiment(write_game(tmp_path, 1, code, problem, **AUTO, **settings, max_calls=10**6))
    made = problem_of_first_node(experiment)

    stored = None
    seen = set()
    for round_ in range(rounds):
        stored = stored_after(experiment, made, stored, range(round_, round_ + 1))
        seen.update(stored)
    np.testing.assert_equal(stored, stored_after(experiment, made, None, range(rounds)))
    assert reached in seen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "dim_y"),
    [(GAME, 2), (STEADY.replace("(x * y).sum(-1) - ((y - b) ** 2)", "(x**3)"), 0)],
    ids=["curvature", "search"],
)
def test_real_nodes_that_are_killed_end_as_the_simulation_does(tmp_path, code, dim_y):
    limits = {"rounds": None, "max_calls": 10_000, "checkpoint_every": 7}
    problem = {"dim_y": dim_y, "constraint_x": {"kind": "box", "low": -0.1, "high": 1}}
    file = write_game(tmp_path, 4, code, problem, **AUTO, **limits, strategy="gt")
    run = run_with_a_kill(file, name=2, round_=10)
    simulation = simulated(file)
    real, alone = summary(run), summary(simulation)
    np.testing.assert_array_equal(models(run), models(simulation))
    assert real["restarts"] == 1 and real["bytes"]["payload"] == alone["bytes"]["payload"]
    assert all(real[key] == alone[key] for key in ("rounds", "oracle_calls", "metrics", "rule", "verdict"))


@pytest.mark.slow
def test_a_run_that_diverges_is_rescued_by_a_resume_with_auto(tmp_path):
    file = write_game(tmp_path, 2, STEADY, step_x=3, step_y=None, rounds=12)
    run = tmp_path / "run"
    printed = zoma("run", file, "--out", run)
    assert "verdict: diverging" in printed and "step_x: auto" in printed
    zoma("run", run, "--resume", "--set", "step_x=auto", "--set", "rounds=60")
    # The saddle point of the mean: x + y = (0.5, 1) and x − 2y = (−2, 1).
    np.testing.assert_allclose(models(run).mean(0), [-1 / 3, 1, 5 / 6, 0], atol=1e-6)
    told = summary(run)
    # The meter, which counts real packets, saw the pooled numbers too.
    assert sum(link["payload"] for link in told["links"]) == told["bytes"]["payload"] > 12 * 2 * 32
