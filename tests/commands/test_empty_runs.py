"""A run that has done nothing is no success."""

import re

import pytest

from launcher.progress import PlainDisplay
from launcher.results.directory import RunDirectory
from launcher.running.simulation import simulate
from tests.running import simulated, summary, write_game, zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError, RunError

BROKEN = """
def loss(x, y, sample, node):
    if node in {nodes}:
        raise ValueError("the licence server is down")
    return 0 * x.sum()
"""
SKIPPING = {"batched": False, "dim_y": 0, "on_failure": "skip"}
ENDINGS = {
    "tolerance": {"tolerance": 1e-6},
    "rounds": {"rounds": 3},
    "max_calls": {"rounds": None, "max_calls": 100},
    "target": {"rounds": 5, "target": "grad_estimate <= 0.1"},
    "auto": {"rounds": 3, "step_x": "auto"},
    "scalars": {"strategy": "scalars", "estimator": {"batch": 1}, "rounds": 5, "tolerance": 1e-6},
}


@pytest.mark.parametrize("broken", [(0, 1, 2), (1,)], ids=["all", "one"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_simulation_without_a_value_fails(tmp_path, ending, broken):
    file = write_game(tmp_path, code=BROKEN.format(nodes=broken), problem=SKIPPING, **ENDINGS[ending])
    with pytest.raises(RunError, match="licence server is down"):
        simulated(file)
    (result,) = [summary(path.parent) for path in tmp_path.glob("*/summary.json")]
    assert result["status"] == "failed" and not result.get("verdict")


@pytest.mark.parametrize("ending", ["tolerance", "target"])
def test_and_so_does_a_real_run(tmp_path, ending):
    file = write_game(tmp_path, code=BROKEN.format(nodes=(0, 1, 2)), problem=SKIPPING, **ENDINGS[ending])
    printed = zoma("run", file, "--out", tmp_path / "run", status=1)
    assert "licence server is down" in printed and "converged" not in printed
    assert summary(tmp_path / "run")["status"] == "failed"


@pytest.mark.parametrize("limit", ["rounds=99", "max_calls=4000"])
def test_local_steps_that_leave_no_exchange_are_refused(tmp_path, limit):
    file = write_game(tmp_path, local_steps=100, rounds=1000)
    refusal = f"would never exchange their models. Lower local_steps, or raise {limit.partition('=')[0]}"
    for command in ("check", "run"):
        assert refusal in zoma(command, file, f"--set={limit}", cwd=tmp_path, status=2)
    assert not (tmp_path / "runs").exists()
    with pytest.raises(InputError, match=refusal):
        simulated(file, limit)
    assert summary(simulated(file, limit, "topology.nodes=1"))["status"] == "completed"


@pytest.mark.parametrize("limits", [["step_x=auto", "max_calls=3000"], ["max_seconds=0.05"]])
def test_a_run_that_happens_to_end_before_its_first_exchange_says_so(tmp_path, limits):
    result = summary(simulated(write_game(tmp_path, local_steps=10**5, rounds=10**6), *limits))
    assert result["verdict"] == "stalled" and "before its first exchange" in result["warnings"][-1]


def test_nodes_at_optima_of_their_own_do_not_meet_the_tolerance(tmp_path):
    code = "def loss(x, y, sample, node): return ((x - node) ** 2).sum(-1)"
    file = write_game(
        tmp_path, 3, code, {"dim_y": 0}, local_steps=150, rounds=600, step_x=0.2, tolerance=1e-6
    )
    assert summary(simulated(file))["rounds"] >= 150


@pytest.mark.parametrize(
    ("settings", "most_totals"),
    [
        (["max_calls=40000"], 5),
        (["max_calls=40000", "estimator={p: 0.2, large_batch: 3}"], 5),
        # `auto` measures ever more seldom, so its rounds get cheaper and the expected total drifts.
        (["max_calls=40000", "step_x=auto", "step_y=auto"], 8),
    ],
)
def test_progress_shows_a_steady_total(tmp_path, settings, most_totals):
    totals = []

    class Watching(PlainDisplay):
        def say(self, text):
            totals.extend(map(int, re.findall(r"^round \d+/(\d+)", text)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("launcher.progress._PLAIN_SECONDS", 0)
        experiment = load_experiment(write_game(tmp_path, rounds=None), settings)
        reached = simulate(experiment, RunDirectory(tmp_path / "run"), Watching()).rounds
    assert len(totals) > 10 and len(set(totals)) <= most_totals
    assert all(abs(total - reached) < 0.15 * reached for total in totals[3:])
