"""Simulated absences: those that remain reach their own solution, and the results say who they are."""

import re

import numpy as np
import pytest

import zoma
from tests import paper
from tests.running import models, simulated, summary, write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError

LEAVING = [{"round": 40, "absent": [1, 2]}, {"round": 90, "absent": 2, "cut": [[3, 4]]}]


def quadratic(folder, **settings):
    topology = {"nodes": 6, "graph": {"edges": [*paper.EDGES, [5, 3]]}}
    return write_game(folder, code=paper.QUADRATIC, problem=paper.SIZES, topology=topology, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"strategy": "ed", "optimism": 1},
        {"strategy": "extra", "compression": "int8"},
        {"strategy": "gt", "compression": "int4", "local_steps": 3},
        {"strategy": "ed", "step_x": "auto", "step_y": None},
        {"strategy": "scalars", "step_x": "auto", "step_y": None},
    ],
)
def test_those_that_remain_reach_their_own_saddle_point(tmp_path, settings):
    result = zoma.Result(simulated(quadratic(tmp_path, presence=LEAVING, rounds=800, **settings)))
    assert np.abs(np.r_[result.x, result.y] - paper.saddle_of([0, 1, 3, 4, 5])).max() < 1e-6
    assert (
        result.present.tolist()
        == [node != 2 for node in range(6)]
        == (~np.isnan(result.node_x[:, 0])).tolist()
    )
    assert result.summary["presence"][2] == {"round": 90, "absent": ["2"], "cut": [["3", "4"]], "anew": ["1"]}
    warnings = result.summary["warnings"]
    assert result.verdict == "converged" and len(warnings) == 1
    assert "node 2 was absent at the end, so the result is that of the other 5 nodes of 6" in warnings[0]


def test_a_stage_is_a_run_of_its_own_from_the_models_before_it(tmp_path):
    w = paper.lazy_metropolis(paper.EDGES, 6)
    steps = paper.signed_steps(0.05, 0.05)
    topology = {"nodes": 6, "graph": {"edges": paper.EDGES}, "weights": {"matrix": w.tolist()}}
    presence = [{"round": 0, "absent": [5]}, {"round": 7}]
    settings = {"estimator": "gda", "topology": topology, "presence": presence, "rounds": 12}
    run = simulated(write_game(tmp_path, code=paper.QUADRATIC, problem=paper.SIZES, **settings))
    without = w[:5, :5] + np.diag(w[:5, 5])
    z = paper.unified("ed", without, np.zeros((5, 5)), steps, 7)
    np.testing.assert_allclose(
        models(run), paper.unified("ed", w, z[[0, 1, 2, 3, 4, 4]], steps, 5), atol=1e-10
    )
    assert summary(run)["oracle_calls"] == (7 * 5 + 5 * 6) * 10
    assert summary(run)["bytes"]["payload"] == (7 * 12 + 1 + 5 * 14) * 5 * 8 and not summary(run)["warnings"]


@pytest.mark.parametrize("limit", [2400, 2460, 3000])
def test_max_calls_counts_all_stages(tmp_path, limit):
    file = quadratic(tmp_path, presence=LEAVING, estimator="gda", rounds=None, max_calls=limit)
    found = summary(simulated(file))
    assert found["ended_by"] == "max_calls" and limit - 2 * 6 * 12 <= found["oracle_calls"] <= limit


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("min_nodes=3", "min_nodes: is 3, but must be over half of the 6 nodes, so that two parts"),
        ("min_nodes=7", "at most the 6 nodes. Use 4 to 6."),
        ("presence=[{round: 5, absent: [9]}]", "has no node named '9'"),
        ("presence=[{round: 5, absent: [1, 3]}]", "parts node 2 from node 0"),
        ("presence=[{round: 5}, {round: 4}]", "round 4 does not follow round 5"),
        ("presence=[{round: 5, cut: [[0, 2]]}]", "0 and 2 are no neighbours"),
        ("presence=[{round: 0, absent: [0, 1, 2]}]", "leaves 3 nodes, and at least 4 must remain"),
        ("presence=[{round: 5, anew: [0, 1, 2, 3, 4, 5]}]", "no node has a model to give"),
    ],
)
def test_what_cannot_be_is_refused(tmp_path, change, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_experiment(quadratic(tmp_path, min_nodes=4), [change])
