"""Directions of low rank, and several directions on one sample, against their definitions."""

import os
import signal

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import zoma
from tests.problems.helpers import from_source
from tests.running import finished, node_pid, simulated, started, wait_for_round, write_game
from zoma_node.method import pieces
from zoma_node.method.arrays import Arrays
from zoma_node.method.directions import Combination, RandomDirections
from zoma_node.method.low_rank import LowRank, Matrix
from zoma_node.method.torch_arrays import TorchArrays

pytestmark = pytest.mark.usefixtures("in_tmp_path")

MATRICES = [Matrix(2, 3, 4), Matrix(14, 5, 2), Matrix(27, 2, 3)]
SIZES = (33, 2)

NETWORK = """
import torch, zoma

def make(context):
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(6, 30), torch.nn.Tanh(), torch.nn.Linear(30, 2))
    rows = torch.randn(30, 6, generator=torch.Generator().manual_seed(context.node))

    def loss(module, y, rows):
        errors = (module(rows) - rows[:, :2]).square().mean(0)
        return errors.mean() + errors @ y / 10 - y @ y

    return zoma.ModuleProblem(module, loss, rows, dim_y=2, batch_size=30)
"""


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def directions_on(arrays):
    return RandomDirections(LowRank(MATRICES, sum(SIZES)), SIZES, 5, arrays)


def drawn(count, arrays=None, node=0):
    directions = directions_on(arrays or Arrays())
    codes = directions.draw(directions.stream(node, 3), count)
    return directions, codes, directions.entries(codes, slice(0, sum(SIZES)))


def test_each_matrix_has_rank_one_and_the_entries_are_uncorrelated_signs():
    *_, entries = drawn(40_000)
    for matrix in MATRICES:
        parts = entries[:50, matrix.start : matrix.stop].reshape(50, matrix.rows, matrix.columns)
        assert (np.linalg.matrix_rank(parts) == 1).all()
    assert set(np.unique(entries)) == {-1, 1}
    np.testing.assert_allclose(entries.T @ entries / len(entries), np.eye(sum(SIZES)), atol=0.025)


@settings(derandomize=True, deadline=None)
@given(st.integers(0, sum(SIZES) - 1), st.integers(1, sum(SIZES)))
def test_any_span_has_the_entries_of_the_whole(start, width):
    directions, codes, entries = drawn(3)
    span = slice(start, min(start + width, sum(SIZES)))
    np.testing.assert_array_equal(directions.entries(codes, span), entries[:, span])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_update_is_the_sum_of_its_directions_with_the_same_bits_in_any_order_of_adding(dtype):
    numbers = (np.random.default_rng(0).normal(size=(2, 60, 2)) * np.logspace(-6, 0, 60)[:, None]).astype(
        dtype
    )
    entries = np.array([drawn(60, node=node)[2] for node in range(2)])
    truth = np.einsum("ndi,ndi->i", entries, np.repeat(numbers, SIZES, 2))
    row_by_row = Arrays(dtype)
    row_by_row.piece = 1  # these products take another route through BLAS, and torch's yet another
    sums = [
        arrays.get(Combination(directions_on(arrays), 3, range(2), numbers).dense())
        for arrays in (Arrays(dtype), row_by_row, TorchArrays(dtype, "cpu"))
    ]
    np.testing.assert_allclose(sums[0], truth, atol=200 * np.finfo(dtype).eps)
    assert sums[0].tobytes() == sums[1].tobytes() == sums[2].tobytes()


def network(folder, nodes=2, **settings):
    common = {"strategy": "scalars", "step_x": 0.02, "step_y": 0.02, "rounds": 12}
    return from_source(folder, NETWORK, nodes, common | settings)


@pytest.mark.parametrize("stencil", [{"differences": "two-sided"}, {"directions_per_sample": 4}])
def test_the_mean_estimate_is_the_gradient(tmp_path, stencil):
    """A round of a unit step shows the estimate. The truth is autograd's."""
    estimator = {"method": "gda", "directions": "low-rank", "batch": 6000} | stencil
    result = network(tmp_path, 1, estimator=estimator, rounds=1, step_x=1, step_y=1).simulate(quiet=True)
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(6, 30), torch.nn.Tanh(), torch.nn.Linear(30, 2))
    rows = torch.randn(30, 6, generator=torch.Generator().manual_seed(0))
    errors = (module(rows) - rows[:, :2]).square().mean(0)
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(errors.mean(), module.parameters())])
    estimate = torch.nn.utils.parameters_to_vector(module.parameters()).detach() - torch.tensor(result.x)
    assert float(estimate @ gradient.double() / (gradient @ gradient)) == pytest.approx(1, abs=0.08)
    assert (estimate - gradient).norm() < 0.25 * gradient.norm()
    np.testing.assert_allclose(result.y, errors.detach() / 10, rtol=0.1)
    assert result.summary["oracle_calls"] == 6000 * 2 * stencil.get("directions_per_sample", 2)


@pytest.mark.parametrize("strategy", ["scalars", "ed"])
@pytest.mark.parametrize(
    "estimator",
    [{"method": "gda", "directions_per_sample": 3}, {"method": "storm", "directions_per_sample": 3}, {}],
)
def test_lazy_weights_and_products_give_the_run_that_whole_directions_give(
    tmp_path, monkeypatch, strategy, estimator
):
    estimator = estimator | {"directions": "low-rank", "start": "directions", "batch": 2}
    experiment = network(tmp_path, estimator=estimator, strategy=strategy)
    whole = experiment.simulate(quiet=True)
    monkeypatch.setattr(pieces, "LARGE", 1)
    monkeypatch.setattr("zoma_node.problems.module_parts.lazy_weights._SMALL", 0)
    lazy = experiment.simulate(quiet=True)
    np.testing.assert_allclose(np.r_[lazy.x, lazy.y], np.r_[whole.x, whole.y], atol=1e-9)
    assert np.abs(whole.y).min() > 1e-3 and not any("copy" in text for text in lazy.summary["warnings"])


def test_a_problem_without_matrices_gets_plain_signs_and_is_told(tmp_path):
    (tmp_path / "bowl.py").write_text("def bowl(x, y, sample, node):\n    return (x - 1) @ (x - 1)")
    problem = {"objective": f"{tmp_path}/bowl.py:bowl", "dim_x": 5}
    common = zoma.Experiment(topology={"nodes": 2, "graph": "ring"}, problem=problem, rounds=60)
    signs, low_rank = (
        common.changed(estimator={"directions": kind}).simulate(quiet=True) for kind in ("sign", "low-rank")
    )
    np.testing.assert_array_equal(low_rank.x, signs.x)
    assert "plain signs" in low_rank.summary["warnings"][0]


@pytest.mark.parametrize("others", [{}, {"directions": "sign", "differences": "two-sided"}])
def test_several_directions_a_sample_are_refused_where_they_mean_nothing(tmp_path, others):
    with pytest.raises(zoma.InputError, match=r"directions_per_sample: .*(Set estimator|Remove)"):
        network(tmp_path, strategy="ed", estimator={"directions_per_sample": 4} | others)


@pytest.mark.slow
def test_real_nodes_of_a_large_game_are_killed_and_come_back_as_the_simulation_has_it(tmp_path):
    """Under `min_nodes` the others go on, so the node joins them again with their model."""
    code = NETWORK.replace("(6, 30)", "(6, 56_000)").replace("(30, 2)", "(56_000, 2)")
    code = code.replace("batch_size=30", 'batch_size=2, metrics=lambda net, y: {"loss": loss(net, y, rows)}')
    unset = dict.fromkeys(["objective", "dim_x", "dim_y", "batched"])
    estimator = {"method": "gda", "directions": "low-rank", "batch": 1, "directions_per_sample": 3}
    settings = {"strategy": "scalars", "estimator": estimator, "step_x": "auto", "step_y": None}
    settings |= {"rounds": 40, "checkpoint_every": 5, "record_every": 5, "dtype": "float32", "min_nodes": 2}
    file = write_game(tmp_path, 3, code, unset | {"factory": "game.py:make"}, keep_best="loss", **settings)
    run = tmp_path / "run"
    with started("run", file, "--out", run) as launcher:
        wait_for_round(run, 2, 10)
        os.kill(node_pid(run, 2), signal.SIGKILL)
        finished(launcher)
    real = zoma.Result(run)
    replayed = zoma.Result(simulated(run / "experiment.yaml"))
    assert len(real.x) > pieces.LARGE and real.summary["restarts"] == 1
    assert real.summary["best"] == replayed.summary["best"] and real.summary["best"]["round"] > 0
    np.testing.assert_array_equal(real.x, replayed.x)
    assert real.history["loss"][-1] == replayed.history["loss"][-1]
