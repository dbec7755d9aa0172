"""`problem.standardize` against scikit-learn, and the warning that asks for it."""

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from launcher import starter
from launcher.running.preflight import pooled_info, preflight
from tests.running import simulated, summary, write_experiment
from zoma_node.config.experiment import load_experiment
from zoma_node.data import scaling
from zoma_node.errors import InputError, RunError
from zoma_node.problems import logistic
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.sparse_rows import SparseRows
from zoma_node.runtime.node_problem import make_problem

RNG = np.random.default_rng(0)
A = RNG.integers(1, 99, (60, 30)) * (RNG.random((60, 30)) < 0.1) * 1.0
A[:, :5] = np.column_stack(
    [1e9 + RNG.integers(-10, 10, 60), [0.1] * 60, [0] * 60, np.arange(60) < 5, RNG.integers(1, 9, 60) / 2**30]
)
B = RNG.choice([-1.0, 1.0], 60)
PARTS = {"0": slice(0, 5), "1": slice(5, 6), "2": slice(6, 40), "test": slice(40, 60)}


def write(path, rows, labels):
    if path.suffix == ".svm":
        dump_svmlight_file(rows, labels, str(path), zero_based=False)
    else:
        np.savetxt(path, np.column_stack([rows, labels]), delimiter=",")


def experiment_file(folder, data, settings=None, **problem):
    problem = {"kind": "robust-logistic", "data": data} | problem
    return write_experiment(folder, topology={"nodes": 3, "graph": "ring"}, problem=problem, **settings or {})


def built(file):
    experiment = load_experiment(file)
    builder = builder_for(experiment.problem, experiment.topology.names)
    info = pooled_info(builder)
    return (
        builder,
        [make_problem(experiment, builder, k, 0, info) for k in range(3)],
        builder.metrics(0, info),
    )


@pytest.mark.parametrize("suffix", ["csv", "svm"])
@pytest.mark.parametrize(("backend", "dtype"), [("numpy", "float64"), ("torch", "float32")])
def test_it_is_the_plain_problem_on_rows_that_scikit_learn_scaled(
    tmp_path, monkeypatch, suffix, backend, dtype
):
    monkeypatch.setattr(logistic, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr(scaling, "_AT_ONCE", 40)
    scaler = StandardScaler().fit(A[:40])
    scaled = np.column_stack([scaler.transform(A), np.ones(60)])
    for name, rows in PARTS.items():
        unseen = np.full((60, int(name == "test" and suffix == "svm")), 1e6)
        write(tmp_path / f"raw-{name}.{suffix}", np.hstack([A, unseen])[rows], B[rows])
        write(tmp_path / f"scaled-{name}.csv", scaled[rows], B[rows])
    raw = {"data": f"raw-{{node}}.{suffix}", "test_data": f"raw-test.{suffix}", "standardize": True}
    settings = {"backend": backend, "dtype": dtype}
    builder, problems, metrics = built(experiment_file(tmp_path, settings=settings, label_column=-1, **raw))
    plain = {"data": "scaled-{node}.csv", "test_data": "scaled-test.csv"}
    _, truths, true_metrics = built(experiment_file(tmp_path, label_column=-1, **plain))

    sent = []
    for _ in range(2):
        stored = builder.prepare(problems, lambda rows: sent.append(np.array(rows)) or sum(rows))
    assert all(map(np.array_equal, sent[:2], sent[2:]))
    np.testing.assert_allclose(stored["feature_mean"], scaler.mean_, rtol=1e-14)
    np.testing.assert_allclose(stored["feature_scale"], scaler.scale_, rtol=1e-7)
    assert isinstance(problems[2]._rows, SparseRows) == (suffix == "svm")
    x, y = RNG.normal(size=(2, 31)) / 4
    assert metrics(x, y) == pytest.approx(true_metrics(x, y))
    for problem, truth in zip(problems, truths, strict=True):
        put = problem.arrays.put
        rows = np.arange(truth.size)
        gradient = problem.gradient(put(x), put(y), problem.arrays.put_exact(rows))
        np.testing.assert_allclose(problem.arrays.get(gradient), truth.gradient(x, y, rows), atol=1e-5)
    with pytest.raises(RunError, match="came back with other data"):
        builder.prepare(problems, lambda rows: sum(rows[1:]))


def test_the_stored_model_classifies_raw_rows_as_well_as_scikit_learn(tmp_path):
    rows, labels = load_breast_cancer(return_X_y=True)
    write(tmp_path / "train.csv", rows[::2], labels[::2])
    write(tmp_path / "test.csv", rows[1::2], labels[1::2])
    run = simulated(experiment_file(tmp_path, "train.csv", test_data="test.csv", standardize=True))
    model = np.load(run / "model.npz")
    scaler = StandardScaler().fit(rows[::2])
    scores = (rows[1::2] - model["feature_mean"]) / model["feature_scale"] @ model["x"][:-1] + model["x"][-1]
    accuracy = ((scores > 0) == labels[1::2]).mean()
    theirs = LogisticRegression().fit(scaler.transform(rows[::2]), labels[::2])
    assert accuracy > theirs.score(scaler.transform(rows[1::2]), labels[1::2]) - 0.03
    assert (summary(run)["metrics"]["test_accuracy"], summary(run)["warnings"]) == (accuracy, [])


def test_a_feature_whose_square_overflows_is_refused(tmp_path):
    write(tmp_path / "huge.csv", A * 1e200, B)
    with pytest.raises(InputError, match=r"huge.csv: has a feature of size 1e\+209"):
        built(experiment_file(tmp_path, "huge.csv", standardize=True))


@pytest.mark.parametrize(
    ("name", "factors", "cause"),
    [
        ("a.csv", [1, 500, 1], "column 1 has values of about 500,"),
        ("a.svm", [1, 1, 40], "feature 3 has values of about 40,"),
        ("a.csv", [1e-4, 1e-5, 1e-5], "even the largest, column 0, has values of only about 0.0001,"),
        ("a.csv", [1, 3, 0.01], None),
    ],
)
def test_badly_scaled_features_get_one_warning(tmp_path, name, factors, cause):
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (len(B), len(factors)))
    write(tmp_path / name, signs * factors, 2000 + B)  # large labels are no cause
    file = experiment_file(tmp_path, name, {"rounds": 1}, label_column=-1)
    checked = preflight(load_experiment(file), [0]).warnings
    assert [cause in text and "`problem.standardize: true`" in text for text in checked] == [True] * bool(
        cause
    )
    assert [text for text in summary(simulated(file))["warnings"] if "badly scaled" in text] == checked


def test_the_starter_gets_no_warning(tmp_path):
    assert preflight(load_experiment(starter.write(tmp_path)[0]), [0]).warnings == []
