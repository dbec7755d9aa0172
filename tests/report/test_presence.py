"""Runs in which nodes were absent or links were cut."""

import json

from matplotlib.figure import Figure

from launcher.report.curves import draw_curves
from launcher.report.groups import grouped
from launcher.report.runs import load_runs
from tests.report.making import ODD_NODES, copied, edit, game, lines, report, simulation

A, B, C = ODD_NODES
SCHEDULE = [{"round": 5, "absent": [A]}, {"round": 10, "cut": [[B, C]]}, {"round": 99, "absent": [B]}]


def test_a_simulated_schedule_is_in_the_page_the_curves_and_the_tables(tmp_path):
    run = simulation(game(tmp_path, ODD_NODES, presence=SCHEDULE, record_every=1), tmp_path / "runs/some")
    simulation(game(tmp_path, ODD_NODES, record_every=1), tmp_path / "runs/all")
    out = tmp_path / "report"
    page = report(tmp_path / "runs", out=out)
    assert "right:50.00%;width:25.00%" in page and "5 of 20" in page and f"{B} ↔ {C}" in page
    assert "covers only the nodes that were present" in page and "presence=4 stages" in page
    assert A not in page and "&lt;i id=node&gt;" in page
    stages = [
        (
            row["from_round"],
            row["to_round"],
            row["present"],
            json.loads(row["absent"]),
            json.loads(row["cut"]),
        )
        for row in lines(out / "presence.csv")
    ]
    assert stages == [("0", "5", "3", [], []), ("5", "10", "2", [A], []), ("10", "20", "3", [], [[B, C]])]
    absent = {int(row["round"]) for row in lines(out / "curves.csv") if row["absent"] == "1"}
    assert absent == {6, 7, 8, 9, 10}
    axes = Figure().subplots()
    draw_curves(axes, grouped(load_runs([run])), "distance", "round")
    assert list(axes.lines[-1].get_xdata()) == [5, 10]
    assert "Presence" not in report(tmp_path / "runs/all", out=out) and not (out / "presence.csv").exists()


def test_thousands_of_stages_and_a_node_without_costs_give_a_small_page(real, tmp_path):
    def churn(summary):
        others = [str(k) for k in range(1000)]
        stages = [
            {"round": at, "absent": [A, *others[at % 2 : 30 : 2], others[at % 1000]]} for at in range(5000)
        ]
        summary.update(presence=stages, rounds=5000)
        del summary["nodes"][A]

    plain = report(real, out=tmp_path / "plain")
    edit(copied(real, tmp_path / "run") / "summary.json", churn)
    page = report(tmp_path / "run", out=tmp_path / "report")
    assert "The 20 of 1,001 nodes" in page and "of 5,000 stages" in page and len(page) < len(plain) + 250_000
    assert len(lines(tmp_path / "report/presence.csv")) == 5000
