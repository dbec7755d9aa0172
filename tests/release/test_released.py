"""Today's code reads, reports, resumes and runs what each release made, with the same results.

These tests use only the commands and the public names, so that no move of a module changes them.
"""

import csv
import json
import re
import shutil

import numpy as np
import pytest

import zoma
from tests.needs import ROOT
from tests.release.installing import COMMITS, install
from tests.release.making import EXPERIMENTS, LATER_FEATURES, LONG, SHORT, Project, lasting
from tests.running import loopback_nodes, models, summary

pytestmark = pytest.mark.slow

ROUNDING = {"rtol": 1e-8, "atol": 1e-10}
GUESSING = "test_accuracy does not beat"  # true of one of these short runs, and not said by the first release
MODEL = ("x", "y", "node_x", "node_y")
NETWORKED = [("completed", name) for name in EXPERIMENTS]
NETWORKED += [("interrupted", name) for name in ("game", "compressed")]


@pytest.fixture(scope="module", params=COMMITS)
def project(request, tmp_path_factory):
    release = install(request.param, tmp_path_factory.mktemp("release"))
    with loopback_nodes("ab") as nodes:
        yield Project(release, tmp_path_factory.mktemp("project"), nodes)


def stored_history(folder):
    rows = json.loads((folder / "history.json").read_text())["rows"]
    return [row | row["metrics"] for row in rows]


def assert_same(folder, released):
    """`folder` through today's reader, against the bare files in `released`."""
    result, expected, rows = zoma.Result(folder), summary(released), stored_history(released)
    with np.load(released / "model.npz") as model:
        for part in MODEL:
            np.testing.assert_allclose(getattr(result, part), model[part], **ROUNDING)
    for name in ("round", "oracle_calls", "payload", *expected["metrics"]):
        np.testing.assert_allclose(result.history[name], [row[name] for row in rows], **ROUNDING)
    for name, value in expected["metrics"].items():
        np.testing.assert_allclose(result.metrics[name], value, **ROUNDING)
    for key in ("status", "rounds", "oracle_calls", "seed"):
        assert result.summary[key] == expected[key]
    assert result.summary.keys() >= expected.keys()
    assert [text for text in result.summary["warnings"] if GUESSING not in text] == []
    assert all(GUESSING in text for text in expected["warnings"])


def assert_went_on(folder, released):
    """A start from round 0 would give the same model, but not the same times for the early rounds."""
    before = summary(released)
    reached = before.get("resumes_from", before["rounds"])
    early = [row["seconds"] for row in stored_history(released) if row["round"] < reached]
    assert len(early) > 1 and list(zoma.Result(folder).history["seconds"][: len(early)]) == early


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_the_release_runs_its_own_code_and_today_runs_ours(project, tmp_path):
    project.today("run", "game.yaml", "--out", tmp_path, *lasting(1))
    for folder, home in {project.completed("game"): project.release.environment, tmp_path: ROOT}.items():
        (file,) = set(re.findall(r"code in (.+)", (folder / "nodes/0/log").read_text()))
        assert file.startswith(str(home))


@pytest.mark.parametrize(("kind", "name"), [*NETWORKED, ("simulated", "table")])
def test_a_run_is_read(project, kind, name):
    released = getattr(project, kind)(name)
    assert_same(released, released)
    assert (0 < summary(released)["rounds"] < SHORT) == (kind == "interrupted")


@pytest.mark.parametrize(("kind", "name"), NETWORKED)
def test_a_run_is_resumed(project, tmp_path, kind, name):
    released = getattr(project, kind)(name)
    folder = shutil.copytree(released, tmp_path / "run")
    more = [f"--set=rounds={LONG}"] if kind == "completed" else []
    assert not re.search(f"warning: (?!{GUESSING})", project.today("run", folder, "--resume", *more))
    assert_same(folder, project.simulated(name))
    assert_went_on(folder, released)


@pytest.mark.parametrize("feature", LATER_FEATURES)
@pytest.mark.parametrize("project", COMMITS[1:], indirect=True)
def test_a_stopped_run_with_a_later_feature_is_resumed(project, tmp_path, feature):
    released = project.interrupted_with(feature)
    before = summary(released)
    assert 10 <= before["resumes_from"] < LONG and zoma.Result(released).status == "interrupted"
    folder = shutil.copytree(released, tmp_path / "run")
    project.today("run", folder, "--resume")
    assert_went_on(folder, released)
    project.released("simulate", folder / "experiment.yaml", "--out", tmp_path / "unbroken")
    if feature == "auto":  # it goes on by today's rules, and must still get further than it had
        assert summary(folder)["metrics"]["grad_estimate"] < before["metrics"]["grad_estimate"]
        assert (summary(folder)["rounds"], summary(folder)["rule"]) == (LONG, "curvature")
        return
    np.testing.assert_array_equal(models(folder), models(tmp_path / "unbroken"))
    assert summary(folder)["oracle_calls"] == summary(tmp_path / "unbroken")["oracle_calls"]
    if feature == "min_nodes":
        assert [stage["absent"] for stage in summary(folder)["presence"]] == [[], ["2"], []]


@pytest.mark.parametrize("project", COMMITS[1:], indirect=True)
def test_a_completed_run_under_auto_is_read_and_goes_on_by_today_s_rules(project, tmp_path):
    released = project.completed_starter()
    assert_same(released, released)
    folder = shutil.copytree(released, tmp_path / "run")
    project.today("run", folder, "--resume", "--set=rounds=300")
    assert_went_on(folder, released)
    assert summary(folder)["metrics"]["grad_norm"] < summary(released)["metrics"]["grad_norm"]


def test_a_resume_still_notices_other_settings_and_other_code(project, tmp_path):
    folder = shutil.copytree(project.interrupted("compressed"), tmp_path / "run")
    project.today("run", folder, "--resume", "--set=estimator.beta=0.5", status=2)
    shutil.copy(project.folder / "payoffs.py", tmp_path)
    (tmp_path / "game.py").write_text((project.folder / "game.py").read_text().replace("/ 100", "/ 50"))
    project.today("run", folder, "--resume", f"--set=problem.objective={tmp_path}/game.py:loss")
    assert summary(folder)["warnings"]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_stored_experiment_runs_again(project, tmp_path, name):
    released = project.completed(name)
    project.today("run", released / "experiment.yaml", "--out", tmp_path)
    assert_same(tmp_path, released)


def test_the_results_are_collected_from_the_nodes_folders(project, tmp_path):
    released = project.completed("compressed")
    folder = shutil.copytree(released, tmp_path / "run")
    for name in ("summary.json", "history.json", "model.npz"):
        (folder / name).unlink()
    project.today("collect", folder)
    assert_same(folder, released)


def test_runs_and_sweeps_are_reported(project, tmp_path):
    runs = [getattr(project, kind)(name) for kind, name in [*NETWORKED, ("simulated", "table")]]
    sweeps = [project.sweep(), project.cut_sweep("local")]
    project.today("report", *runs, *sweeps, "--out", tmp_path, "--figures=none", "--metric=objective")
    runs += [file.parent for sweep in sweeps for file in sweep.glob("*/*/summary.json")]
    expected = [(each["status"], each["metrics"]["objective"]) for each in map(summary, runs)]
    reported = [(row["status"], float(row["metric.objective"])) for row in table(tmp_path / "runs.csv")]
    assert sorted(reported) == [(status, pytest.approx(value)) for status, value in sorted(expected)]
    assert table(tmp_path / "links.csv") and (tmp_path / "index.html").exists()


def test_hand_started_nodes_are_collected_and_resumed_with_the_released_keys(project, tmp_path):
    hosts, before, after = (tmp_path / name for name in ("hosts", "before", "after"))
    shutil.copytree(project.by_hand(), hosts)
    project.today("collect", hosts / "a", hosts / "b", "--out", before)
    assert_same(before, project.completed("per-node"))
    project.start_by_hand(hosts, "--resume", *lasting(LONG))
    project.today("collect", hosts / "a", hosts / "b", "--out", after)
    assert_same(after, project.simulated("per-node"))
    assert_went_on(after, before)


@pytest.mark.parametrize("cut_on", [None, "simulate", "local"])
def test_a_sweep_is_resumed(project, tmp_path, cut_on):
    released = project.cut_sweep(cut_on) if cut_on else project.sweep()
    before = table(released / "results.csv")
    assert not cut_on or [row["status"] for row in before] == ["completed", "interrupted", "waiting"]
    folder = shutil.copytree(released, tmp_path / "sweep")
    options = ["--resume", "--out", folder, "--on", cut_on or "simulate"]
    assert "warning" not in project.today("sweep", "sweep.yaml", *options)
    for old, new in zip(before, table(folder / "results.csv"), strict=True):
        assert new.keys() >= old.keys() and new["status"] == "completed"
        assert_same(folder / new["folder"], project.sweep() / old["folder"])
        if old["status"] == "completed" or (old["status"], cut_on) == ("interrupted", "local"):
            assert_went_on(folder / new["folder"], released / old["folder"])


def test_a_program_gives_the_same_results(project, tmp_path):
    project.python("program.py", tmp_path)
    with np.load(project.program() / "seen.npz") as expected, np.load(tmp_path / "seen.npz") as seen:
        for name in expected:
            np.testing.assert_allclose(seen[name], expected[name], err_msg=name, **ROUNDING)


@pytest.mark.parametrize("name", ["function", "portfolio"])
def test_a_programs_run_is_resumed_without_the_program(project, tmp_path, name):
    folder = shutil.copytree(project.program() / name, tmp_path / name)
    assert_same(zoma.resume(folder, rounds=20).path, project.program() / f"{name}-20")
    assert_went_on(folder, project.program() / name)


@pytest.mark.parametrize("name", ["module-20", "arrays"])
def test_a_programs_simulation_runs_again_without_the_program(project, tmp_path, name):
    released = project.program() / name
    assert_same(zoma.Experiment(released / "experiment.yaml").simulate(tmp_path).path, released)


def test_every_key_is_still_accepted(project):
    arguments = ["sweep", "every-key.yaml", "--dry-run"]
    folders = re.findall(r"\S+/seed-0$", project.released(*arguments), re.MULTILINE)
    listed = project.today(*arguments)
    assert folders and all(folder in listed for folder in folders)


def test_every_flag_is_still_accepted(project):
    def answers(lines, release=None):
        return project.python("commands.py", *lines, release=release).split("\f")[:-1]

    commands = re.findall(r"^  (\w+)", project.released("--help").partition("Commands:")[2], re.MULTILINE)
    asked = [f"{command} --help" for command in ["", *commands]]
    described = answers(asked, project.release)
    # An unknown flag is refused before the help is shown, but its value is not looked at.
    lines = [" ".join([line, *flags(text)]) for line, text in zip(asked, described, strict=True)]
    assert any(line.startswith("run") and "--resume" in line for line in lines)
    for before, now in zip(described, answers(lines), strict=True):
        assert choices(now) >= choices(before)


def flags(help_):
    options = re.findall(r"^  ((?:-[\w-]+(?:, )?)+)( \S)?", help_, re.MULTILINE)
    return [
        flag + "=1" * bool(takes_a_value) for names, takes_a_value in options for flag in names.split(", ")
    ]


def choices(help_):
    options = re.findall(r"(--[\w-]+) \[(\S+)\]", help_)
    return {(flag, choice) for flag, listed in options for choice in listed.split("|")}
