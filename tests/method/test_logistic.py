"""Robust logistic regression against its formula, autograd and scikit-learn."""

from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score

from tests.running import models, simulated, summary, write_experiment
from zoma_node.data.table import Sparse, Table
from zoma_node.errors import InputError
from zoma_node.method.oracle import Oracle
from zoma_node.problems import logistic
from zoma_node.problems.placement import place
from zoma_node.problems.sparse_rows import SparseRows

RNG = np.random.default_rng(0)
A = RNG.normal(size=(40, 9)) * (RNG.random((40, 9)) < 0.2)
B = np.where(A.sum(1) + RNG.normal(size=40) > 0.5, 1.0, -1.0)
Z = RNG.normal(size=18) / 2
RING = {"nodes": 4, "graph": "ring"}


def formula(kind, z, rows):
    """Q for each row, in torch."""
    x, y = z[:9], z[9:]
    a = torch.tensor(A[rows])
    b = torch.tensor(B[rows])
    r = (a + y) @ x
    return (((b - r) ** 2 / 2 + 1).log() if kind == "smooth" else (1 - b * r).relu()) - y @ y / 2


def gradient(kind, z, rows):
    return torch.func.grad(lambda z: formula(kind, z, rows).mean())(torch.tensor(z)).numpy()


@pytest.mark.parametrize("kind", ["smooth", "hinge"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("backend", ["numpy", "torch"])
@pytest.mark.parametrize("rows", [[7], [0, 5, 5, 39, 12]])
def test_clever_probes_equal_plain_ones(monkeypatch, kind, sparse, backend, rows):
    monkeypatch.setattr(logistic, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr(logistic, "_CACHED_ENTRIES", 20)
    starts = np.append(0, (A != 0).sum(1).cumsum())
    features = Sparse(starts, A.nonzero()[1].astype(np.int32), A[A != 0], A.shape) if sparse else A
    problem = logistic.RobustLogistic(Table(features, B, Path()), kind)
    place(problem, "float64", backend=backend)
    assert isinstance(problem._rows, SparseRows) == sparse
    put = problem.arrays.put
    z = put(Z)
    samples = problem.arrays.put_exact(np.array(rows))
    deltas = put(np.repeat([0.3, 0.2], 9))
    points = put(np.tile(Z, (len(rows), 1)))
    offsets = put(RNG.normal(size=(len(rows), 18)) / 4)

    def same(ours, truth):
        np.testing.assert_allclose(np.array([*map(np.asarray, ours)]), [*map(np.asarray, truth)], atol=1e-12)

    same([problem.values(points[:, :9], points[:, 9:], samples)], [formula(kind, torch.tensor(Z), rows)])
    same([problem.gradient(z[:9], z[9:], samples)], [gradient(kind, Z, rows)])
    for probes, by in (("coordinate_differences", deltas), ("directional_differences", offsets)):
        kept = 1 if by is deltas else 2
        same(
            getattr(problem, probes)(z, samples, by)[:kept],
            getattr(Oracle, probes)(problem, z, samples, by)[:kept],
        )


def write_rows(path, rows, labels=("-1", "1"), first=1):
    lines = (
        " ".join([labels[int(B[i] > 0)], *(f"{j + first}:{A[i, j]}" for j in A[i].nonzero()[0])])
        for i in rows
    )
    path.write_text("\n".join(lines))


@pytest.mark.parametrize("kind", ["smooth", "hinge"])
def test_metrics_are_those_of_the_mean_model(tmp_path, kind):
    write_rows(tmp_path / "all.svm", range(40), ("2", "4"))
    problem = {"kind": "robust-logistic", "loss": kind, "data": "all.svm", "test_data": "all.svm"}
    run = simulated(write_experiment(tmp_path, topology=RING, problem=problem, rounds=60, step_x=0.1))
    nodes = models(run)
    metrics = summary(run)["metrics"]
    z = nodes.mean(0)
    predicted = np.where(A @ z[:9] > 0, 1, -1)
    del metrics["grad_estimate"]
    assert metrics == pytest.approx(
        {
            "grad_norm": np.linalg.norm(gradient(kind, z, list(range(40)))),
            "objective": formula(kind, torch.tensor(z), list(range(40))).mean().item(),
            "test_accuracy": (predicted == B).mean(),
            "majority_baseline": (B < 0).mean(),
            "balanced_accuracy": balanced_accuracy_score(B, predicted),
            "consensus_error": np.sqrt(((nodes - z) ** 2).sum(1).mean()),
        }
    )


@pytest.mark.parametrize("first", [0, 1])
def test_a_file_for_each_node_equals_one_file_cut_in_order(tmp_path, first):
    order = np.argsort(B, kind="stable")  # so that some files have one label, and lack some features
    write_rows(tmp_path / "all.svm", order, first=first)
    for node in range(10):
        write_rows(tmp_path / f"{node}.svm", order[4 * node : 4 * node + 4], first=first)
    problem = {"kind": "robust-logistic", "data": "all.svm", "split": "contiguous"}
    file = write_experiment(tmp_path, topology=RING | {"nodes": 10}, problem=problem, rounds=20)
    np.testing.assert_array_equal(models(simulated(file)), models(simulated(file, "problem.data={node}.svm")))


def test_files_with_their_columns_in_another_order_are_refused(tmp_path):
    for node, header in enumerate(["a,b,label", "A,B,label", "a,b,label", "b,a,label"]):
        (tmp_path / f"{node}.csv").write_text(f"{header}\n1,2,0\n3,4,1\n")
    file = write_experiment(
        tmp_path, topology=RING, problem={"kind": "robust-logistic", "data": "{node}.csv"}
    )
    with pytest.raises(InputError, match="in another order"):
        simulated(file)
    assert summary(simulated(file, "topology.nodes=3", "rounds=1"))["status"] == "completed"
