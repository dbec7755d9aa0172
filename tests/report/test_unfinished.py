import os
import shutil
import signal

import pytest

from launcher.report.runs import load_runs
from tests.report.making import CODE, ODD_NODES, contents_of, copied, edit, game, lines, report, simulation
from tests.running import loopback_nodes, started, wait_for_round
from zoma_node.errors import InputError, ZomaError


@pytest.fixture
def unconcluded(real, tmp_path):
    """The real run without what its launcher wrote at the end, and with code of its own."""
    run = copied(real, tmp_path / "run")
    for name in ("summary.json", "history.json", "model.npz"):
        (run / name).unlink()
    shutil.copy(real.parent / "game.py", tmp_path)
    file = run / "experiment.yaml"
    file.write_text(file.read_text().replace(str(real.parent), str(tmp_path)))
    return run


@pytest.mark.slow
def test_hand_started_nodes_while_they_run_and_once_they_are_killed(tmp_path):
    run = tmp_path / "run"
    with loopback_nodes("ab") as nodes:
        file = game(tmp_path, nodes, rounds=10**6, record_every=5, security="none")
        start = ("node", file, "--out", run, "--name")
        with started(*start, "a", env={"GAME_PAUSE": "0.02"}) as a, started(*start, "b"):
            for name in "ab":
                wait_for_round(run, name, 11)
            (live,) = load_runs([run])
            os.kill(a.pid, signal.SIGKILL)
    assert live.summary.status == "running"
    assert [row.round for row in live.rows[:3]] == [0, 5, 10]

    for status in run.glob("nodes/*/status.json"):
        os.utime(status, (0, 0))  # spares the wait for a sign of life
    before = contents_of(run)
    assert "run: unfinished, with " in report(run, out=tmp_path / "report")
    assert contents_of(run) == before
    truth = load_runs([simulation(file, tmp_path / "truth", "rounds=10")])[0].rows[-1].metrics
    curve = {
        row["metric"]: row["value"] for row in lines(tmp_path / "report/curves.csv") if row["round"] == "10"
    }
    assert float(curve["distance"]) == pytest.approx(truth["distance"])


def test_without_a_summary_the_nodes_give_the_same_results(real, unconcluded):
    whole, rebuilt = load_runs([real, unconcluded])
    assert rebuilt.completed and not rebuilt.summary.warnings
    assert (rebuilt.rows, rebuilt.summary.links) == (whole.rows, whole.summary.links)


def test_without_its_code_a_run_keeps_its_costs_and_says_what_is_missing(unconcluded, tmp_path):
    (tmp_path / "game.py").unlink()
    assert "metrics could not be computed" in report(unconcluded, out=tmp_path / "report", metric=None)
    assert {row["metric"] for row in lines(tmp_path / "report/curves.csv")} == {
        "consensus_error",
        "objective",
        "grad_estimate",
    }
    assert len(lines(tmp_path / "report/links.csv")) == 6


def test_a_finished_run_needs_no_code(real, unconcluded, tmp_path):
    for name in ("summary.json", "history.json"):
        shutil.copy(real / name, unconcluded)
    (tmp_path / "game.py").unlink()
    whole, moved = load_runs([real, unconcluded])
    assert (moved.rows, moved.summary) == (whole.rows, whole.summary)


def test_metrics_from_changed_code_are_flagged(unconcluded, tmp_path):
    (tmp_path / "game.py").write_text(CODE)
    assert "code changed after the run began" in load_runs([unconcluded])[0].summary.warnings[0]


def test_one_hosts_share_of_the_nodes(unconcluded, tmp_path):
    for name in ODD_NODES[1:]:
        shutil.rmtree(unconcluded / "nodes" / name)
    page = report(unconcluded, out=tmp_path / "report", metric=None)
    assert "2 of the 3 nodes left no records here" in page and "zoma collect" in page
    assert [row["node"] for row in lines(tmp_path / "report/nodes.csv")] == ODD_NODES[:1]


def test_a_summary_from_before_a_resumption_is_not_believed(real, tmp_path):
    run = copied(real, tmp_path / "run")
    edit(run / "summary.json", lambda summary: summary.update(status="interrupted", rounds=4))
    assert load_runs([run])[0].summary.rounds == 4
    edit(run / "nodes" / ODD_NODES[0] / "status.json", lambda status: status.update(starts=2))
    assert load_runs([run])[0].summary.rounds == 10


def test_a_failed_run_and_a_killed_simulation(tmp_path):
    code = CODE.replace("    a, b =", "    assert x.max() < 0.2, '<b>too far</b>'\n    a, b =")
    with pytest.raises(ZomaError):
        simulation(game(tmp_path, code=code), tmp_path / "runs/failed")
    (tmp_path / "runs/killed").mkdir()
    shutil.copy(tmp_path / "runs/failed/experiment.yaml", tmp_path / "runs/killed")
    assert "&lt;b&gt;too far&lt;/b&gt;" in report(tmp_path / "runs", out=tmp_path / "report")
    rows = {row["run"]: row for row in lines(tmp_path / "report/runs.csv")}
    assert (rows["failed"]["status"], rows["killed"]["status"]) == ("failed", "unfinished")
    assert "no metrics to draw" in report(tmp_path / "runs/killed", out=tmp_path / "report", metric=None)


@pytest.mark.parametrize("damage", ["", '{"format": 1}', '{"format": 1, "rows": 5}', '{"format": 99}'])
@pytest.mark.parametrize("file", ["summary.json", "history.json"])
def test_a_damaged_run_is_left_out_of_a_folder_and_refused_by_name(study, tmp_path, file, damage):
    folder = copied(study / "ed", tmp_path / "runs")
    skipped = []
    (folder / "1" / file).write_text(damage)
    assert [run.name for run in load_runs([folder], skipped.append)] == ["0", "2"]
    assert len(skipped) == 1 and str(folder / "1") in skipped[0]
    with pytest.raises(InputError, match=r"damaged|Upgrade ZOMA"):
        load_runs([folder / "0", folder / "1"], skipped.append)
