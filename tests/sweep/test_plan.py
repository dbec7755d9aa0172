"""Which runs a sweep file and its flags stand for."""

import pytest

from tests.running import write_game
from tests.sweep.making import cells, sweep_file
from zoma_node.errors import InputError


def settings(found, *names):
    return [tuple(getattr(cell.experiment.settings, name) for name in names) for cell in found]


def test_every_point_of_the_grid_runs_before_the_next_seed(tmp_path):
    found = cells(sweep_file(tmp_path, "grid: {strategy: [ed, gt], step_x: [0.1, 1e-3]}\nseeds: 2"))
    assert settings(found, "seed", "strategy", "step_x") == [
        (seed, strategy, step) for seed in (0, 1) for strategy in ("ed", "gt") for step in (0.1, 0.001)
    ]
    assert found[-1].folder.as_posix() == "strategy=gt-step_x=0.001/seed-1"


def test_keys_of_one_axis_move_together(tmp_path):
    found = cells(write_game(tmp_path), grid=["step_x,step_y=0.1,0.2"])
    assert settings(found, "step_x", "step_y") == [(0.1, 0.1), (0.2, 0.2)]


@pytest.mark.parametrize(
    ("written", "seeds"),
    [("3", [0, 1, 2]), ("[3]", [3]), ("3,7", [3, 7]), ("10-12", [10, 11, 12]), ("[5, 1-2, 5]", [5, 1, 2])],
)
def test_seeds_are_a_count_a_list_or_a_range(tmp_path, written, seeds):
    assert settings(cells(sweep_file(tmp_path, f"seeds: {written}")), "seed") == [(seed,) for seed in seeds]


def test_without_seeds_the_experiments_own_is_used(tmp_path):
    assert settings(cells(write_game(tmp_path, seed=42)), "seed") == [(42,)]


def test_variants_cross_with_the_grid_and_leave_each_other_alone(tmp_path):
    text = """
variants:
  L2S: &l2s {estimator.method: l2s, estimator.p: 0.2}
  L2S sphere: {<<: *l2s, estimator.directions: sphere}
  plain:
grid: {strategy: [ed, gt]}"""
    found = cells(sweep_file(tmp_path, text))
    estimators = [cell.experiment.settings.estimator for cell in found[::2]]
    assert [(e.method, e.p, e.directions) for e in estimators] == [
        ("l2s", 0.2, "coordinate"),
        ("l2s", 0.2, "sphere"),
        ("storm", None, "coordinate"),
    ]
    assert [cell.label for cell in found[2:4]] == ["L2S sphere, strategy=ed", "L2S sphere, strategy=gt"]


def test_set_then_variant_then_grid_then_flags(tmp_path):
    text = """
set: {step_x: 1, step_y: 1, rounds: 1, restarts: 1}
variants: {one: {step_y: 2, rounds: 2, restarts: 2}}
grid: {rounds: [3], restarts: [3, 30]}"""
    found = cells(sweep_file(tmp_path, text), overrides=["restarts=4"])
    assert settings(found, "step_x", "step_y", "rounds", "restarts") == [(1, 2, 3, 4)]


def test_flags_replace_the_files_axis_and_seeds(tmp_path):
    file = sweep_file(tmp_path, "grid: {strategy: [ed, gt]}\nseeds: 5")
    found = cells(file, grid=["strategy=extra"], seeds="7-8")
    assert settings(found, "strategy", "seed") == [("extra", 7), ("extra", 8)]


def test_a_path_is_relative_to_the_file_that_names_it(tmp_path):
    write_game(tmp_path / "base")
    (tmp_path / "pair.yaml").write_text("{nodes: 2, graph: line}")
    file = tmp_path / "study.yaml"
    file.write_text("experiment: base/experiment.yaml\nvariants: {own: , pair: {topology: pair.yaml}}")
    assert [len(cell.experiment.topology) for cell in cells(file)] == [3, 2]


def test_awkward_names_get_separate_folders_inside_the_sweep(tmp_path):
    names = ["../up", "up", "UP", "nodes", "results.csv", "é" * 200, "/"]
    found = cells(sweep_file(tmp_path, "variants:\n" + "".join(f'  "{name}":\n' for name in names)))
    folders = [cell.folder.parts[0] for cell in found]
    assert [cell.label for cell in found] == names and all(len(cell.folder.parts) == 2 for cell in found)
    assert len({folder.casefold() for folder in folders} - {"..", "nodes", "results.csv"}) == len(names)
    assert max(len(folder.encode()) for folder in folders) < 255


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_like_a_clean_one(tmp_path, encoding):
    file = sweep_file(tmp_path, "")
    text = "Experiment: experiment.yaml\r\nGRID:\r\n  Step_X: [1E-3, .5]\r\nSeeds: 1\r\nOn: Local\r\n"
    file.write_bytes(text.encode(encoding))
    assert settings(cells(file), "step_x") == [(0.001,), (0.5,)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gird: {}", r"study.yaml.*2.*Did you mean 'grid'"),
        ("grid:\n  stpe_x: [1]", r"study.yaml.*3.*Did you mean 'step_x'"),
        ("grid: {strategy: [ed, gtt]}", r"(?s)study.yaml.*runs of: strategy=gtt"),
        ("variants: {odd: {rounds: -1}}", r"(?s)study.yaml.*rounds.*runs of: odd"),
        ("grid: {step_x: 0.1}", "should be a list"),
        ("grid: {step_x: []}", "should be a list"),
        ("grid: {step_x: [0.1, 0.10]}", "lists 0.1 twice"),
        ("grid: {step_x: [1], 'step_x,step_y': [2]}", "in the grid twice"),
        ("grid: {seed: [1, 2]}", "seeds are repeats"),
        ("variants: {' ': }", "has no name"),
        ("seeds: 0", "should be a count"),
        ("seeds: 9-3", "should be a count"),
        ("seeds: 20260101", "is a count, not a seed"),
        ("seeds: 6000\ngrid: {strategy: [ed, gt]}", "12,000 runs, above the limit"),
        ("on: lokal", "local"),
        ("format: 2", "format"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        cells(sweep_file(tmp_path, text))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"grid": ["strategy"]}, "KEY=VALUE,VALUE"),
        ({"grid": ["step_x=1,2"], "overrides": ["step_x=3"]}, "both --grid and --set"),
        ({"seeds": "2", "overrides": ["seed=3"]}, "both choose the seeds"),
        ({"seeds": "many"}, "--seeds should be a count"),
    ],
)
def test_bad_flags_are_refused(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        cells(write_game(tmp_path), **flags)


def test_a_grid_inside_an_experiment_is_sent_to_a_sweep_file(tmp_path):
    with pytest.raises(InputError, match="belongs in a sweep file"):
        cells(write_game(tmp_path, grid={"strategy": ["ed"]}))
