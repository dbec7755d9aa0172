"""The torch path: its results against NumPy's, where its tensors live, and when they cross to the host."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from launcher import starter
from tests.method.lone_node import method_of_first_node
from tests.running import models, simulated, summary, zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.data.table import Sparse, Table
from zoma_node.method.arrays import Arrays
from zoma_node.method.constraints import Ball, Box, Simplex
from zoma_node.method.directions import Combination, RandomDirections, random_kind
from zoma_node.method.torch_arrays import TorchArrays
from zoma_node.problems.classifier import FairClassifier
from zoma_node.problems.logistic import RobustLogistic
from zoma_node.runtime.node_problem import start_point

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture
def example(tmp_path):
    """With fixed steps, since `auto` would carry a difference in rounding into its own."""
    file = starter.write(tmp_path)[0]
    file.write_text(file.read_text().replace("step_x: auto", "step_y: 0.02\nstep_x: 0.02"))
    return file


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 2e-3)])
@pytest.mark.parametrize(
    ("directions", "strategy"), [("coordinate", "ed"), ("sphere", "gt"), ("sign", "extra")]
)
def test_torch_on_the_cpu_follows_numpy(example, dtype, tolerance, directions, strategy):
    changes = [f"dtype={dtype}", f"estimator.directions={directions}", f"strategy={strategy}", "rounds=40"]
    changes += [
        "estimator.p=0.2",
        "problem.constraint_y=simplex",
        "problem.constraint_x={kind: ball, radius: 0.4}",
    ]
    ours, numpy = models(simulated(example, "backend=torch", *changes)), models(simulated(example, *changes))
    assert ours.dtype == numpy.dtype == dtype
    np.testing.assert_allclose(ours, numpy, atol=tolerance)


@pytest.mark.parametrize("kind", ["sign", "sphere"])
def test_an_accelerators_way_to_spell_out_directions_gives_numpys(kind):
    accelerator = TorchArrays("float32", "cpu")
    numbers = np.random.default_rng(0).normal(size=(2, 3, 2))
    accelerator.is_host = False
    ours, numpy = (
        Combination(
            RandomDirections(random_kind(kind, (), 1008), (1003, 5), 7, arrays), 9, [0, 4], numbers
        ).dense()
        for arrays in (accelerator, Arrays("float32"))
    )
    assert np.abs(numpy).mean() > 1
    np.testing.assert_allclose(ours, numpy, atol=1e-5)


@pytest.mark.parametrize("size", [1, 2, 7, 64, 1001])
def test_an_accelerator_projects_on_the_simplex_without_cumsum(size):
    accelerator = TorchArrays("float64", "cpu")
    rows = np.random.default_rng(size).normal(size=(3, size))
    accelerator.is_host = False
    with torch.profiler.profile() as profile:
        ours = Simplex().projection(accelerator, size)(accelerator.put(rows))
    np.testing.assert_allclose(ours, Simplex().projection(Arrays(), size)(rows), atol=1e-13)
    names = {event.name for event in profile.events()}
    assert "aten::sort" in names and "aten::cumsum" not in names


class Crossings(TorchDispatchMode):
    """Makes the meta device stand for an accelerator: it counts copies, and refuses mixed operands.

    Meta tensors hold no values, so reading one in any other way, which would stall a GPU, raises.
    """

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        target = kwargs.get("device")
        if operation is torch.ops.aten._to_copy.default and target and target != args[0].device:
            self.counts[f"to {target.type}"] += 1
            if target.type == "cpu":
                # A truth value that is fetched says that all is well.
                return torch.full(args[0].shape, args[0].dtype == torch.bool, dtype=args[0].dtype)
        tensors = [
            leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim
        ]
        assert len({tensor.device for tensor in tensors}) <= 1, operation
        return operation(*args, **kwargs)


def dense_logistic():
    problem = RobustLogistic(Table(np.ones((30, 4)), np.ones(30), Path()), "smooth")
    problem.constraint_x, problem.constraint_y = Ball(), Simplex()
    return problem


def sparse_logistic():
    matrix = Sparse(np.arange(301), np.arange(300, dtype=np.int32), np.ones(300), (300, 4000))
    problem = RobustLogistic(Table(matrix, np.ones(300), Path()), "hinge")
    problem.constraint_x = Box(-1, 1)
    return problem


def classifier():
    problem = FairClassifier(np.zeros((10, 28, 28), np.float32), np.arange(10), 0.001, 0)
    problem.memory_budget = 1 << 34  # meta tensors take no memory
    return problem


@pytest.mark.parametrize(
    ("make", "directions", "strategy"),
    [
        (dense_logistic, "coordinate", "ed"),
        (dense_logistic, "sign", "gt"),
        (sparse_logistic, "sphere", "extra"),
        (classifier, "sphere", "ed"),
    ],
)
def test_a_round_waits_for_the_device_once_an_exchange_and_at_most_once_an_estimate(
    example, make, directions, strategy
):
    changes = [
        f"estimator.directions={directions}",
        f"strategy={strategy}",
        "estimator.p=0.3",
        "dtype=float32",
    ]
    changes += ["estimator.large_batch=2"]
    experiment = load_experiment(example, changes)
    problem = make()
    crossings = Crossings()
    seen = []

    problem.arrays = TorchArrays("float32", "meta")

    def exchange(round_, draw, payload):
        seen.append((round_, draw, crossings.counts.copy()))
        return [[bytes(payload)]] * 2

    with crossings:
        problem.place(problem.arrays)
        start = start_point(experiment, problem)
        assert start.is_meta
        method = method_of_first_node(experiment, problem, rows=30)
        method.run(method.init(start), range(12), exchange, lambda *_: None)
    assert {draw for _, draw, _ in seen} == {False, True}
    assert len(seen) == (24 if strategy == "gt" else 12)
    for (earlier, _, before), (later, _, after) in itertools.pairwise(seen):
        # The logistic problems have their differences in closed form, and so no values to check.
        may_check_values = make is classifier and later != earlier
        assert 1 <= (after - before)["to cpu"] <= 1 + may_check_values


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a CUDA device")
def test_a_missing_device_is_a_clear_error(example):
    output = zoma("run", example, "--set", "device=cuda:1", status=2, cwd=example.parent)
    assert "cuda:1 is not here" in output and "device: auto" in output


@needs_cuda
@pytest.mark.parametrize("directions", ["coordinate", "sphere", "sign"])
def test_cuda_converges_and_repeats_itself(example, directions):
    changes = ["device=cuda", f"estimator.directions={directions}", "estimator.batch=20"]
    run = simulated(example, *changes)
    assert summary(run)["metrics"]["grad_norm"] < 0.1
    np.testing.assert_array_equal(models(run), models(simulated(example, *changes)))


@needs_cuda
def test_cuda_nodes_follow_numpy_and_pass_the_check(example):
    changes = ["rounds=30", "estimator.directions=sphere"]
    out = example.parent / "cuda"
    options = [f"--set={change}" for change in [*changes, "device=cuda"]]
    zoma("run", example, "--out", out, *options)
    assert summary(out)["nodes"]["0"]["arrays"] == "torch on cuda:0"
    np.testing.assert_allclose(models(out), models(simulated(example, *changes)), atol=1e-9)
    said = zoma("check", example, *options)
    assert "cuda:0 takes" in said and "warning" not in said
