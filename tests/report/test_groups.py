import pytest

from launcher.report.groups import grouped
from launcher.report.runs import load_runs
from launcher.results.directory import RunDirectory
from tests.report.making import copied, game, simulation
from zoma_node.errors import InputError


def labelled(*paths):
    return {group.label: [run.summary.seed for run in group.runs] for group in grouped(load_runs(paths))}


def test_runs_that_differ_only_in_seed_are_one_group(study):
    assert labelled(study) == {"strategy=ed": [0, 1, 2], "strategy=gt": [0, 1, 2]}


def test_a_run_named_twice_counts_once(study):
    assert [run.name for run in load_runs([study / "ed", study / "gt/../ed/1"])] == ["0", "1", "2"]


def test_runs_are_sought_two_levels_down_and_a_users_experiment_file_is_none(study):
    with pytest.raises(InputError, match="no run here"):
        load_runs([study.parent])


@pytest.mark.parametrize(
    ("overrides", "labels"),
    [
        (["topology.nodes=10", "topology.nodes=9"], ["nodes=9", "nodes=10"]),
        (["estimator.beta=0.5", "estimator.beta=0.25"], ["beta=0.25", "beta=0.5"]),
        (["topology.graph=ring", "topology.graph=complete"], ["graph=4 edges", "graph=6 edges"]),
        (["topology.graph=line", "topology.graph=star"], ["graph=3 edges", "graph=3 edges #2"]),
        (["estimator.batch=2", "seed=1"], ["batch=2", "batch=default"]),
    ],
)
def test_labels_name_what_differs(tmp_path, overrides, labels):
    file = game(tmp_path, nodes=4, rounds=1)
    runs = [simulation(file, tmp_path / str(at), override) for at, override in enumerate(overrides)]
    assert list(labelled(*runs)) == labels


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    runs = [simulation(game(tmp_path / name, rounds=1), tmp_path / name / "run") for name in "ab"]
    assert list(labelled(*runs)) == [f"metrics={n}/game.py:metrics, objective={n}/game.py:loss" for n in "ab"]


def test_a_given_label_is_used_but_never_merges_unequal_runs(study, tmp_path):
    for source, label in [("ed/0", "ours"), ("ed/1", "ours"), ("ed/2", "theirs"), ("gt/0", "theirs")]:
        RunDirectory(copied(study / source, tmp_path / source)).note_launch(label=label)
    assert labelled(tmp_path) == {"ours": [0, 1], "theirs, strategy=ed": [2], "theirs, strategy=gt": [0]}


def test_a_simulation_is_not_averaged_with_real_nodes(real, tmp_path):
    assert list(labelled(real, simulation(real / "experiment.yaml", tmp_path / "same"))) == [
        "on=local",
        "on=simulation",
    ]
