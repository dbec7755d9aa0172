"""`zoma sweep` as a user runs it."""

import json
import signal
import statistics

import numpy as np
import pytest

from tests.hosts.processes import wait_until
from tests.running import GAME, finished, models, simulated, started, summary, write_game, zoma
from tests.sweep.making import results, sweep_file

pytestmark = pytest.mark.slow

STUDY = "variants: {'=plain': , slow: {step_x: 0.01}}\ngrid: {strategy: [ed, gt]}\nseeds: 2"


def stamps(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("*/*/summary.json")}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, zoma("sweep", sweep_file(folder, STUDY, nodes=5), "--jobs", 2, cwd=folder)


def test_each_row_is_the_simulation_of_its_settings(study):
    out = study[0] / "runs/study"
    rows = results(out)
    assert len({(row["variant"], row["strategy"], row["seed"]) for row in rows}) == len(rows) == 8
    for row in rows:
        step = 0.01 if row["variant"] == "slow" else 0.05
        overrides = [f"step_x={step}", f"strategy={row['strategy']}", f"seed={row['seed']}"]
        alone = simulated(study[0] / "experiment.yaml", *overrides)
        np.testing.assert_array_equal(models(out / row["folder"]), models(alone))
        assert float(row["consensus_error"]) == summary(alone)["metrics"]["consensus_error"]
        # 5 nodes send 4 numbers to 2 neighbours in each of 10 rounds, and twice with GT.
        assert int(row["payload_bytes"]) == 5 * 2 * 32 * 10 * (2 if row["strategy"] == "gt" else 1)


def test_the_printed_table_has_the_mean_and_deviation_over_seeds(study):
    label = "slow, strategy=gt"
    values = [float(r["consensus_error"]) for r in results(study[0] / "runs/study") if r["label"] == label]
    [line] = [line for line in study[1].splitlines() if line.startswith(label)]
    assert "2/2" in line and f"{statistics.mean(values):.4g} ± {statistics.stdev(values):.2g}" in line


def test_a_name_is_no_formula_in_the_csv(study):
    assert results(study[0] / "runs/study")[0]["variant"] == "'=plain"


def test_results_are_not_overwritten(study):
    out = study[0] / "runs/study"
    before = stamps(out)
    assert "--resume" in zoma("sweep", study[0] / "study.yaml", "--out", out, status=2)
    assert "step_y" in zoma("sweep", "study.yaml", "--resume", "--set", "step_y=1", status=2, cwd=study[0])
    assert stamps(out) == before


def test_a_dry_run_lists_the_runs_and_writes_nothing(tmp_path):
    listed = zoma("sweep", sweep_file(tmp_path, STUDY), "--dry-run", cwd=tmp_path).splitlines()
    assert len(listed) == 8 and listed[-1].endswith("runs/study/slow-strategy=gt/seed-1")
    assert not (tmp_path / "runs").exists()


def test_resuming_adds_seeds_and_warns_of_changed_code(tmp_path):
    out = tmp_path / "out"
    command = ["sweep", write_game(tmp_path, rounds=5), "--out", out, "--resume"]
    zoma(*command, "--seeds", 2)
    before = stamps(out)
    assert "2 are done already" in zoma(*command, "--seeds", 3)
    assert before.items() < stamps(out).items() and len(results(out)) == 3
    (tmp_path / "game.py").write_text(GAME.replace("/ 1000", "/ 10"))
    assert "code has changed" in zoma(*command, "--seeds", 3)


def test_after_ctrl_c_the_rest_is_done_as_if_undisturbed(tmp_path):
    file = write_game(tmp_path, rounds=20)
    out = tmp_path / "out"
    with started("sweep", file, "--seeds", 2, "--out", out, env={"GAME_PAUSE": "1"}) as process:
        wait_until(lambda: list(out.glob("*/seed-0/experiment.yaml")), "the first run", 60)
        process.send_signal(signal.SIGINT)
        assert "--resume" in finished(process, 130)
    assert [row["status"] for row in results(out)] == ["interrupted", "waiting"]
    zoma("sweep", file, "--seeds", 2, "--out", out, "--resume")
    for seed, row in enumerate(results(out)):
        np.testing.assert_array_equal(models(out / row["folder"]), models(simulated(file, f"seed={seed}")))


def test_runs_that_diverge_or_crash_leave_the_others_alone(tmp_path):
    code = GAME.replace("    a, b =", "    if node == 3:\n        os.kill(os.getpid(), 9)\n    a, b =")
    text = "variants: {wild: {step_x: 1000}, crash: {topology.nodes: 4}, fine: }"
    output = zoma(
        "sweep", sweep_file(tmp_path, text, code=code, rounds=50), "--out", tmp_path / "out", status=1
    )
    wild, crash, fine = results(tmp_path / "out")
    assert "2 of 3 runs failed" in output and "step_x" in wild["error"] and "signal 9" in crash["error"]
    assert [row["status"] for row in (wild, crash, fine)] == ["failed", "failed", "completed"]


def test_a_networked_sweep_meters_the_wire_and_goes_on_to_more_rounds(tmp_path):
    file = sweep_file(tmp_path, "on: local\ngrid: {compression: [none, int4]}")
    out = tmp_path / "out"
    zoma("sweep", file, "--out", out)
    zoma("sweep", file, "--out", out, "--resume", "--set", "rounds=16")
    for row in results(out):
        alone = simulated(tmp_path / "experiment.yaml", "rounds=16", f"compression={row['compression']}")
        np.testing.assert_array_equal(models(out / row["folder"]), models(alone))
        assert int(row["wire_bytes"]) > int(row["payload_bytes"]) == summary(alone)["bytes"]["payload"]
        assert json.loads((out / row["folder"] / "nodes/0/status.json").read_text())["starts"] == 2
