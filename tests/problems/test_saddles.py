"""Known saddle points, against closed forms.

Node k holds (sₖ/2)‖x − aₖ‖² + xᵀBₖy − (tₖ/2)‖y − bₖ‖², where the means of s and t are 1 and that of B is γI.
With a = mean(sₖaₖ) and b = mean(tₖbₖ), the best answers are x = Π(a − γy) and y = Π(b + γx). If only one
block is constrained, putting the other's answer in leaves an isotropic quadratic, so the constrained block
is the projection of its unconstrained solution.
"""

import numpy as np
import pytest

import zoma
from tests.problems.helpers import experiment

NODES = 4
GAMMA = 0.5
A, B = np.array([1.5, 1.0, -0.75]), np.array([0.5, -0.5, 1.0])
FREE_X, FREE_Y = np.array([1.0, 1.0, -1.0]), np.array([1.0, 0.0, 0.5])  # (a − γb, b + γa) / (1 + γ²)
STRATEGIES = ["ed", "extra", "gt"]
CENTER = np.array([0.0, 0.0, 0.5])

# For each set: the projections of FREE_X and FREE_Y on it, worked by hand.
SETS = {
    "simplex": (zoma.Simplex(), [0.5, 0.5, 0], [0.75, 0, 0.25]),
    "box": (zoma.Box([-2, 0.25, -0.5], [0.75, 2, 2]), [0.75, 1, -0.5], [0.75, 0.25, 0.5]),
    "ball": (zoma.Ball(0.5, CENTER), CENTER + np.array([1, 1, -1.5]) / 17**0.5, [0.5, 0, 0.5]),
}


def game(noise=0.0):
    rng = np.random.default_rng(0)

    def around(mean):
        spread = rng.uniform(-0.5, 0.5, (NODES, *np.shape(mean)))
        return mean + spread - spread.mean(0)

    s = around(1.0)
    t = around(1.0)
    coupling = around(GAMMA * np.eye(3))
    a, b = 4 * around(A / 4) / s[:, None], 4 * around(B / 4) / t[:, None]

    def loss(x, y, sample, k):
        away_x, away_y = x - a[k], y - b[k]
        value = s[k] / 2 * (away_x * away_x).sum(1) - t[k] / 2 * (away_y * away_y).sum(1)
        return value + (x @ coupling[k] * y).sum(1) + noise * (sample % 201 / 100 - 1) * x.sum(1)

    return {"objective": loss, "batched": True, "dim_x": 3, "dim_y": 3}


def check_reaches(x, y, strategy, constraints, engine="simulate"):
    made = experiment(game() | constraints, NODES, strategy=strategy, rounds=300, record_every=300)
    result = getattr(made, engine)(quiet=True)
    assert np.abs(result.node_x - x).max() < 1e-6
    assert np.abs(result.node_y - y).max() < 1e-6


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_unconstrained_saddle(strategy):
    check_reaches(FREE_X, FREE_Y, strategy, {})


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("kind", SETS)
def test_an_active_constraint_on_x(kind, strategy):
    constraint, x, _ = SETS[kind]
    check_reaches(x, B + GAMMA * np.array(x), strategy, {"constraint_x": constraint})


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("kind", SETS)
def test_an_active_constraint_on_y(kind, strategy):
    constraint, _, y = SETS[kind]
    check_reaches(A - GAMMA * np.array(y), y, strategy, {"constraint_y": constraint})


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_both_blocks_constrained_on_networked_nodes(strategy):
    # x = clip(a − γy) = clip(1.25, 1, −1), and y = Π(b + γx) = Π(0.75, −0.25, 0.75).
    constraints = {"constraint_x": zoma.Box(-0.5, 0.5), "constraint_y": "simplex"}
    check_reaches([0.5, 0.5, -0.5], [0.5, 0, 0.5], strategy, constraints, "run")


def test_minimisation_without_y():
    problem = {"objective": lambda x, y, sample, node: ((x - node) ** 2).sum() + y.size, "dim_x": 2}
    result = experiment(problem, rounds=150).simulate(quiet=True)
    assert np.abs(result.node_x - 1).max() < 1e-6
    assert result.y.shape == (0,) and result.node_y.shape == (3, 0)
