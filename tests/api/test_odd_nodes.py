"""Each node's own figures, and the warnings that name a faulty node."""

import numpy as np
import pytest

from tests.needs import shared_file
from tests.running import models, simulated, summary, write_experiment, write_game

AUTO = {"step_x": "auto", "step_y": None, "rounds": 40}
SHORT_STEPS = {"step_x": 2e-4, "rounds": 40}
WAYS = {"auto": AUTO, "fixed": SHORT_STEPS, "scalars": SHORT_STEPS | {"strategy": "scalars"}}


def bowls(folder, value="bowl", problem=None, **settings):
    """Node k has ‖x − k‖², so node 0 starts at its own optimum, and node 1 ends there."""
    code = "import numpy as np\ndef loss(x, y, sample, node):\n    bowl = ((x - node) ** 2).sum()\n"
    problem = {"dim_y": 0, "batched": None} | (problem or {})
    return simulated(write_game(folder, 3, f"{code}    return {value}", problem, **settings))


def named(run):
    return [warning for warning in summary(run)["warnings"] if warning.startswith("node ")]


@pytest.mark.parametrize("problem", [{}, {"node_weights": [1, 2, 5]}, {"maximize": True}], ids=str)
@pytest.mark.parametrize(
    ("settings", "accuracy"),
    [(AUTO, 1e-3), ({"step_x": 0.1}, 1e-3), ({"step_x": 0.01, "strategy": "scalars", "rounds": 200}, 0.2)],
    ids=["search", "ed", "scalars"],
)
def test_the_summary_has_each_nodes_own_value_and_gradient(tmp_path, problem, settings, accuracy):
    sign = -1 if problem.get("maximize") else 1
    run = bowls(tmp_path, f"{sign} * bowl", problem, **settings)
    x = models(run).mean(0)
    for node, own in enumerate(summary(run)["nodes"].values()):
        distance = np.linalg.norm(x - node)
        assert own["objective"] == pytest.approx(sign * distance**2, rel=accuracy, abs=accuracy)
        assert own["grad_estimate"] == pytest.approx(2 * distance, rel=accuracy, abs=accuracy)
    assert node == 2


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("7.0 if node == 2 else bowl", "node 2's values are constant"),
        ("bowl * (1000 if node == 2 else 1)", "times larger"),
        ("1e5 + bowl * (1000 if node == 2 else 1)", "times larger"),
    ],
    ids=["constant", "miscalibrated", "with an offset"],
)
def test_a_faulty_node_is_named(tmp_path, way, value, cause):
    (warning,) = named(bowls(tmp_path, value, **WAYS[way]))
    assert warning.startswith("node 2") and cause in warning


@pytest.mark.parametrize(("node", "factor", "cause"), [(0, 1000, "larger"), (2, 0.001, "smaller")])
def test_so_is_one_that_starts_at_its_optimum_or_has_no_say(tmp_path, node, factor, cause):
    (warning,) = named(bowls(tmp_path, f"bowl * ({factor} if node == {node} else 1)", **AUTO))
    assert warning.startswith(f"node {node}") and cause in warning


@pytest.mark.parametrize("dim_x", [2, 40, 1000], ids=["population", "curvature", "trace"])
def test_a_run_that_one_nodes_noise_drowns_has_not_converged(tmp_path, dim_x):
    value = "NOISE.normal(0, 100) if node == 2 else bowl\nNOISE = np.random.default_rng(0)"
    estimator = {"directions": "sign", "start": "directions"} if dim_x == 1000 else {}
    run = bowls(tmp_path, value, {"dim_x": dim_x}, estimator=estimator, **AUTO)
    (warning,) = named(run)
    assert warning.startswith("node 2's noise drowns") and summary(run)["verdict"] in ("stalled", "diverging")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("value", ["bowl", "bowl**2", "((x - [0, 1, 50][node]) ** 2).sum()"])
def test_honest_nodes_that_differ_are_not_named(tmp_path, way, value):
    assert not named(bowls(tmp_path, value, **WAYS[way]))


def test_nor_is_one_whose_weight_makes_up_for_its_scale(tmp_path):
    run = bowls(tmp_path, "bowl * (1000 if node == 2 else 1)", {"node_weights": [1, 1, 0.001]}, **AUTO)
    assert not named(run)
    np.testing.assert_allclose(models(run), 1, atol=1e-6)


@pytest.mark.parametrize("split", ["label", "dirichlet"])
@pytest.mark.parametrize("steps", [{"step_x": 0.01}, {"step_x": "auto"}], ids=["fixed", "auto"])
def test_nor_are_the_nodes_of_a9a_with_unlike_shards(tmp_path, split, steps):
    problem = {"kind": "robust-logistic", "data": str(shared_file("a9a")), "split": split}
    file = write_experiment(
        tmp_path, topology={"nodes": 8, "graph": "ring"}, problem=problem, rounds=100, **steps
    )
    run = simulated(file, "record_every=10")
    assert not named(run)
    own_objectives = [own["objective"] for own in summary(run)["nodes"].values()]
    assert np.mean(own_objectives) == pytest.approx(summary(run)["metrics"]["objective"], rel=1e-9)
