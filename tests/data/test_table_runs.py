"""Whole runs on tables: public ones beside pandas and scikit-learn, and sites whose files differ."""

import numpy as np
import pandas as pd
import pytest

import zoma as api
from benchmarks.problems.tables import TABLES
from launcher.backends.bundle import Bundler
from tests.data.tables import as_pandas_encodes, patients
from tests.needs import shared_file
from tests.running import (
    GAME,
    models,
    node_status,
    run_with_a_kill,
    simulated,
    summary,
    write_experiment,
    write_game,
    zoma,
)
from zoma_node.config.experiment import load_experiment
from zoma_node.data.sharding import hold_out
from zoma_node.errors import InputError
from zoma_node.method.draws import shared_stream

RING = {"nodes": 3, "graph": "ring"}
PREPARED = {"text_columns": "one-hot", "missing": "mean"}
CLASSIFIER = {"kind": "robust-logistic", "label_column": "sick", "standardize": True, **PREPARED}


@pytest.fixture
def sites(tmp_path):
    """Site 0 never sees the ward `east`, and site 1 has no dose at all. Each has another format."""
    first, second, third = (patients(rows, seed=rows) for rows in (40, 60, 90))
    frames = [first[first.ward != "east"], second.assign(dose=np.nan), third]
    frames[0].to_csv(tmp_path / "site0", index=False)
    frames[1].to_parquet(tmp_path / "site1")
    frames[2].to_json(tmp_path / "site2", orient="records", lines=True)
    return frames


@pytest.mark.parametrize("name", TABLES)
def test_a_public_table_beside_pandas_and_scikit_learn(tmp_path, name):
    public = TABLES[name]
    folder = shared_file(f"tables/{public.file}").parent
    experiment = api.Experiment(topology=RING, problem=public.problem(folder), step_x="auto")
    result = experiment.simulate(tmp_path / "run", quiet=True)
    split = public.by_pandas(folder, seed=0)
    training = split.features.iloc[split.training]
    assert result.feature_names == list(training.columns) and not result.summary["warnings"]
    np.testing.assert_allclose(result.feature_fill, training.mean(), rtol=1e-12)
    np.testing.assert_allclose(result.feature_scale, training.std(ddof=0).replace(0, 1), rtol=1e-12)
    scaled = (split.features.to_numpy() - result.feature_mean) / result.feature_scale
    is_right = (scaled @ result.x[:-1] + result.x[-1] > 0) == split.is_positive
    assert result.metrics["test_accuracy"] == pytest.approx(is_right[split.held_out].mean())
    assert result.metrics["test_accuracy"] >= split.accuracy_of_scikit_learn() - 0.03


def test_a_public_workbook_gives_the_least_squares_fit(tmp_path):
    path = shared_file("tables/ccpp.xlsx")
    code = "def loss(x, y, rows, node):\n    return (x[:, 0] * rows[:, 1] + x[:, 1] - rows[:, 0]) ** 2"
    problem = {"data": str(path), "columns": ["EP", "AT"], "dim_x": 2, "dim_y": 0}
    settings = {"step_x": "auto", "step_y": None, "max_calls": 1_000_000}
    run = simulated(write_game(tmp_path, 4, code, problem, **settings))
    frame = pd.read_excel(path)
    np.testing.assert_allclose(api.Result(run).x, np.polyfit(frame.AT, frame.EP, 1), rtol=1e-6)


def test_real_sites_make_the_features_of_their_pooled_training_rows(sites, tmp_path):
    problem = CLASSIFIER | {"data": "site{node}", "test_fraction": 0.2}
    file = write_experiment(tmp_path, topology=RING, problem=problem, rounds=30, seed="random")
    run = tmp_path / "run"
    output = zoma("run", file, "--out", run)
    result = api.Result(run)
    seed = result.summary["seed"]
    training = [site.iloc[hold_out(len(site), 0.2, shared_stream(seed, "hold-out"))[0]] for site in sites]
    whole = pd.concat(sites).drop(columns="sick")
    assert result.feature_names == list(pd.get_dummies(whole).columns)
    means = pd.concat(training)[["age", "smoker", "dose"]].astype(float).mean()
    np.testing.assert_allclose(result.feature_fill[:3], means, rtol=1e-13)

    gaps = int(whole.isna().sum().sum())
    assert result.summary["missing"] == {"dropped_rows": 0, "filled_values": gaps}
    assert f"0 rows dropped, {gaps} values filled in" in output
    simulation = simulated(file, f"seed={seed}")
    np.testing.assert_allclose(models(run), models(simulation), rtol=0, atol=1e-14)
    assert result.metrics == pytest.approx(summary(simulation)["metrics"])
    assert summary(simulation)["missing"] == result.summary["missing"]
    assert summary(simulation)["bytes"]["payload"] == result.summary["bytes"]["payload"]

    agreed = node_status(run, 0)["run"]["survey"]
    assert agreed["categories"] == sorted(
        [name, value] for name in ("ward", "blood") for value in whole[name].dropna().unique()
    )


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"min_nodes": 2}], ids=["all stay", "min_nodes"])
def test_a_killed_node_fills_in_the_same_means(sites, tmp_path, settings):
    code = GAME.replace("(sample % 201 - 100) / 1000", "sample[:, :3].sum(-1) / 100")
    file = write_game(tmp_path, code=code, problem={"data": "site{node}", **PREPARED}, rounds=200, **settings)
    run = run_with_a_kill(file, "1", 60)
    assert summary(run)["restarts"] == 1
    np.testing.assert_array_equal(models(run), models(simulated(file)))
    np.testing.assert_allclose(api.Result(run).feature_fill, as_pandas_encodes(pd.concat(sites)).mean())


def test_a_late_site_may_bring_no_new_value(sites, tmp_path):
    sites[1].assign(ward="west").to_parquet(tmp_path / "site1")
    presence = [{"round": 0, "absent": [1]}, {"round": 5, "absent": []}]
    problem = CLASSIFIER | {"data": "site{node}"}
    file = write_experiment(tmp_path, topology=RING, problem=problem, min_nodes=2, presence=presence)
    with pytest.raises(
        InputError, match=r"site1: column 0 \('ward'\) has 'west', which the nodes that began"
    ):
        simulated(file)


def test_check_shows_features_gaps_and_untrained_values(tmp_path):
    frame = patients(80)
    frame.to_csv(tmp_path / "train.csv", index=False)
    frame.assign(ward="west").to_excel(tmp_path / "test.xlsx", index=False)
    problem = CLASSIFIER | {"data": "train.csv", "test_data": "test.xlsx", "missing": "drop"}
    output = zoma("check", write_experiment(tmp_path, topology=RING, problem=problem))
    assert "features   9: age, smoker, dose, ward_east, ward_north, 2, ward_süd, blood_A," in output
    assert f"missing    {len(frame) - len(frame.dropna())} rows dropped, 0 values filled in" in output
    assert "warning: test.xlsx: column 0 ('ward') has 'west', which the training data lacks" in output


def test_a_data_frame_keeps_its_headings_and_text(tmp_path):
    frame = patients(80)
    frame.to_csv(tmp_path / "table.csv", index=False)
    of_frame, of_file = (
        api.Experiment(topology=RING, problem=CLASSIFIER | {"data": data}, rounds=20).simulate(
            out, quiet=True
        )
        for data, out in ((frame, tmp_path / "a"), (tmp_path / "table.csv", tmp_path / "b"))
    )
    assert of_frame.feature_names == of_file.feature_names and of_frame.x.tolist() == of_file.x.tolist()


def test_the_headings_of_a_data_frame_are_no_row_though_they_are_numbers(tmp_path):
    frame = pd.DataFrame([[4, 7, 0], [np.nan, 8, 1], [6, 9, 1]])
    problem = {"kind": "robust-logistic", "data": frame, "missing": "mean"}
    result = api.Experiment(topology=RING, problem=problem, rounds=1).simulate(tmp_path / "run", quiet=True)
    assert result.feature_fill.tolist() == [5, 8]


def test_only_the_hosts_that_need_them_get_the_libraries(sites, tmp_path):
    file = write_experiment(tmp_path, topology=RING, problem=CLASSIFIER | {"data": "site{node}"})
    bundler = Bundler(load_experiment(file), tmp_path, uses_torch=False)
    assert bundler.requirements(["0", "2"]) == ()
    assert [line.partition(">")[0] for line in bundler.requirements(["1"])] == ["openpyxl", "pyarrow"]
