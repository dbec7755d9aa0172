"""A figure that nodes know is declared in one place, and reaches the results from there."""

import json

import pytest
from pydantic import TypeAdapter

import zoma
from launcher.results.models import Row, Summary
from tests import running
from tests.running import GAME, simulated, summary, write_game
from zoma_node.runtime import figures
from zoma_node.store.models import Record

# The launcher and the nodes all load the problem's file, so it can declare a figure for each of them.
DECLARING_GAME = f"""{GAME}
from pydantic import TypeAdapter
from zoma_node.runtime import figures

if "calls" not in figures.figure_names():
    read = lambda method, state: [state.calls]
    figures.FIGURES += (figures.Figure("calls", TypeAdapter(int), 0, read, sum, is_cumulative=True),)
"""


def rows(run):
    return json.loads((run / "history.json").read_text())["rows"]


def test_new_figures_reach_the_summary_of_a_simulation(tmp_path, monkeypatch):
    def declared(name, combine, **more):
        def a_one_for_each_node(method, state):
            return [1] * len(method.steering.nodes.estimators)

        return figures.Figure(name, TypeAdapter(int), 0, a_one_for_each_node, combine, **more)

    new = [
        declared("present", sum),
        declared("over_stages", sum, is_cumulative=True),
        declared("history_only", max, in_summary=False),
        declared("at_default", lambda values: 0),
    ]
    monkeypatch.setattr(figures, "FIGURES", (*figures.FIGURES, *new))
    presence = [{"round": 0, "absent": []}, {"round": 10, "absent": ["3"]}]
    run = simulated(write_game(tmp_path, nodes=4, rounds=20, min_nodes=3, presence=presence))

    for content in (summary(run), zoma.Result(run).summary):
        assert (content["present"], content["over_stages"]) == (3, 4 + 3)
        assert not {"history_only", "at_default", "figures"} & content.keys()
    first = rows(run)[0]
    assert (first["present"], first["over_stages"], first["history_only"]) == (4, 4, 1)


def test_a_new_figure_reaches_the_summary_from_real_nodes(tmp_path):
    run = tmp_path / "run"
    running.zoma("run", write_game(tmp_path, nodes=2, code=DECLARING_GAME, rounds=5), "--out", run)
    assert summary(run)["calls"] == summary(run)["oracle_calls"] > 0
    assert [row["calls"] for row in rows(run)[1:]] == [row["oracle_calls"] for row in rows(run)[1:]]


def test_no_figure_has_the_name_of_another_key():
    names = figures.figure_names()
    assert len(set(names)) == len(names)
    assert not set(names) & {*Record.model_fields, *Row.model_fields, *Summary.model_fields}


def test_a_stored_figure_of_the_wrong_type_is_damage(tmp_path):
    run = simulated(write_game(tmp_path, rounds=5))
    (run / "summary.json").write_text(json.dumps(summary(run) | {"skipped": "many"}))
    with pytest.raises(zoma.ZomaError, match="damaged"):
        zoma.Result(run)
