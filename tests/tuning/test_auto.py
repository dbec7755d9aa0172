"""`step_x: auto` on problems whose solutions are known in closed form."""

import numpy as np
import pytest

from tests import paper
from tests.running import models, simulated, summary, write_game
from zoma_node.errors import RunError

# Node k is least at 1 + tilt, and the tilts cancel.
HEADER = "import math\nimport numpy as np\nTILTS = [-1.0, 0.0, 1.0]\n"
BOWL = "((x - 1 - TILTS[node]) ** 2 * [1, 3, 9]).sum(-1)"
SPIRAL = "((x - 1) * (y - 1) + TILTS[node] * x / 10).sum(-1)"


def solve(folder, value, dims=(3, 0), problem=None, **settings):
    """The mean model and the summary, for the objective that returns `value`."""
    code = f"{HEADER}def loss(x, y, sample, node):\n    return {value}"
    problem = {"dim_x": dims[0], "dim_y": dims[1]} | (problem or {})
    file = write_game(folder, 3, code, problem, **{"step_x": "auto", "step_y": None} | settings)
    run = simulated(file)
    return models(run).mean(0), summary(run)


@pytest.mark.parametrize(
    ("strategy", "directions", "compression"),
    [
        ("ed", "coordinate", "none"),
        ("extra", "sign", "none"),
        ("gt", "sphere", "none"),
        ("ed", "sphere", "int4"),
    ],
)
@pytest.mark.parametrize(("value", "dims", "rounds"), [(BOWL, (3, 0), 120), (SPIRAL, (1, 1), 400)])
def test_every_strategy_and_direction_finds_the_solution(
    tmp_path, value, dims, rounds, strategy, directions, compression
):
    method = {"strategy": strategy, "estimator": {"directions": directions}, "compression": compression}
    z, told = solve(tmp_path, value, dims, rounds=rounds, **method)
    assert np.abs(z - 1).max() < 1e-4
    assert told["warnings"] == [] and told["verdict"] in ("converged", "improving")


@pytest.mark.parametrize(
    ("value", "dims"), [(BOWL, (3, 0)), (SPIRAL, (1, 1)), (f"{BOWL} + (sample % 7 - 3) * x[:, 0]", (3, 0))]
)
def test_the_unit_of_the_values_changes_no_bit(tmp_path, value, dims):
    small, large = (solve(tmp_path, f"2.0**{power} * ({value})", dims, rounds=40)[0] for power in (-14, 18))
    np.testing.assert_array_equal(small, large)
    assert np.abs(small - 1).max() < 0.5


@pytest.mark.parametrize(
    ("value", "problem", "solution"),
    [
        (BOWL.replace("x - 1", "x / 1e5 - 1"), {}, 1e5),
        (BOWL, {"constraint_x": {"kind": "box", "low": -2, "high": [0.5, 2, 2]}}, [0.5, 1, 1]),
        ("((x - [0.6, 0.6, -1] - TILTS[node]) ** 2).sum(-1)", {"constraint_x": "simplex"}, [0.5, 0.5, 0]),
        ("((x * x - 1) ** 2).sum(-1)", {}, 1),  # from a local maximum
        ("sum(v - math.log(v) / 100 for v in x)", {"start_x": 0.1, "batched": False}, 0.01),  # raises below 0
        ("(np.exp(10 * (x - 1)) - 10 * x).sum(-1)", {"start_x": 6}, 1),
    ],
)
def test_awkward_minimisations(tmp_path, value, problem, solution):
    z, told = solve(tmp_path, value, problem=problem, rounds=200)
    np.testing.assert_allclose(np.abs(z), solution, rtol=1e-4, atol=1e-7)
    assert told["warnings"] == []


def test_the_result_of_a_minimisation_is_never_worse_than_an_earlier_one(tmp_path):
    rugged = "((x - 2) ** 2 - 10 * np.cos(6 * (x + TILTS[node] / 10))).sum(-1)"
    truth = eval(f"lambda x, node: {rugged}", {"np": np, "TILTS": [-1, 0, 1]})
    values = []
    for rounds in (1, 4, 6, 7, 30, 31):
        z, told = solve(tmp_path, rugged, rounds=rounds)
        values.append(np.mean([truth(z, node) for node in range(3)]))
    assert values == sorted(values, reverse=True) and values[-1] < values[0]
    assert told["metrics"]["objective"] == pytest.approx(values[-1])


def test_a_game_on_two_simplices(tmp_path):
    payoffs = "((x @ [[0, 1, -2], [-1, 0, 1], [2, -1, 0]]) * y).sum(-1) + TILTS[node] * x[:, 0]"
    z, _ = solve(
        tmp_path, payoffs, (3, 3), {"constraint_x": "simplex", "constraint_y": "simplex"}, rounds=300
    )
    np.testing.assert_allclose(z, [0.25, 0.5, 0.25] * 2, atol=1e-5)


def test_a_design_is_made_robust_against_the_highest_maximum_and_not_the_nearest(tmp_path):
    """Against either local maximum in y alone, x would end at 1 ± 0.5."""
    problem = {"constraint_y": {"kind": "box", "low": -0.5, "high": 0.5}}
    z, _ = solve(tmp_path, "((x + y - 1) ** 2).sum(-1)", (1, 1), problem, rounds=300)
    assert abs(z[0] - 1) < 0.05 and abs(z[1]) == pytest.approx(0.5)


def test_noise_from_the_sample_is_averaged_away(tmp_path):
    code = f"{paper.QUADRATIC}\nexact = loss\ndef loss(x, y, sample, node):\n"
    code += "    return exact(x, y, sample, node) + (sample % 201 - 100) / 100 * (x[:, 0] - y[:, 1])"
    run = simulated(write_game(tmp_path, 4, code, paper.SIZES, step_x="auto", step_y=None, rounds=400))
    assert np.abs(models(run) - paper.saddle(4)).max() < 0.05
    assert summary(run)["warnings"] == []


def test_other_noise_is_borne_and_named(tmp_path):
    z, told = solve(tmp_path, f"{BOWL} + np.random.default_rng().normal(0, 0.1, len(x))", rounds=200)
    assert np.abs(z - 1).max() < 0.05
    assert ["does not come from `sample`" in warning for warning in told["warnings"]] == [True]


def test_values_that_come_in_steps_get_wide_probes(tmp_path):
    z, told = solve(tmp_path, "(x < 1).sum(-1)", rounds=20)
    assert (z >= 1).all() and told["warnings"] == []


@pytest.mark.parametrize(
    ("value", "start", "warned"),
    [(f"{BOWL}.round(2)", 0, False), (BOWL, 1, False), ("math.pi + 0 * x[:, 0]", 0, True)],
)
def test_only_an_objective_that_is_flat_everywhere_is_called_so(tmp_path, value, start, warned):
    told = solve(tmp_path, value, problem={"start_x": start}, rounds=150)[1]
    assert ["never moved" in warning for warning in told["warnings"]] == [True] * warned


def test_a_run_that_comes_to_where_the_objective_stops_working_says_so(tmp_path, caplog):
    with pytest.raises(RunError, match="fails right beside where the run stands"):
        solve(tmp_path, "np.where(x[:, 0] < 0.7, (x[:, 0] - 1) ** 2, np.nan)", (1, 0), rounds=300)
    assert "fails right beside" in caplog.text  # as a warning first, for a run that ends sooner


def test_a_sample_that_seldom_matters_is_noticed(tmp_path):
    z, _ = solve(tmp_path, f"{BOWL} + (sample % 40 == 0) * 40 * x[:, 2]", rounds=600)
    assert abs(z[2] - (1 - 1 / 18)) < 0.03


def test_an_objective_that_ignores_its_sample_does_not_pay_for_a_second_point(tmp_path):
    ignoring, using = (
        solve(tmp_path, f"((x - 1) ** 2).sum(-1) + {noise}", (20, 0), rounds=60)[1]["oracle_calls"]
        for noise in ("0", "sample % 3 * x[:, 0]")
    )
    assert ignoring < 1.1 * 3 * 60 * 40 and using > 1.9 * 3 * 60 * 40


def test_what_the_user_has_set_is_left_alone(tmp_path):
    given = {"step_y": 0.125, "optimism": 0.5, "estimator": {"smoothing_x": 0.25}}
    tuned = solve(tmp_path, SPIRAL, (1, 1), rounds=30, **given)[1]["tuned"]
    assert (tuned["step_y"], tuned["optimism"], tuned["smoothing_x"]) == (0.125, 0.5, 0.25)
