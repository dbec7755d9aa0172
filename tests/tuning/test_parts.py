"""The numerical parts of the searches, against NumPy, SciPy and closed forms."""

import ast

import numpy as np
import pytest
from scipy.optimize import linprog

import zoma
from tests.method.lone_node import method_of_first_node, problem_of_first_node
from tests.needs import ROOT
from tests.running import write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import RunError
from zoma_node.method.failures import Failures
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.pooling import SimulatedPool
from zoma_node.method.routes import Routes
from zoma_node.tuning.common import algebra
from zoma_node.tuning.mean_objective import PooledObjective, Sampling
from zoma_node.tuning.search.folding import Folding
from zoma_node.tuning.search.model_game import ModelGame
from zoma_node.tuning.search.region import Region

FLOAT = np.dtype(float)
SEEDS = pytest.mark.parametrize("seed", range(5))


@SEEDS
def test_the_linear_algebra_agrees_with_lapack(seed):
    matrix = np.random.default_rng(seed).normal(size=(2 + 3 * seed,) * 2)
    np.testing.assert_allclose(algebra.inverse(matrix), np.linalg.inv(matrix), atol=1e-9)
    gram = algebra.product(matrix, matrix.T)
    np.testing.assert_allclose(algebra.cholesky(gram), np.linalg.cholesky(matrix @ matrix.T), atol=1e-9)
    assert algebra.cholesky(-gram) is None and algebra.inverse(matrix * 0) is None
    frame = algebra.orthonormalized(matrix)
    np.testing.assert_allclose(frame @ frame.T, np.eye(len(matrix)), atol=1e-9)


def test_no_decision_rests_on_arithmetic_that_hosts_round_differently():
    barred = {
        "linalg",
        "dot",
        "matmul",
        "einsum",
        "exp",
        "log",
        "power",
        "pow",
        "sin",
        "cos",
        "hypot",
        "cbrt",
    }
    found = []
    for file in (ROOT / "zoma_node/tuning").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            is_library = isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in ("np", "math")
            if isinstance(node, ast.MatMult | ast.Pow) or (is_library and node.attr in barred):
                found.append(file.name)
    assert found == []


def test_nodes_that_choose_different_points_notice_it(tmp_path):
    experiment = load_experiment(write_game(tmp_path, 1, step_x="auto", step_y=None))
    estimators = method_of_first_node(experiment, problem_of_first_node(experiment)).steering.nodes.estimators

    class Straying(SimulatedPool):
        """Its second node gives the first one's answers of the call before."""

        earlier = None

        def total(self, rows, maxima=0, turn=None):
            self.earlier = self.earlier or rows
            return super().total([*rows, *self.earlier], maxima, turn)

    nodes = LocalNodes(estimators, Straying(Routes([[1], [0]], diameter=1)))
    objective = PooledObjective(nodes, Sampling("any one", np.zeros(4), key=0), [Failures()], done=1)
    assert np.isfinite(objective.at(np.ones((1, 4)))).all()
    with pytest.raises(RunError, match="different points"):
        objective.at(np.nextafter(np.ones((1, 4)), 2))


@SEEDS
def test_the_model_of_a_matrix_game_has_the_value_of_its_linear_program(seed):
    size = 8
    payoffs = np.random.default_rng(seed).uniform(-1, 1, (size, size))
    region = Region([zoma.Simplex(), zoma.Simplex()], [size, size], FLOAT)
    hessian = np.block([[0 * payoffs, payoffs.T], [payoffs, 0 * payoffs]])
    center = np.full(2 * size, 1 / size)
    game = ModelGame.at(region, center, np.ones(2 * size), hessian @ center, hessian, size)
    x = game.saddle_point(1e-7)[:size]
    bounds = [(0, None)] * size + [(None, None)]
    worst = linprog(
        np.eye(size + 1)[-1], np.c_[payoffs, -np.ones(size)], np.zeros(size), [[1] * size + [0]], [1], bounds
    )
    assert (payoffs @ x).max() == pytest.approx(worst.fun, abs=1e-5)


@SEEDS
def test_folding_maps_all_of_space_into_the_box_and_back(seed):
    rng = np.random.default_rng(seed)
    box = zoma.Box([0, -np.inf, 2, -np.inf, 5], [1, 3, np.inf, np.inf, 5])
    region = Region([box, None], [5, 0], FLOAT)
    with np.errstate(invalid="ignore"):
        folding = Folding.of(region, np.ones(5))
        folded = folding.folded(rng.normal(size=(50, 4)) * 10.0 ** rng.integers(-1, 3, (50, 1)))
        again = [folding.folded(folding.unfolded(point)) for point in folded]
    assert (region.low <= folded).all() and (folded <= region.high).all()
    assert len(set(folded[:, 0])) == 50  # no part of space is flat
    np.testing.assert_allclose(again, folded, atol=1e-12)
