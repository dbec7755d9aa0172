"""`step_x: auto` on problems whose solutions are known in closed form."""

import numpy as np
import pytest

from tests import paper
from tests.running import models, simulated, summary, write_game
from zoma_node.errors import InputError

# Node k is least at 1 + tilt, and the tilts cancel.
HEADER = "import math\nimport numpy as np\nTILTS = [-1.0, 0.0, 1.0]\nRNG = np.random.default_rng(0)\n"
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
    [("ed", "coordinate", "none"), ("extra", "sign", "none"), ("gt", "sphere", "int4")],
)
def test_the_curvature_rule_solves_a_game_with_every_strategy_and_direction(
    tmp_path, strategy, directions, compression
):
    method = {"strategy": strategy, "estimator": {"directions": directions}, "compression": compression}
    z, told = solve(tmp_path, SPIRAL, (1, 1), rounds=400, optimism=1, **method)
    assert np.abs(z - 1).max() < 1e-4
    assert (told["rule"], told["warnings"]) == ("curvature", [])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("value", "dims", "rule", "evidence"),
    [(BOWL, (3, 0), "quasi-Newton", "predicted gain"), (SPIRAL, (1, 1), "saddle Newton", "residual")],
)
def test_without_noise_a_search_finds_the_solution_and_names_its_test(
    tmp_path, value, dims, rule, evidence, dtype
):
    z, told = solve(tmp_path, value, dims, rounds=25, dtype=dtype)
    assert np.abs(z - 1).max() < (1e-7 if dtype == "float64" else 1e-3)
    assert [told[key] for key in ("rule", "verdict", "evidence", "warnings")] == [
        rule,
        "converged",
        evidence,
        [],
    ]
    assert told["tuned"]["step_x"] == 0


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
        ("((x / [1e-9, 1, 1e5] - 2 - TILTS[node]) ** 2).sum(-1)", {}, [2e-9, 2, 2e5]),
        (BOWL, {"start_x": 1e-12}, 1),
        (f"5 - {BOWL}", {"maximize": True}, 1),
        ("((x - [3, 4, 0]) ** 2).sum(-1)", {"constraint_x": {"kind": "ball"}}, [0.6, 0.8, 0]),
        ("((x * x - 1) ** 2).sum(-1)", {}, 1),  # from a local maximum
        ("sum(v - math.log(v) / 100 for v in x)", {"start_x": 0.1, "batched": False}, 0.01),  # raises below 0
        ("(np.exp(10 * (x - 1)) - 10 * x).sum(-1)", {"start_x": 6}, 1),
    ],
)
def test_awkward_minimisations(tmp_path, value, problem, solution):
    z, told = solve(tmp_path, value, problem=problem, rounds=60)
    np.testing.assert_allclose(np.abs(z), solution, rtol=1e-4, atol=0 if np.all(solution) else 1e-7)
    assert (told["verdict"], told["warnings"]) == ("converged", [])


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
    z, _ = solve(tmp_path, payoffs, (3, 3), {"constraint_x": "simplex", "constraint_y": "simplex"}, rounds=30)
    np.testing.assert_allclose(z, [0.25, 0.5, 0.25] * 2, atol=1e-5)


def test_a_design_is_made_robust_against_the_highest_maximum_and_not_the_nearest(tmp_path):
    """Against either local maximum in y alone, x would end at 1 ± 0.5."""
    problem = {"constraint_y": {"kind": "box", "low": -0.5, "high": 0.5}}
    z, _ = solve(tmp_path, "((x + y - 1) ** 2).sum(-1)", (1, 1), problem, rounds=120)
    assert abs(z[0] - 1) < 1e-3 and abs(z[1]) == pytest.approx(0.5)


def test_noise_from_the_sample_is_averaged_away(tmp_path):
    code = f"{paper.QUADRATIC}\nexact = loss\ndef loss(x, y, sample, node):\n"
    code += "    return exact(x, y, sample, node) + (sample % 201 - 100) / 100 * (x[:, 0] - y[:, 1])"
    run = simulated(write_game(tmp_path, 4, code, paper.SIZES, step_x="auto", step_y=None, rounds=400))
    assert np.abs(models(run) - paper.saddle(4)).max() < 0.05
    assert summary(run)["warnings"] == []


def test_other_noise_is_borne_and_named(tmp_path):
    z, told = solve(tmp_path, f"{BOWL} + RNG.normal(0, 0.1, len(x))", rounds=200)
    assert np.abs(z - 1).max() < 0.05
    assert ["does not come from `sample`" in warning for warning in told["warnings"]] == [True]


def test_values_that_come_in_steps_get_wide_probes(tmp_path):
    z, told = solve(tmp_path, "(x < 1).sum(-1)", rounds=60)
    assert (z >= 1).all() and told["warnings"] == []


@pytest.mark.parametrize(
    ("value", "start", "warned"),
    [(f"{BOWL}.round(2)", 0, False), (BOWL, 1, False), ("math.pi + 0 * x[:, 0]", 0, True)],
)
def test_only_an_objective_that_is_flat_everywhere_is_called_so(tmp_path, value, start, warned):
    told = solve(tmp_path, value, problem={"start_x": start}, rounds=150)[1]
    assert ["never moved" in warning for warning in told["warnings"]] == [True] * warned


@pytest.mark.parametrize("problem", [{}, {"batched": False}])
def test_a_run_that_comes_to_where_the_objective_stops_working_says_so(tmp_path, problem):
    z, told = solve(
        tmp_path, "(x[..., 0] - 1) ** 2 * (1 // bool((x < 0.7).all()))", (1, 0), problem, rounds=60
    )
    assert 0.699 < z[0] < 0.7
    assert told["verdict"] == "stalled" and "fails right beside where the run stands" in told["warnings"][0]


def test_a_sample_that_seldom_matters_is_noticed(tmp_path):
    z, _ = solve(tmp_path, f"{BOWL} + (sample % 40 == 0) * 40 * x[:, 2]", rounds=600)
    assert abs(z[2] - (1 - 1 / 18)) < 0.03


def test_a_hundred_values_buy_real_progress_in_ten_unknowns(tmp_path):
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))
    root = rotation * np.geomspace(1, 10, 10)
    z, told = solve(
        tmp_path, f"(((x - 1) @ {root.tolist()}) ** 2).sum(-1)", (10, 0), rounds=None, max_calls=300
    )
    assert np.square((z - 1) @ root).sum() < 0.01 * np.square(root.sum(0)).sum()
    assert told["verdict"] == "improving"


def test_limited_memory_serves_hundreds_of_unknowns_in_a_box(tmp_path):
    chain = "((x - 2) ** 2).sum(-1) + 10 * (np.diff(x) ** 2).sum(-1)"
    highs = [1] + [3] * 199
    z, told = solve(tmp_path, chain, (200, 0), {"constraint_x": {"kind": "box", "high": highs}}, rounds=130)
    # The gap to 2 shrinks along the chain by the root of 10r² − 21r + 10 that is below 1.
    np.testing.assert_allclose(z, 2 - ((21 - 41**0.5) / 20) ** np.arange(200), atol=1e-6)
    assert told["verdict"] == "converged"


@pytest.mark.parametrize("scale", [1, 300])
def test_a_dense_bilinear_game_among_nodes_that_disagree(tmp_path, scale):
    matrices = scale * np.random.default_rng(1).normal(size=(3, 5, 5))
    value = f"(((x - TILTS[node]) @ {matrices.tolist()}[node]) * (y - 1)).sum(-1)"
    z, told = solve(tmp_path, value, (5, 5), rounds=None, max_calls=3000)
    x = np.linalg.solve(matrices.sum(0).T, (matrices[2] - matrices[0]).sum(0))
    np.testing.assert_allclose(z, np.r_[x, np.ones(5)], atol=1e-7)
    assert told["verdict"] == "converged"


@pytest.mark.parametrize(("rounds", "is_enough"), [(60, False), (600, True)])
def test_random_directions_among_many_unknowns_converge_and_do_not_say_so_early(tmp_path, rounds, is_enough):
    bowl = "((x - 1 - TILTS[node]) ** 2 * np.linspace(1, 3, 120)).sum(-1)"
    z, told = solve(tmp_path, bowl, (120, 0), rounds=rounds, estimator={"directions": "sphere", "batch": 12})
    is_solved = np.abs(z - 1).max() < 1e-2
    assert told["rule"] == "curvature"
    assert is_solved == is_enough
    assert (told["verdict"] == "converged") == is_enough


def test_a_game_with_a_kink_is_handed_to_the_papers_update(tmp_path):
    kinked = "(abs(x - 1) + x * y / 2 - abs(y + 1)).sum(-1)"
    z, told = solve(tmp_path, kinked, (2, 2), rounds=250)
    assert np.abs(z - [1, 1, -1, -1]).max() < 0.05
    assert told["rule"] == "curvature"


@pytest.mark.parametrize(
    ("value", "problem", "solution"),
    [
        ("x[:, 0] ** 2 - x[:, 1] ** 2 + x[:, 1] ** 4", {"start_x": [100, 0]}, [0, 0.5**0.5]),
        ("x[:, 1] ** 2 - x[:, 0] ** 2", {"constraint_x": {"kind": "box", "low": 0, "high": 1}}, [1, 0]),
    ],
    ids=["beside a stiff entry", "at a bound"],
)
def test_a_game_leaves_a_point_where_x_is_at_a_maximum(tmp_path, value, problem, solution):
    z, told = solve(tmp_path, f"{value} - y[:, 0] ** 2", (2, 1), problem, rounds=130)
    np.testing.assert_allclose(np.abs(z[:2]), solution, atol=1e-6)
    assert told["verdict"] == "converged"


@pytest.mark.parametrize(
    "value", ["abs(x - 1).max(-1)", "np.exp(-x[:, 0]) + x[:, 1] ** 2", "1e8 * (x[:, 0] - 1) ** 2 + x[:, 1]"]
)
def test_a_game_that_stands_on_a_kink_or_a_slight_slope_has_not_converged(tmp_path, value):
    assert solve(tmp_path, f"{value} - y[:, 0] ** 2", (2, 1), rounds=100)[1]["verdict"] != "converged"


@pytest.mark.parametrize("seed", range(4))
def test_a_game_is_solved_from_any_start(tmp_path, seed):
    """The third problem of Marzat, Walter and Piet-Lahanier (2013), with their solution.

    From most of these starts, Newton's method is first drawn to a point of inflection at x = 0.
    """
    value = "x[0]**4 * y[1] + 2 * x[0]**3 * y[0] - x[1]**2 * y[1] * (y[1] - 3) - 2 * x[1] * (y[0] - 3)**2"
    problem = {
        "batched": False,
        "start_x": np.random.default_rng(seed).uniform(-2, 2, 2).tolist(),
        "start_y": 1.5,
        "constraint_x": {"kind": "box", "low": -5, "high": 5},
        "constraint_y": {"kind": "box", "low": 0, "high": 3},
    }
    z, told = solve(tmp_path, value, (2, 2), problem, rounds=300)
    np.testing.assert_allclose(z, [-1.1807, 0.9128, 2.0985, 2.6660], atol=1e-4)
    assert told["verdict"] == "converged"


def test_a_saddle_point_that_the_diagonal_hides_is_left(tmp_path):
    value = "(x**2 + x**4).sum(-1) - 2.2 * x[:, 0] * x[:, 1]"
    assert solve(tmp_path, value, (30, 0), rounds=6)[1]["verdict"] != "converged"
    told = solve(tmp_path, value, (30, 0), rounds=70)[1]
    assert (told["metrics"]["objective"], told["verdict"]) == (pytest.approx(-0.005), "converged")


def test_a_start_in_a_corner_without_a_slope_is_left(tmp_path):
    problem = {"constraint_x": {"kind": "box", "low": 0, "high": 2}}
    z, _ = solve(tmp_path, "0.4 * (x**2).sum(-1) - x.prod(-1)", (2, 0), problem, rounds=20)
    assert z.tolist() == [2, 2]


def test_a_few_rows_that_differ_from_the_rest_count(tmp_path):
    np.savetxt(tmp_path / "table.csv", 20 * (np.arange(60) % 20 == 10), header="amount", comments="")
    z, _ = solve(tmp_path, "((x - sample) ** 2).sum(-1)", (1, 0), {"data": "table.csv"}, rounds=10)
    assert z == pytest.approx(1)


def test_unknowns_may_be_very_large(tmp_path):
    z, told = solve(tmp_path, BOWL.replace("x - 1", "x / 1e20 - 1"), problem={"start_x": 3e19}, rounds=25)
    np.testing.assert_allclose(z, 1e20, rtol=1e-6)
    assert told["verdict"] == "converged"


@pytest.mark.parametrize(
    "problem",
    [{"start_x": [1e-4, 3, 1]}, {"constraint_x": {"kind": "box", "low": [1, -5, -5], "high": [1, 5, 5]}}],
    ids=["tiny start", "fixed entry"],
)
def test_under_noise_an_entry_that_is_not_felt_holds_nothing_up(tmp_path, problem):
    z, told = solve(tmp_path, f"{BOWL} + (sample % 7 - 3) * x.sum(-1) / 30", problem=problem, rounds=500)
    assert np.abs(z - 1).max() < 0.02 and told["verdict"] == "converged"


def test_a_small_table_is_fitted_exactly(tmp_path):
    rng = np.random.default_rng(0)
    table = np.c_[np.ones(12), 1e4 * rng.random(12), rng.normal(size=12)]
    np.savetxt(tmp_path / "table.csv", table, delimiter=",", header="one,size,price", comments="")
    problem = {"data": "table.csv"}
    z, told = solve(tmp_path, "((sample[:, :2] * x).sum(-1) - sample[:, 2]) ** 2", (2, 0), problem, rounds=30)
    np.testing.assert_allclose(z, np.linalg.lstsq(table[:, :2], table[:, 2], rcond=None)[0], rtol=1e-5)
    assert told["verdict"] == "converged"


@pytest.mark.parametrize(("dims", "rule"), [((3, 0), "population"), ((3, 3), "curvature")])
def test_outliers_do_not_ruin_the_result(tmp_path, dims, rule):
    # The draws depend on how many were made before, and so differ for one point and sample.
    cauchy = "0.02 * globals().setdefault('DRAWS', np.random.default_rng(node)).standard_cauchy(len(x))"
    z, told = solve(tmp_path, f"{BOWL} - ((y - 1) ** 2).sum(-1) + {cauchy}", dims, rounds=250)
    assert np.abs(z - 1).max() < 0.05 and told["rule"] == rule


@pytest.mark.parametrize(
    ("problem", "dims"),
    [({"start_x": [5e-5, 0.5, 500]}, (3, 0)), ({"scale_x": [1e-4, 1, 1e3]}, (3, 1))],
    ids=["population", "curvature"],
)
def test_under_noise_each_entry_has_its_own_scale(tmp_path, problem, dims):
    units = [1e-4, 1, 1e3]
    value = f"((x / {units} - 1 - (sample[:, None] % 11 - 5) / 50) ** 2).sum(-1) - ((y - 1) ** 2).sum(-1)"
    z, _ = solve(tmp_path, value, dims, problem, rounds=200)
    np.testing.assert_allclose(z[:3], units, rtol=0.03)


@pytest.mark.parametrize("settings", [{}, {"estimator": {"smoothing": 0.3}}], ids=["population", "curvature"])
def test_under_noise_a_start_at_the_minimum_is_not_left_for_a_worse_point(tmp_path, settings):
    """The kink misleads every smoothed estimate, and the noise is in the sample, so comparisons are exact."""
    z, _ = solve(tmp_path, "np.maximum(20 * x, -x).sum(-1) + sample % 7", (2, 0), rounds=30, **settings)
    assert not z.any()


@pytest.mark.parametrize("step", [0.05, "auto"])
@pytest.mark.parametrize("directions", ["coordinate", "sphere"])
def test_maximizing_is_minimizing_the_negated_objective(tmp_path, step, directions):
    value = f"({BOWL} + (x[:, :1] * y - y * y).sum(-1) + sample % 3 * x[:, 0])"
    settings = {"step_x": step, "rounds": 30, "estimator": {"directions": directions, "batch": 2}}
    low, told_low = solve(tmp_path, value, (3, 1), **settings)
    high, told_high = solve(tmp_path, f"-{value}", (3, 1), {"maximize": True}, **settings)
    np.testing.assert_array_equal(high, low)
    assert told_high["metrics"]["objective"] == -told_low["metrics"]["objective"] != 0
    assert told_high["verdict"] == told_low["verdict"]


@pytest.mark.parametrize(
    ("scales", "words"),
    [
        ({"scale_x": [1, 2]}, "has 2 entries, but needs 3"),
        ({"scale_x": 0}, "above 0"),
        ({"scale_y": 1}, "no y"),
    ],
)
def test_scales_that_cannot_be_are_refused(tmp_path, scales, words):
    with pytest.raises(InputError, match=words):
        solve(tmp_path, BOWL, problem=scales)


def test_what_the_user_has_set_is_left_alone(tmp_path):
    given = {"step_y": 0.125, "optimism": 0.5, "estimator": {"smoothing_x": 0.25}}
    tuned = solve(tmp_path, SPIRAL, (1, 1), rounds=30, **given)[1]["tuned"]
    assert (tuned["step_y"], tuned["optimism"], tuned["smoothing_x"]) == (0.125, 0.5, 0.25)
