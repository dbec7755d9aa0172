"""Models that are handled in pieces: against whole vectors, and what they leave in memory and on the disk."""

import os
import shutil
import signal
import time
import tracemalloc
from unittest import mock

import numpy as np
import pytest

import zoma
from tests import running
from tests.method.lone_node import method_of_first_node, problem_of_first_node
from tests.running import finished, models, node_pid, simulated, started, wait_for_round, write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.method import pieces
from zoma_node.method.large import SegmentStepper
from zoma_node.method.sketch import length, sketch
from zoma_node.runtime import handling
from zoma_node.runtime.node_problem import start_point

pytestmark = pytest.mark.slow

SIZE = 600_003
CODE = """
import os, time
import numpy as np

def loss(x, y, sample, node):
    time.sleep(float(os.environ.get("GAME_PAUSE", 0)))
    squares = float(np.einsum("i,i", x, x))  # the bits of BLAS depend on its threads
    return squares / 2 - float(x[node::1000].sum()) * (1 + sample % 3) + float(x[:3] @ y - y @ y)

def metrics(x, y):
    return {"sum": x[::1000].sum()}
"""
PROBLEM = {"dim_x": SIZE, "dim_y": 3, "batched": False, "metrics": "game.py:metrics"}


def large(folder, problem=None, estimator=None, **settings):
    estimator = {"method": "gda", "start": "directions", "batch": 2} | (estimator or {})
    settings = {"rounds": 3, "step_x": 1e-6, "estimator": estimator} | settings
    return write_game(folder, 3, CODE, PROBLEM | (problem or {}), **settings)


def folder_bytes(run):
    return sum(path.stat().st_size for path in run.rglob("*") if path.is_file())


def spy_on(owner, name):
    """Notes the calls of that method, and lets them through."""
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def simulated_models(file, *changes, in_pieces):
    """The nodes' models, from a run that must probe and step in pieces, or must do neither."""
    with (
        spy_on(handling, "coefficients_in_pieces") as probing,
        spy_on(SegmentStepper, "update") as stepping,
    ):
        run = simulated(file, *changes)
    assert probing.called == stepping.called == in_pieces
    return models(run)


@pytest.mark.parametrize(
    ("estimator", "problem", "settings"),
    [
        ({}, {"constraint_y": "simplex"}, {"strategy": "scalars"}),
        ({"differences": "two-sided"}, {}, {"strategy": "scalars", "optimism": 1}),
        ({"method": "storm", "directions": "sphere"}, {"constraint_x": {"kind": "ball", "radius": 1e-3}}, {}),
        ({"method": "storm"}, {"constraint_x": {"kind": "box", "high": 1e-5}}, {"strategy": "extra"}),
        ({}, {"on_failure": "skip"}, {"strategy": "gt", "compression": "int4"}),
    ],
)
def test_pieces_give_what_whole_vectors_give(tmp_path, monkeypatch, estimator, problem, settings):
    file = large(tmp_path, problem, estimator | {"smoothing": 1}, **settings)
    ours = simulated_models(file, in_pieces=True)
    monkeypatch.setattr(pieces, "LARGE", 1 << 30)
    changes = ["strategy=ed"] * (settings.get("strategy") == "scalars")  # a ring of 3 is complete
    whole = simulated_models(file, *changes, "record_every=3", in_pieces=False)
    assert np.abs(whole[:, :SIZE]).max() > 1e-6
    np.testing.assert_allclose(ours, whole, rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize(
    "settings",
    [{"strategy": "scalars", "step_x": "auto", "step_y": None}, {"strategy": "gt", "compression": "int8"}],
)
def test_real_nodes_recover_to_the_bits_of_a_simulation_and_leave_little(tmp_path, settings):
    file = large(tmp_path, rounds=12, dtype="float32", **settings)
    out = tmp_path / "run"
    with started("run", file, "--out", out, env={"GAME_PAUSE": "0.03"}) as process:
        wait_for_round(out, 1, 4)
        os.kill(node_pid(out, 1), signal.SIGKILL)
        finished(process)
    ours = zoma.Result(out)
    twin = zoma.Result(simulated(file))
    np.testing.assert_array_equal(ours.node_x, twin.node_x)
    assert (
        ours.summary["restarts"] == 1 and ours.summary["bytes"]["payload"] == twin.summary["bytes"]["payload"]
    )
    assert ours.metrics["sum"] == ours.x[::1000].sum() and ours.metrics == pytest.approx(twin.metrics)
    spread = np.sqrt(np.square(ours.node_x - ours.x, dtype=float).sum(1).mean())
    assert ours.metrics["consensus_error"] == pytest.approx(spread, rel=0.2)
    assert np.isfinite(ours.history["sum"]).sum() == 13
    if settings["strategy"] == "scalars":
        np.testing.assert_array_equal(ours.history["sum"], twin.history["sum"])
        assert folder_bytes(out) < 2.5 * 3 * 4 * SIZE


def test_a_callback_gets_each_model_and_may_end_the_run(tmp_path):
    experiment = zoma.Experiment(large(tmp_path, strategy="scalars", rounds=20))
    sums = []

    def callback(record):
        sums.append((record["sum"], record["x"][::1000].sum()))
        return record["round"] == 3

    result = experiment.run(tmp_path / "run", quiet=True, callback=callback)
    assert len(sums) == 4 and all(told == found for told, found in sums)
    assert result.x[::1000].sum() == result.metrics["sum"] == sums[-1][0]
    assert folder_bytes(result.path) < 5 * 3 * 8 * SIZE


def test_a_run_that_is_killed_gives_its_last_checkpoint_and_goes_on(tmp_path):
    file = large(tmp_path, strategy="scalars", rounds=10, checkpoint_every=6, restarts=0)
    out = tmp_path / "run"
    with started("run", file, "--out", out, env={"GAME_PAUSE": "0.05"}) as process:
        wait_until_recorded(out, 7)
        os.kill(running.node_pid(out, 0), signal.SIGKILL)
        assert "model.npz is that of the last checkpoint, at round 6" in finished(process, 1)
    np.testing.assert_array_equal(models(out), models(simulated(file, "rounds=6")))
    np.testing.assert_array_equal(zoma.resume(out, quiet=True).node_x, models(simulated(file))[:, :SIZE])


def test_a_run_that_is_stopped_gives_the_round_that_it_has_reached(tmp_path):
    file = large(tmp_path, strategy="scalars", rounds=1000, checkpoint_every=1000, record_every=3)
    out = tmp_path / "run"
    with started("run", file, "--out", out, env={"GAME_PAUSE": "0.05"}) as process:
        wait_until_recorded(out, 3)
        process.send_signal(signal.SIGINT)
        assert "warning: model.npz" not in finished(process, 130)
    reached = running.summary(out)["rounds"]
    np.testing.assert_array_equal(models(out), models(simulated(file, f"rounds={reached}")))
    assert reached > 3 and len(list(out.glob("nodes/*/checkpoints/*"))) == 3


def wait_until_recorded(run, round_):
    paths = [run / f"nodes/{node}/snapshots/{round_:09d}.npy" for node in range(3)]
    running.wait_until(lambda: all(path.exists() for path in paths), "the record", 60)
    time.sleep(0.05)


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"strategy": "scalars"}, 9),
        ({"strategy": "scalars", "step_x": "auto", "estimator": {"directions": "sphere"}}, 12),
        ({"strategy": "gt", "estimator": {"method": "storm"}}, 28),
    ],
)
def test_a_round_allocates_few_bytes_a_weight(tmp_path, settings, most):
    size = 4_000_000
    topology = {"nodes": 1, "graph": "ring"}
    experiment = load_experiment(
        large(tmp_path, {"dim_x": size}, dtype="float32", topology=topology, **settings)
    )
    problem = problem_of_first_node(experiment)
    tracemalloc.start()
    try:
        method = method_of_first_node(experiment, problem)
        states = [method.begin(method.init(start_point(experiment, problem)), 0)]
        last = method.run(states.pop(), range(3), lambda *_: [], lambda *_: None)
        assert last.position.z.any() and 4 < tracemalloc.get_traced_memory()[1] / size < most
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("vector", [np.ones(SIZE), np.sin(np.arange(SIZE)), np.arange(SIZE) % 65536 == 0])
def test_a_sketch_keeps_the_length_of_regular_vectors(vector):
    sums = sketch(vector.astype("f4"))
    vector = vector.astype(float)
    assert 0.3 < length(sums) / np.linalg.norm(vector) < 2
    np.testing.assert_allclose(sketch(3 * vector + 1), 3 * sums + sketch(vector * 0 + 1), atol=1e-3)


def test_a_run_that_cannot_fit_on_the_disk_is_refused_before_it_starts(tmp_path):
    nodes = 2 + shutil.disk_usage(tmp_path).free // (3 * 10**8)
    file = large(tmp_path, {"dim_x": 2 * 10**7}, topology={"nodes": nodes, "graph": "ring"})
    output = running.zoma("run", file, "--out", tmp_path / "run", status=2)
    assert "GB for checkpoints and results" in output and not (tmp_path / "run").exists()


def test_a_long_coordinate_pass_is_announced(tmp_path):
    code = "import time\ndef loss(x, y, sample, node):\n    time.sleep(0.002)\n    return x[0]"
    file = write_game(tmp_path, 2, code, {"dim_x": 50_000, "dim_y": 0, "batched": False})
    warning = running.zoma("check", file).splitlines()[0]
    assert "100,000 calls on each node, in about" in warning and "minutes" in warning
    assert "`estimator.start: directions` and `estimator.directions: sign`" in warning
    assert "warning" not in running.zoma("check", file, "--set", "estimator.start=directions")
    with started("run", file, "--out", tmp_path / "run") as process:
        assert any("estimator.start: directions" in line for line in process.stdout)
        running.stop_at_once(process)


def shifted(context):
    class Shifted(zoma.Problem):
        dim_x = SIZE

        def values(self, x, y, samples):
            return x[:, -1] * context.options["nested"][1]["long"][-1] + len(context.options["short"] + [0])

    return Shifted()


def test_long_arrays_travel_as_files(tmp_path):
    start = np.linspace(1, 2, SIZE)
    options = {"nested": [0, {"long": np.ones(SIZE)}], "short": np.ones(2000)}
    problem = {"factory": shifted, "start_x": start, "options": options}
    experiment = zoma.Experiment(
        topology={"nodes": 2, "graph": "ring"},
        problem=problem | {"constraint_x": zoma.Box(start.tolist(), 3)},
        strategy="scalars",
        estimator={"method": "gda", "batch": 1},
        rounds=2,
    )
    result = experiment.run(tmp_path / "run", quiet=True)
    assert (result.x >= start).all() and 0.2 < (result.x == start).mean() < 0.8
    assert result.history["objective"][0] == pytest.approx(2 + 2001)
    assert (result.path / "experiment.yaml").stat().st_size < 5000
    np.save(result.path / "input/start_x.npy", start + 1e-9)
    with pytest.raises(zoma.InputError, match=r"the file of problem\.start_x"):
        zoma.resume(result.path, rounds=3)
    assert (
        experiment.changed(problem={"constraint_x": None}).simulate(tmp_path / "free", quiet=True).x.min() < 1
    )
