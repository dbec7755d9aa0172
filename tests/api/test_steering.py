"""Ending a run early, and watching it meanwhile."""

import threading
from pathlib import Path

import numpy as np
import pytest

import zoma
from launcher.commands.collect import collect
from tests.hosts.processes import wait_until


def loss(x, y, sample, node):
    return ((x - node) ** 2).sum() / 2


def metrics(x, y):
    return {"gap": abs(x[0] - 0.5)}  # 0.5 at first, and 0.9 times as much after each round


def bowl(**settings):
    problem = {"objective": loss, "dim_x": 1, "metrics": metrics}
    defaults = {"topology": {"nodes": 2, "graph": "ring"}, "step_x": 0.1, "rounds": 100, "record_every": 5}
    return zoma.Experiment(defaults, problem=problem, **settings)


def assert_alike(ran, simulated):
    np.testing.assert_array_equal(ran.node_x, simulated.node_x)
    for name in simulated.history.keys() - {"wire", "seconds"}:
        np.testing.assert_array_equal(ran.history[name], simulated.history[name], name)
    for key in ("status", "verdict", "ended_by", "rounds", "oracle_calls", "warnings"):
        assert ran.summary[key] == simulated.summary[key]


@pytest.mark.slow
def test_a_target_ends_real_nodes_where_it_ends_a_simulation_and_a_resume_goes_on():
    experiment = bowl(target="gap <= 0.05")
    ran = experiment.run(quiet=True)
    assert_alike(ran, experiment.simulate(quiet=True))
    assert (ran.status, ran.summary["ended_by"], ran.summary["rounds"]) == ("completed", "target", 25)
    spent = sum(node["oracle_calls"] for node in ran.summary["nodes"].values())
    assert spent == ran.summary["oracle_calls"] + ran.summary["beyond"]["oracle_calls"]
    assert not any(ran.summary["repeated"].values())

    (ran.path / "summary.json").unlink()
    assert_alike(zoma.Result(ran.path), ran)
    collect.main([str(ran.path)], standalone_mode=False)
    assert_alike(zoma.Result(ran.path), ran)
    assert_alike(zoma.resume(ran.path, quiet=True), ran)

    seen = []

    def callback(record):
        seen.append((record["round"], zoma.Result(ran.path).history["round"][-1]))
        return record["round"] == 110

    resumed = zoma.resume(ran.path, quiet=True, target=None, rounds=200, callback=callback)
    assert seen == [(done, done) for done in range(30, 111, 5)]
    assert_alike(
        resumed, bowl().changed(rounds=200).simulate(quiet=True, callback=lambda r: r["round"] == 110)
    )


def test_a_callback_sees_each_record_and_its_own_run_and_may_end_it():
    seen = []

    def callback(record):
        so_far = zoma.Result("run")
        assert (so_far.status, so_far.history["round"][-1]) == ("running", record["round"])
        assert so_far.x == record["x"] and threading.current_thread() is threading.main_thread()
        seen.append(record)
        return record["gap"] < 0.15

    result = bowl().simulate("run", quiet=True, callback=callback)
    assert (result.status, result.summary["ended_by"]) == ("completed", "callback")
    np.testing.assert_allclose([record["x"][0] for record in seen], 0.5 - 0.5 * 0.9 ** np.arange(0, 16, 5))
    for name, column in result.history.items():
        assert [record[name] for record in seen] == column.tolist()
    assert seen[0]["grad_estimate"] == pytest.approx(0.5) and result.x == seen[-1]["x"]


@pytest.mark.parametrize("engine", ["simulate", "run"])
def test_a_callback_s_exception_reaches_the_caller_and_the_results_are_kept(engine):
    fault = KeyError("mine")

    def callback(record):
        if record["round"] >= 10:
            raise fault

    with pytest.raises(KeyError) as caught:
        getattr(bowl(rounds=10**7), engine)("run", quiet=True, callback=callback)
    result = zoma.Result("run")
    assert caught.value is fault and not list(Path("run").glob("nodes/*/pid"))
    assert (result.status, result.history["round"].tolist()) == ("failed", [0, 5, 10])


@pytest.mark.slow
def test_nodes_that_end_early_have_completed_and_may_be_given_more(capsys):
    experiment = bowl(rounds=None, max_calls=300)
    ran = experiment.run()
    assert_alike(ran, experiment.simulate(quiet=True))
    assert ran.summary["ended_by"] == "max_calls" and 290 < ran.summary["oracle_calls"] <= 300
    resumed = zoma.resume(ran.path, max_calls=5000, tolerance=1e-6, step_x="auto")
    assert (resumed.summary["ended_by"], resumed.verdict) == ("tolerance", "converged")
    assert resumed.x == pytest.approx(0.5, abs=1e-5) and resumed.summary["rule"] == "quasi-Newton"
    shown = capsys.readouterr().out + repr(experiment)
    assert "ended by max_calls" in shown and "auto's rule" in shown
    assert "2000000" not in shown.replace(",", "")


def test_a_target_s_direction_is_guessed_aloud_and_a_miss_is_warned_of(capsys):
    assert bowl(target={"gap": 0.05}).simulate().summary["rounds"] == 25
    assert "gap ≤ 0.05" in capsys.readouterr().out
    warnings = bowl(target="gap<1e-9", tolerance=1e-9).simulate(quiet=True).summary["warnings"]
    assert len(warnings) == 2 and all("not reached. Raise rounds" in warning for warning in warnings)


@pytest.mark.parametrize("engine", ["simulate", "run"])
def test_a_target_of_an_unknown_metric_is_refused_before_the_run(engine):
    with pytest.raises(zoma.InputError, match=r"no metric 'gaps'\. Did you mean 'gap'"):
        getattr(bowl(target="gaps<1"), engine)("run")
    assert not Path("run").exists()


def test_a_simulation_in_progress_can_be_read_from_outside():
    done = threading.Event()
    options = {"quiet": True, "callback": lambda _: done.is_set()}
    thread = threading.Thread(
        target=bowl(rounds=10**8, record_every=500).simulate, args=["run"], kwargs=options
    )
    thread.start()
    try:
        wait_until(Path("run/interim.npz").exists, "the first record", 30)
        result = zoma.Result("run")
    finally:
        done.set()
        thread.join()
    assert result.status == "running" and result.history["gap"][0] == 0.5 and result.x.shape == (1,)
    assert not Path("run/interim.npz").exists()


def test_part_of_a_topology_is_merged_and_a_whole_one_replaces():
    Path("line.yaml").write_text("nodes: 2\ngraph: line\n")
    for topology in ("line.yaml", {"nodes": 2, "graph": "line"}):
        result = bowl(topology=topology, rounds=1).changed(topology={"nodes": 4}).simulate(quiet=True)
        assert result.summary["bytes"]["payload"] == 2 * 3 * 8
    weighted = {"nodes": 2, "graph": "line", "weights": {"matrix": [[0.6, 0.4], [0.4, 0.6]]}}
    assert "3 nodes" in repr(bowl(topology=weighted).changed(topology={"nodes": 3, "graph": "line"}))
