"""Nodes that make only a share of the probes."""

import numpy as np
import pytest

from tests import paper
from tests.method.lone_node import method_of_first_node, problem_of_first_node, stored_after
from tests.running import (
    GAME,
    models,
    run_with_a_kill,
    simulated,
    summary,
    write_experiment,
    write_game,
    zoma,
)
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError, RunError
from zoma_node.problems.catalog import builder_for
from zoma_node.runtime.node_problem import make_problem

AUTO = {"step_x": "auto", "step_y": None}
# Its gradient, (1 + sample % 3)·z, depends on the point and on the sample.
SCALED = "def loss(x, y, sample, node):\n    return (1 + sample % 3) * (x * x).sum(-1) / 2"
LINEAR = "def loss(x, y, sample, node):\n    return x[:, node]"


def fleet(work, nodes=4):
    return [{"work": work if node == 1 else 1} for node in range(nodes)]


def quadratic(folder, work, **settings):
    return write_game(folder, fleet(work), paper.QUADRATIC, paper.SIZES, **settings)


@pytest.mark.parametrize("work", [0.05, 0.3, 0.9])
@pytest.mark.parametrize("method", ["storm", "grace", "gda"])
def test_each_entry_follows_the_recursion_over_its_own_turns(tmp_path, work, method):
    size = 7
    estimator = {"method": method, "large_batch": 3}
    file = write_game(tmp_path, [{"work": work}], SCALED, {"dim_x": size, "dim_y": 0}, estimator=estimator)
    experiment = load_experiment(file)
    node = method_of_first_node(experiment, problem_of_first_node(experiment)).estimator
    points = np.random.default_rng(0).normal(size=(60, size))
    state = node.init(points[0])
    g, last_points = np.zeros((2, size))
    turns = 0
    for round_, z in enumerate(points):
        refresh = node.is_refresh(round_)
        slope = np.mean(1 + node.grace.batch(round_, refresh).samples % 3)
        keep = 0 if refresh or not round_ else 1 - node.grace.parameters.beta
        count = int((round_ + 1) * (size * work)) - int(round_ * (size * work)) if round_ else size
        for entry in (turns + np.arange(count)) % size:
            g[entry] = keep * (g[entry] - slope * last_points[entry]) + slope * z[entry]
            last_points[entry] = z[entry]
        turns += count
        state = node.update(state, z, round_, refresh)
        np.testing.assert_allclose(state.g, g, atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"strategy": "extra", "compression": "int8"},
        {"strategy": "gt", "local_steps": 2},
        {"estimator": {"batch": 8}},
        {"estimator": {"method": "page", "large_batch": 4}},
        {"estimator": {"method": "page", "directions": "sphere", "p": 0.5, "large_batch": 1}, "step_x": 0.03},
    ],
    ids=["in turn", "extra", "gt", "fewer samples", "page", "page along directions"],
)
def test_the_fixed_point_stays_and_the_node_makes_its_share_of_the_calls(tmp_path, settings):
    file = quadratic(tmp_path, 0.25, rounds=500, **settings)
    run = simulated(file)
    assert np.abs(models(run) - paper.saddle(4)).max() < 1e-7
    at_full_work = summary(simulated(quadratic(tmp_path / "full", 1, rounds=500, **settings)))["oracle_calls"]
    assert summary(run)["oracle_calls"] / at_full_work == pytest.approx(3.25 / 4, abs=0.015)


@pytest.mark.parametrize("batch", [1, 10], ids=["resting", "fewer samples"])
@pytest.mark.parametrize("method", ["gda", "storm"])
def test_under_scalars_a_slow_node_has_its_whole_say(tmp_path, batch, method):
    """Node k has the slope 1 in entry k alone, so each entry falls at the same rate."""
    estimator = {"method": method, "batch": batch, "directions": "sign"}
    settings = {"strategy": "scalars", "estimator": estimator, "rounds": 1000, "step_x": 0.002}
    run = simulated(write_game(tmp_path, fleet(0.25, 2), LINEAR, {"dim_x": 2, "dim_y": 0}, **settings))
    np.testing.assert_allclose(models(run)[0], -1, atol=0.15)


@pytest.mark.parametrize("directions", ["coordinate", "sphere"])
def test_auto_keeps_to_the_work_on_a_game(tmp_path, directions):
    run = simulated(quadratic(tmp_path, 0.1, estimator={"directions": directions}, rounds=300, **AUTO))
    assert np.abs(models(run) - paper.saddle(4)).max() < 1e-6
    assert summary(run)["rule"] == "curvature" and not summary(run)["warnings"]


def test_auto_says_so_if_only_a_search_can_solve_the_objective(tmp_path):
    code = (
        "def loss(x, y, sample, node):\n    return 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2"
    )
    problem = {"dim_y": 0, "start_x": [-1.2, 1]}
    run = simulated(write_game(tmp_path, fleet(0.25, 2), code, problem, rounds=400, **AUTO))
    np.testing.assert_allclose(models(run), 1, atol=1e-4)
    (warning,) = summary(run)["warnings"]
    assert summary(run)["rule"] == "quasi-Newton" and "no longer keep to their `work`" in warning


def test_the_trace_rule_descends_with_nodes_that_rest(tmp_path):
    code = "def loss(x, y, sample, node):\n    return ((x[:, :20] - 1 - node) ** 2).sum(-1)"
    settings = {"strategy": "scalars", "estimator": {"batch": 2}, "rounds": 400, **AUTO}
    run = simulated(write_game(tmp_path, fleet(0.25, 3), code, {"dim_x": 1000, "dim_y": 0}, **settings))
    assert summary(run)["rule"] == "trace" and np.abs(models(run)[0, :20] - 2).mean() < 0.4


def test_a_rest_is_no_failure_and_hides_none(tmp_path):
    settings = {"problem": {"on_failure": "skip"}, "estimator": {"directions": "sign", "batch": 1}}
    told = summary(simulated(write_game(tmp_path, fleet(0.2), rounds=8, **settings)))
    assert told["verdict"] and "skipped" not in told
    broken = GAME.replace("    noise =", "    assert node != 1\n    noise =")
    with pytest.raises(RunError, match="failed on every sample"):
        simulated(write_game(tmp_path / "broken", fleet(0.2), broken, rounds=8, **settings))


def test_logistic_regression_has_the_same_differences_for_some_entries_as_for_all(tmp_path):
    rng = np.random.default_rng(0)
    np.savetxt(tmp_path / "rows.csv", np.c_[rng.normal(size=(9, 4)), np.arange(9) % 2], delimiter=",")
    settings = {"topology": {"nodes": 1}, "problem": {"kind": "robust-logistic", "data": "rows.csv"}}
    experiment = load_experiment(write_experiment(tmp_path, **settings))
    builder = builder_for(experiment.problem, experiment.topology.names)
    problem = make_problem(experiment, builder, node=0, seed=0, info=builder.describe(0))
    z, deltas, samples = rng.normal(size=8), np.full(8, 0.01), np.array([1, 5, 6])
    from_values = problem.probe_between(z, samples, z + deltas, z - deltas, range(2, 7)).values
    np.testing.assert_allclose(problem.probe_coordinates(z, samples, deltas, range(2, 7)).values, from_values)


@pytest.mark.parametrize("backend", ["numpy", "torch"])
@pytest.mark.parametrize("steps", [{}, AUTO], ids=["fixed", "auto"])
def test_a_restart_after_every_round_changes_no_bit(tmp_path, steps, backend):
    settings = {"backend": backend, **steps}
    problem = {"dim_x": 5, "dim_y": 0, "start_x": 1}
    experiment = load_experiment(write_game(tmp_path, [{"work": 0.3}], SCALED, problem, **settings))
    made = problem_of_first_node(experiment)
    stored = None
    for round_ in range(30):
        stored = stored_after(experiment, made, stored, range(round_, round_ + 1))
    np.testing.assert_equal(stored, stored_after(experiment, made, None, range(30)))
    assert len(stored["earlier_sizes"]) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"strategy": "extra", **AUTO}, {"strategy": "scalars", "estimator": {"batch": 2}}],
    ids=["auto", "scalars"],
)
def test_real_nodes_that_are_killed_end_as_the_simulation_does(tmp_path, settings):
    problem = {"node_weights": [1, 2, 3, 4, 5]}
    file = write_game(tmp_path, fleet(0.3, 5), problem=problem, rounds=250, checkpoint_every=7, **settings)
    run = run_with_a_kill(file, name=1, round_=30)
    simulation = simulated(file)
    real, alone = summary(run), summary(simulation)
    np.testing.assert_array_equal(models(run), models(simulation))
    assert real["restarts"] == 1 and real["bytes"]["payload"] == alone["bytes"]["payload"]
    assert all(real[key] == alone[key] for key in ("oracle_calls", "metrics", "verdict"))
    assert all(own.items() <= real["nodes"][name].items() for name, own in alone["nodes"].items())


@pytest.mark.slow
def test_the_node_that_is_waited_for_is_named_and_a_resume_takes_its_suggested_work(tmp_path):
    code = paper.QUADRATIC.replace(
        "    z, (", "    time.sleep(len(x) * (0.01 if node == 1 else 0.001))\n    z, ("
    )
    file = write_game(tmp_path, 3, f"import time\n{code}", paper.SIZES, rounds=10, step_x=0.1, step_y=0.1)
    run = tmp_path / "run"
    printed = zoma("run", file, "--out", run)
    (name, slow), *others = summary(run)["stragglers"].items()
    work = slow["suggested_work"]
    assert name == "1" and not others and 0.05 < work < 0.4
    assert f"`work: {work:g}` for node 1" in printed
    zoma("run", run, "--resume", "--set=rounds=250", f"--set=topology.nodes=[{{}}, {{work: {work}}}, {{}}]")
    calls = [node["oracle_calls"] for node in summary(run)["nodes"].values()]
    assert calls[1] < 0.45 * calls[0] and np.abs(models(run) - paper.saddle(3)).max() < 1e-4


@pytest.mark.parametrize("work", [0, -1, 1.5, 1e-5, "much", True])
def test_a_work_out_of_range_is_refused_with_its_place(tmp_path, work):
    with pytest.raises(InputError, match=r"nodes\S*1\S*work"):
        load_experiment(write_game(tmp_path, fleet(work)))
