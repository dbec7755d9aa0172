"""Local steps, against their recursions in dense matrices and against closed-form saddle points."""

import numpy as np
import pytest

from tests import paper
from tests.running import models, simulated, summary, write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError

STRATEGIES = ["ed", "extra", "gt"]


def quadratic(folder, problem=None, **settings):
    settings = {"estimator": {"method": "gda", "smoothing": 0.1}, "step_x": 0.02, "step_y": 0.02} | settings
    return write_game(folder, 4, paper.QUADRATIC, paper.SIZES | (problem or {}), **settings)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_they_follow_their_recursion_and_exchange_in_every_fourth_round(tmp_path, strategy):
    w = paper.lazy_metropolis(paper.EDGES, 6)
    steps = paper.signed_steps(0.02, 0.02)
    topology = {"nodes": 6, "graph": {"edges": paper.EDGES}, "weights": {"matrix": w.tolist()}}
    run = simulated(quadratic(tmp_path, topology=topology, strategy=strategy, local_steps=4, rounds=30))
    z = np.zeros((6, 5))
    c = np.zeros((6, 5))
    seen = []
    for round_ in range(1, 31):
        g = paper.gradients(z)
        seen.append(g)
        flow = (w - np.eye(6)) * (round_ % 4 == 0)
        if strategy == "ed":
            v = z + steps * g + c
            z, c = v + flow @ v, c + flow @ v / 4
        elif strategy == "extra":
            c = c + flow @ z / 4
            z = z + steps * g + flow @ z + c
        else:
            v = z + steps * (g + c)
            z, c = v + flow @ v, c + flow @ (np.mean(seen[-4:], axis=0) + c)
    np.testing.assert_allclose(models(run), z, atol=1e-12)
    assert summary(run)["bytes"]["payload"] == 7 * (1 + (strategy == "gt")) * 14 * 5 * 8


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("local_steps", "compression"), [(5, "int4"), (30, "none")])
def test_they_keep_the_saddle_point(tmp_path, strategy, local_steps, compression):
    settings = {"strategy": strategy, "local_steps": local_steps, "compression": compression}
    run = simulated(quadratic(tmp_path, rounds=900 + 50 * local_steps, **settings))
    assert np.abs(models(run) - paper.saddle(4)).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_they_keep_the_solution_under_active_constraints(tmp_path, strategy):
    constraints = {"constraint_x": {"kind": "ball", "radius": 0.1}, "constraint_y": "simplex"}
    file = quadratic(tmp_path, constraints, rounds=1500)
    wanted = models(simulated(file))
    assert np.linalg.norm(wanted[0, :3]) == pytest.approx(0.1)
    np.testing.assert_allclose(
        models(simulated(file, f"strategy={strategy}", "local_steps=8")), wanted, atol=1e-6
    )


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_auto_works_with_them(tmp_path, strategy):
    settings = {"step_x": "auto", "step_y": None, "estimator": "storm", "rounds": 1000}
    run = simulated(quadratic(tmp_path, strategy=strategy, local_steps=10, **settings))
    assert np.abs(models(run) - paper.saddle(4)).max() < 1e-4


def test_scalars_refuses_them(tmp_path):
    with pytest.raises(InputError, match="local_steps: would part the models"):
        load_experiment(write_game(tmp_path, strategy="scalars", local_steps=2))
