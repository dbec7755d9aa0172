"""`keep_best`, on a bowl whose held-out bowl lies part of the way to it, so that later models overfit."""

import numpy as np
import pytest

import zoma
from tests.problems.helpers import from_source
from zoma_node.method.pieces import LARGE

CODE = """
def make(context):
    class Bowl(zoma.Problem):
        dim_x = context.options["size"]

        def values(self, x, y, samples):
            return (x[:, 0] - 1) ** 2

        def metrics(self, x, y):
            miss = (x[0] - context.options["held_out"] - 0.1 * (1 - 2 * context.node)) ** 2
            return {"miss": miss, "accuracy": -miss, "first": x[0]}

    return Bowl()
"""
ESTIMATOR = {"method": "gda", "start": "directions", "differences": "two-sided", "batch": 1}


def overfitting(folder, size=3, held_out=0.5, **settings):
    """Along signs, x[0] is 1 − 0.9ᵗ. So it is nearest to 0.5 at the record of round 6."""
    common = {"strategy": "scalars", "estimator": ESTIMATOR, "step_x": 0.05, "rounds": 20, "record_every": 2}
    common |= {"keep_best": "miss", "checkpoint_every": 10}
    return from_source(folder, CODE, 2, common | settings, options={"size": size, "held_out": held_out})


def has_result_of(result, round_):
    row = list(result.history["round"]).index(round_)
    assert result.summary["best"]["round"] == round_
    assert result.metrics["miss"] == result.history["miss"][row] == result.history["miss"].min()
    assert result.x[0] == pytest.approx(result.history["first"][row], abs=1e-12)
    return True


@pytest.mark.parametrize("size", [3, LARGE])
@pytest.mark.parametrize("keep_best", ["miss", {"Metric": "accuracy", "mode": "MAX"}])
def test_the_result_is_the_best_record(tmp_path, size, keep_best, capsys):
    result = overfitting(tmp_path, size, keep_best=keep_best).simulate()
    assert has_result_of(result, 6) and result.x[0] == pytest.approx(1 - 0.9**6)
    assert result.summary["rounds"] == 20 and not result.summary["warnings"]
    assert "round 6, which has the" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("size", "strategy"), [(3, "ed"), (LARGE, "scalars"), (LARGE, "ed")])
def test_real_nodes_keep_it_through_a_resume_with_one_more_model_on_disk(tmp_path, size, strategy):
    experiment = overfitting(tmp_path, size, held_out=1 - 0.9**8, strategy=strategy)
    assert has_result_of(experiment.changed(rounds=8).run("run", quiet=True), 8)  # the last competes too
    result = zoma.resume("run", rounds=20, quiet=True)
    simulated = experiment.simulate(quiet=True)
    assert has_result_of(result, 8) and not result.summary["warnings"]
    np.testing.assert_array_equal(result.node_x, simulated.node_x)
    assert result.summary["bytes"]["payload"] == simulated.summary["bytes"]["payload"]
    # On resuming, each of the 2 nodes sends 4 numbers for each of 2 blocks, with both signs, in float64.
    comparison_on_resuming = 2 * 4 * 2 * 2 * 8 if strategy == "scalars" else 0
    assert result.summary["repeated"]["payload"] == comparison_on_resuming
    models = [path.name for path in result.path.glob("nodes/*/snapshots/*") if not path.stem.isdecimal()]
    assert models == ["best-000000008.npy"] * (0 if size == 3 else 1 if strategy == "scalars" else 2)


def test_a_start_that_nothing_beats_is_the_result_with_a_warning(tmp_path):
    result = overfitting(tmp_path, held_out=-1).simulate(quiet=True)
    assert has_result_of(result, 0) and "beaten the start" in result.summary["warnings"][0]


def test_the_least_accuracy_is_questioned(tmp_path):
    result = overfitting(tmp_path, held_out=0.1, keep_best="accuracy").simulate(quiet=True)
    assert "mode: max" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("size", "keep_best", "message"),
    [
        (3, "mis", "no metric 'mis'.*miss"),
        (LARGE, "objective", "a metric of your own"),
        (3, True, "should name a metric"),
        (3, {"metric": "miss", "mode": "most"}, "keep_best.mode"),
    ],
)
def test_what_it_cannot_go_by_is_refused_before_the_run(tmp_path, size, keep_best, message):
    for start in ("simulate", "run"):
        with pytest.raises(zoma.InputError, match=message):
            getattr(overfitting(tmp_path, size, keep_best=keep_best), start)(quiet=True)
    assert not (tmp_path / "runs").exists()
