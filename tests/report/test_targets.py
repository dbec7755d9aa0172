import random

import pytest

from launcher.report.runs import load_runs
from launcher.report.targets import Target, default_targets, parse_target
from tests.report.making import ODD_METRIC, with_history
from zoma_node.errors import InputError


@pytest.fixture(scope="module")
def runs(study):
    return load_runs([study])


@pytest.mark.parametrize(
    ("text", "target"),
    [
        ("distance=1e-3", Target("distance", 0.001, rising=False)),
        ("distance=50", Target("distance", 50, rising=True)),
        (" distance <= 50 ", Target("distance", 50, rising=False)),
        ("distance>85.3%", Target("distance", 0.853, rising=True)),
        (f"{ODD_METRIC}>=-1", Target(ODD_METRIC, -1, rising=True)),
    ],
)
def test_ways_to_write_a_target(runs, text, target):
    assert parse_target(text, runs) == target


@pytest.mark.parametrize("text", ["", "distance", "distance=", "=1", "distance=near", "distance=nan"])
def test_a_malformed_target_is_refused_with_an_example(runs, text):
    with pytest.raises(InputError, match="Write it like grad_norm=1e-3"):
        parse_target(text, runs)


def test_a_misspelt_metric_gets_a_suggestion(runs):
    with pytest.raises(InputError, match="Did you mean 'distance'"):
        parse_target("distnce=1", runs)


def test_the_cost_is_that_of_the_first_record_at_the_level(study, tmp_path):
    rows = [(0, 0, 4), (5, 1, None), (10, 2, 2), (15, 3, 3), (20, 4, 1)]
    (run,) = load_runs([with_history(study / "ed/0", tmp_path / "run", rows)])
    assert Target("distance", 2, rising=False).reached(run).oracle_calls == 100
    assert Target("distance", 0.9, rising=False).reached(run) is None


@pytest.mark.parametrize("seed", range(8))
def test_the_chosen_target_is_met_by_all_that_progress_and_never_at_the_start(study, tmp_path, seed):
    draw = random.Random(seed)
    start = draw.uniform(-1000, 1000)
    step = draw.choice([-1, 1]) * 10 ** draw.uniform(-6, 3)
    for name, gain in {"a": 1, "b": draw.uniform(0.6, 1), "stuck": 0.01}.items():
        with_history(study / "ed/0", tmp_path / name, [(r, r, start + gain * step * r) for r in range(11)])
    a, b, stuck = runs = load_runs([tmp_path])
    (target,) = default_targets(runs)
    assert 0 < target.reached(a).round <= target.reached(b).round
    assert target.reached(b).round >= 9 and target.reached(stuck) is None
