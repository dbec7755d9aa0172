"""Objectives that fail now and then, and noise that does not come from the sample."""

import re
import sys

import numpy as np
import pytest

from tests.running import models, simulated, summary, write_game
from zoma_node.errors import RunError

PLAIN = {"dim_y": 0, "batched": False}
SKIP = {"on_failure": "skip"}
FAULTS = {
    "nan": ("np.nan if sample % 5 == 0 else value", PLAIN),
    "raise": ("value + 0 * (1 // (sample % 5))", PLAIN),
    "batched": ("np.where(sample % 5, value, np.inf)", {"dim_y": 0}),
}


def failing(folder, returned, problem, **settings):
    code = "import numpy as np\ndef loss(x, y, sample, node):\n    value = ((x - 1) ** 2).sum(-1)\n"
    return write_game(folder, 2, f"{code}    return {returned}", problem, **settings)


@pytest.mark.parametrize("step", [0.2, "auto"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_names_its_sample_and_the_key_that_leaves_it_out(tmp_path, fault, step):
    returned, problem = FAULTS[fault]
    with pytest.raises(RunError, match=r"`problem.on_failure: skip`") as caught:
        simulated(failing(tmp_path, returned, problem, step_x=step, estimator={"batch": 3}))
    assert int(re.search(r"on sample (\d+)", str(caught.value))[1]) % 5 == 0
    run = simulated(failing(tmp_path, returned, problem | SKIP, step_x=step))
    assert np.abs(models(run) - 1).max() < 1e-6
    # A fifth of 200, or of nearly 400 where `auto` checks its result on a second sample.
    assert 20 < summary(run)["skipped"] < (110 if step == "auto" else 60)


def test_a_sample_is_left_out_at_all_its_points(tmp_path):
    """The samples that fail would pull x far away, and they fail at only one of their probes."""
    returned = "value if sample % 10 else np.nan if x[0] > x[1] + 5e-4 else value + 1e3 * x.sum()"
    run = simulated(failing(tmp_path, returned, PLAIN | SKIP, step_x=0.2, estimator={"batch": 4}))
    assert np.abs(models(run) - 1).max() < 1e-6


@pytest.mark.parametrize("step", [0.2, "auto"])
def test_frequent_failures_stop_the_run(tmp_path, step):
    with pytest.raises(RunError, match=r"fails too often.*returned NaN"):
        simulated(failing(tmp_path, "value if sample % 3 == 0 else np.nan", PLAIN | SKIP, step_x=step))


def test_a_program_that_crashes_is_started_again(tmp_path):
    program = "import sys\nfor line in sys.stdin:\n    x, seed = map(float, line.split())\n"
    (tmp_path / "flaky.py").write_text(program + "    print((x - 1) ** 2 + 0 / (seed % 10), flush=True)")
    problem = {"kind": "command", "command": [sys.executable, "-IS", "flaky.py"], "dim_x": 1} | SKIP
    problem |= dict.fromkeys(["objective", "batched", "dim_y"])
    run = simulated(write_game(tmp_path, 2, problem=problem, step_x=0.3, rounds=30))
    assert np.abs(models(run) - 1).max() < 1e-4 and summary(run)["skipped"] > 0


@pytest.mark.parametrize("dim_x", [1, 2, 6])
@pytest.mark.parametrize(("source", "warned"), [("", True), ("sample", False)])
def test_noise_that_does_not_come_from_the_sample_is_named(tmp_path, dim_x, source, warned):
    returned = f"value + np.random.default_rng({source}).normal(0, 0.1)"
    problem = PLAIN | {"dim_x": dim_x}
    told = summary(
        simulated(failing(tmp_path, returned, problem, topology={"nodes": 8, "graph": "ring"}, rounds=2))
    )
    assert any("does not come from `sample`" in warning for warning in told["warnings"]) == warned
    assert told["oracle_calls"] == 8 * 3 * 2 * dim_x


def test_a_short_run_that_such_noise_throws_far_off_is_not_called_a_success(tmp_path):
    for seed in range(5):
        returned = f"value + np.random.default_rng([{seed}, *x.tobytes()]).normal(0, 0.1)"
        told = summary(simulated(failing(tmp_path, returned, PLAIN, step_x=0.2, rounds=20)))
        assert told["metrics"]["objective"] > 20 and told["verdict"] in ("stalled", "diverging")
