"""`problem.node_weights`, against the answer of all rows in one place."""

import numpy as np
import pytest

from tests import paper
from tests.running import models, simulated, summary, write_experiment, write_game, zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError

ROWS = [4, 40, 12]
AUTO = {"step_x": "auto", "step_y": None}
WHOLE_SHARDS = {
    "estimator": {"method": "page", "p": 1, "large_batch": max(ROWS)},
    "rounds": 300,
    "step_x": 0.2,
}
LEAST_SQUARES = """
import zoma

class Fit(zoma.Problem):
    dim_x = 2

    def __init__(self, context):
        self.rows = context.data
        self.size = len(context.data)

    def values(self, x, y, samples):
        return ((self.rows[samples, :2] * x).sum(1) - self.rows[samples, 2]) ** 2 / 2

    def metrics(self, x, y):
        return {"error": ((self.rows[:, :2] @ x - self.rows[:, 2]) ** 2).mean()}
"""


def tables():
    """Each site has a line of its own."""
    rng = np.random.default_rng(0)
    features = [rng.normal(size=(count, 2)) for count in ROWS]
    return [np.c_[a, a @ [3 - 2 * node, node] + rng.normal(size=len(a))] for node, a in enumerate(features)]


def fit(folder, weights="rows", **settings):
    for node, table in enumerate(tables()):
        np.save(folder / f"site-{node}.npy", table)
    unset = dict.fromkeys(["objective", "dim_x", "dim_y", "batched"])
    problem = unset | {"factory": "game.py:Fit", "data": "site-{node}.npy", "node_weights": weights}
    return write_game(folder, 3, LEAST_SQUARES, problem, **settings)


def assert_fits_the_rows_of(nodes, run):
    pooled = np.vstack([tables()[node] for node in nodes])
    x, (squares,), *_ = np.linalg.lstsq(pooled[:, :2], pooled[:, 2], rcond=None)
    assert np.abs(models(run)[nodes] - x).max() < 1e-6
    metrics = summary(run)["metrics"]
    assert metrics["error"] == pytest.approx(squares / len(pooled), rel=1e-6)
    assert metrics["objective"] == pytest.approx(squares / len(pooled) / 2, rel=1e-4)
    assert not [warning for warning in summary(run)["warnings"] if "scale" in warning]


@pytest.mark.parametrize(
    "settings",
    [
        WHOLE_SHARDS,
        WHOLE_SHARDS | {"strategy": "extra"},
        WHOLE_SHARDS | {"strategy": "gt"},
        AUTO | {"rounds": 15},
        AUTO | {"rounds": 15, "strategy": "scalars"},
    ],
    ids=["ed", "extra", "gt", "auto", "scalars"],
)
def test_rows_give_the_least_squares_fit_of_the_pooled_table(tmp_path, settings):
    assert_fits_the_rows_of([0, 1, 2], simulated(fit(tmp_path, **settings)))


def test_they_follow_the_members(tmp_path):
    presence = [{"round": 0, "absent": []}, {"round": 50, "absent": ["1"]}]
    assert_fits_the_rows_of([0, 2], simulated(fit(tmp_path, min_nodes=2, presence=presence, **WHOLE_SHARDS)))


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ed", "scalars"])
def test_real_nodes_weigh_their_metrics_alike(tmp_path, strategy):
    file = fit(tmp_path, rounds=15, strategy=strategy, **AUTO)
    zoma("run", file, "--out", tmp_path / "run")
    assert_fits_the_rows_of([0, 1, 2], tmp_path / "run")
    np.testing.assert_array_equal(models(tmp_path / "run"), models(simulated(file)))


@pytest.mark.parametrize("weights", [[1, 5, 2], {"2": "2e0", 0: 1, "1": 5}], ids=["list", "by name"])
@pytest.mark.parametrize(
    "settings", [{}, AUTO | {"optimism": 1, "estimator": {"directions": "sphere"}}], ids=["fixed", "auto"]
)
def test_numbers_count_as_copies_of_a_node(tmp_path, weights, settings):
    problem = paper.SIZES | {"node_weights": weights}
    run = simulated(write_game(tmp_path, 3, paper.QUADRATIC, problem, rounds=400, **settings))
    assert np.abs(models(run) - paper.saddle_of([0, *[1] * 5, 2, 2])).max() < 1e-6


def test_logistic_metrics_are_those_of_the_pooled_rows(tmp_path):
    labelled = [np.c_[table[:, :2], table[:, 2] > 0] for table in tables()]
    for name, table in [*enumerate(labelled), ("all", np.vstack(labelled))]:
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",")

    def metrics(nodes, data):
        problem = {"kind": "robust-logistic", "data": data, "node_weights": "Rows", "standardize": True}
        estimator = {"directions": "gradient", "method": "page", "p": 1, "large_batch": sum(ROWS)}
        settings = {"estimator": estimator, "step_x": 0.2, "step_y": 0.2, "rounds": 1000}
        file = write_experiment(
            tmp_path, topology={"nodes": nodes, "graph": "ring"}, problem=problem, **settings
        )
        return summary(simulated(file))["metrics"]

    apart, together = metrics(3, "{node}.csv"), metrics(1, "all.csv")
    assert apart["objective"] == pytest.approx(together["objective"], rel=1e-6) and apart["grad_norm"] < 1e-4


@pytest.mark.parametrize(("weights", "is_told"), [(None, True), ("equal", False)])
def test_check_points_to_the_key_for_very_unequal_shards(tmp_path, weights, is_told):
    assert ("problem.node_weights: rows" in zoma("check", fit(tmp_path, weights))) == is_told


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ("row", "should be `equal`, `rows`"),
        (3, "should be `equal`, `rows`"),
        ([1, 2], "has 2 numbers for 3 nodes"),
        ([1, 0, 1], "above 0"),
        ([1, "inf", 1], "finite"),
        ([1, True, 1], "no number"),
        ([1, 1e300, 1], "Bring them closer"),
        ({0: 1, 1: 1}, "no weight for node '2'"),
        ({0: 1, 1: 1, 2: 1, "three": 1}, "there is no node 'three'"),
    ],
)
def test_bad_weights_are_refused_with_their_place(tmp_path, weights, cause):
    with pytest.raises(InputError, match=f"line .*node_weights.*{cause}"):
        load_experiment(write_game(tmp_path, problem={"node_weights": weights}))


def test_a_stream_has_no_rows(tmp_path):
    with pytest.raises(InputError, match="is a stream"):
        simulated(write_game(tmp_path, problem={"node_weights": "rows"}))
