"""Building an experiment, running it, and reading the result."""

import json
import traceback

import numpy as np
import pytest

import zoma
from tests import running

RING = {"nodes": 3, "graph": "ring"}
ROWS = np.random.default_rng(0).normal(size=(12, 2))
WHOLE_SHARD = {"method": "grace", "p": 1, "large_batch": 100}


def loss(x, y, sample, node):
    return ((x - node) ** 2).sum() / 2 + x[0] * y[0] - y @ y / 2


def distance(x, y, row, node):
    return ((x - row) ** 2).sum(-1) / 2


def game(**settings):
    problem = {"objective": loss, "dim_x": 2, "dim_y": 1, "metrics": lambda x, y: {"sum": x.sum()}}
    defaults = {"topology": RING, "problem": problem, "step_x": 0.1, "step_y": 0.1, "rounds": 20}
    return zoma.Experiment(defaults, **settings)


@pytest.mark.slow
def test_a_networked_result_is_the_run_directory_as_arrays(tmp_path, capsys):
    experiment = game(rounds=200, record_every=50)
    result = experiment.run()
    assert (result.path, result.status) == (tmp_path / "runs" / "experiment", "completed")
    assert "completed: 200 rounds" in capsys.readouterr().out
    np.testing.assert_allclose(np.r_[result.x, result.y], [0.5, 1, 0.5], atol=1e-6)
    assert (result.node_x.shape, result.node_y.shape) == ((3, 2), (3, 1))
    assert result.summary == json.loads((result.path / "summary.json").read_text())

    history = result.history
    assert history["round"].tolist() == [0, 50, 100, 150, 200]
    assert history["sum"][0] == 0 and history["sum"][-1] == result.metrics["sum"] == result.x.sum()
    assert history["payload"].tolist() == [6 * 24 * done for done in history["round"]]
    assert (history["wire"][1:] > history["payload"][1:]).all()
    assert history["oracle_calls"][-1] == 3 * (6 + 199 * 12)

    np.testing.assert_array_equal(zoma.Result("runs/experiment").node_x, result.node_x)
    simulated = experiment.simulate(quiet=True)
    np.testing.assert_array_equal(simulated.node_x, result.node_x)
    assert simulated.path.name == "experiment-2" and not capsys.readouterr().out
    assert "3 nodes, 200 rounds" in repr(experiment) and "completed, 200 rounds, sum 1.5" in repr(result)


def test_a_file_gives_the_command_s_result_and_takes_changes(tmp_path):
    file = running.write_game(tmp_path / "elsewhere")
    running.zoma("simulate", file, "--out", "command", "--set", "estimator.beta=0.5", "--set", "rounds=30")
    result = zoma.Experiment(file, estimator={"beta": 0.5}, rounds=30).simulate(quiet=True)
    np.testing.assert_array_equal(result.node_x, zoma.Result("command").node_x)


def test_changed_merges_sections_and_leaves_the_original_alone():
    first = game(estimator={"directions": "sphere", "batch": 3})
    second = first.changed(estimator={"beta": 0.5, "batch": None}, problem={"constraint_x": zoma.Box(2, 3)})
    before, after = (each.simulate(quiet=True) for each in (first, second))
    plans = [[r.summary["estimator"][k] for k in ("directions", "batch", "beta")] for r in (before, after)]
    assert plans == [["sphere", 3, 0.1], ["sphere", 20, 0.5]]
    assert before.x.max() < 2 <= after.x.min()


def test_numpy_s_own_values_are_settings_too():
    weights = {"matrix": np.full((3, 3), 1 / 3)}
    experiment = game(dtype=np.float32, rounds=np.int64(3), topology={"nodes": 3, "weights": weights})
    result = experiment.simulate(quiet=True)
    assert result.x.dtype == np.float32 and result.summary["rounds"] == 3


def test_a_class_with_no_init_is_a_factory():
    class Bowl(zoma.Problem):
        dim_x = 1

        def values(self, x, y, samples):
            return (x[:, 0] - self.context.node) ** 2

    experiment = zoma.Experiment(topology=RING, problem={"factory": Bowl}, step_x=0.2, rounds=60)
    assert experiment.simulate(quiet=True).x == pytest.approx(1)


@pytest.mark.slow
def test_a_run_is_resumed_to_more_rounds_without_its_script():
    game().run("out", quiet=True)
    longer = zoma.resume("out", rounds=40, quiet=True)
    np.testing.assert_array_equal(longer.node_x, game(rounds=40).simulate(quiet=True).node_x)
    with pytest.raises(zoma.InputError, match="strategy"):
        zoma.resume("out", rounds=60, strategy="gt")
    with pytest.raises(zoma.InputError, match="keeps its functions and data"):
        zoma.resume("out", problem={"objective": distance})


@pytest.mark.parametrize(
    ("data", "mean"),
    [
        (ROWS, ROWS.mean(0)),
        (ROWS.tolist(), ROWS.mean(0)),
        ("tensor", ROWS.mean(0)),
        ((ROWS[:, :1], ROWS[:, 1]), ROWS.mean(0)),
        ([ROWS[:1], ROWS[1:3], ROWS[3:]], (ROWS[0] + ROWS[1:3].mean(0) + ROWS[3:].mean(0)) / 3),
    ],
    ids=["array", "lists", "tensor", "features and labels", "one for each node"],
)
def test_data_may_be_given_as_arrays(data, mean):
    if isinstance(data, str):
        import torch  # not at the top, since nodes import this module for its objectives

        data = torch.tensor(ROWS, requires_grad=True)
    problem = {"objective": distance, "batched": True, "dim_x": 2, "data": data}
    experiment = zoma.Experiment(topology=RING, problem=problem, estimator=WHOLE_SHARD, step_x=0.5, rounds=60)
    np.testing.assert_allclose(experiment.simulate(quiet=True).x, mean, atol=1e-6)


def test_a_built_in_problem_takes_arrays_with_text_labels():
    points = np.random.default_rng(0).normal(size=(400, 2))
    labels = np.where(points @ [1, -2] > 0, "yes", "no")
    problem = {"kind": "robust-logistic", "data": (points[:300], labels[:300])}
    problem["test_data"] = points[300:], labels[300:]
    result = zoma.Experiment(topology=RING, problem=problem, rounds=500).simulate(quiet=True)
    truth = ((points[300:] @ result.x > 0) == (labels[300:] == "yes")).mean()
    assert result.metrics["test_accuracy"] == truth > 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step_z": 1}, "Did you mean 'step_"),
        ({"rounds": -1}, "rounds"),
        ({"estimator": {"method": "strom"}}, "storm"),
        ({"topology": {"nodes": 3, "graph": {"edges": [[0, 1]]}}}, "connected"),
        ({"seed": object()}, "seed: an experiment cannot hold this object"),
        ({"objective": loss}, "Put it in the problem"),
        ({"problem": {"factory": zoma.Problem()}}, "give its class, or a function"),
        ({"problem": loss}, "problem: should be a mapping, not function"),
        ({"problem": {"objective": 3}}, "objective"),
        ({"problem": {"data": [[1, 2], [3]]}}, "is not an array of numbers"),
        ({"problem": {"data": [ROWS, ROWS]}}, "a list of 2 arrays, and there are 3 nodes"),
        ({"problem": {"data": [ROWS, ROWS, (ROWS, ROWS[:, 0])]}}, "mixes arrays with pairs"),
    ],
)
def test_bad_settings_are_refused_at_once_without_zoma_s_inner_frames(tmp_path, settings, message):
    with pytest.raises(zoma.InputError, match=message) as caught:
        game(**settings)
    assert "zoma_node" not in "".join(traceback.format_exception(caught.value))
    assert not list(tmp_path.iterdir())


def test_a_start_that_is_refused_leaves_no_files(tmp_path):
    with pytest.raises(zoma.InputError, match="docker"):
        game().run(on="doker")
    with pytest.raises(zoma.InputError, match="is a missing value"):
        game(problem={"data": np.full((4, 2), np.nan)}).run()
    assert not list(tmp_path.iterdir())


def test_results_are_never_overwritten():
    kept = game().simulate("out", quiet=True).x
    with pytest.raises(zoma.InputError, match="Choose another `out`"):
        game(rounds=1).simulate("out")
    np.testing.assert_array_equal(zoma.Result("out").x, kept)


def test_a_failed_run_shows_the_user_s_line_and_keeps_what_it_reached():
    def fragile(x, y, sample, node):
        return {True: -x[0]}[bool(x[0] < 0.45)]

    with pytest.raises(zoma.RunError, match=r"(?s)round 5: .* in fragile\n +return \{True: -x\[0\]\}"):
        game(problem={"objective": fragile}).simulate("out", quiet=True)
    result = zoma.Result("out")
    assert result.status == "failed" and result.x[0] == pytest.approx(0.5)


def test_a_folder_without_sound_results_is_explained(tmp_path):
    with pytest.raises(zoma.InputError, match="has no results"):
        zoma.Result(tmp_path)
    (game().simulate("out", quiet=True).path / "model.npz").write_bytes(b"PK\3\4 torn")
    with pytest.raises(zoma.InputError, match=r"model\.npz: damaged"):
        zoma.Result("out")
