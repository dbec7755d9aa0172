import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from launcher.report.layout import positions
from launcher.report.runs import load_runs
from launcher.results.models import PARTS
from launcher.spreadsheet import write_lines
from tests.report.making import ODD_NODES, contents_of, copied, edit, game, lines, report, simulation
from tests.running import summary, zoma
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import InputError


@pytest.fixture(scope="module")
def made(real, tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    before = contents_of(real)
    said = zoma("report", real, "--metric", "distance", "--figures", "png", "--figures", "PDF", cwd=folder)
    assert said == "1 run in 1 group: 10 figures and 6 tables\nopen report/index.html\n"
    assert contents_of(real) == before
    return folder / "report"


@pytest.mark.slow
def test_figures_come_in_both_formats(made):
    for stem in ("curves-distance", "topology", "nodes", "time", "traffic"):
        assert imread(made / f"figures/{stem}.png").std() > 0.02
        assert (made / f"figures/{stem}.pdf").read_bytes().startswith(b"%PDF")


def test_links_add_up_to_the_summary_and_their_parts_to_the_wire(real, made):
    links = lines(made / "links.csv")
    for part in (*PARTS, "wire"):
        assert sum(int(link[f"{part}_bytes"]) for link in links) == summary(real)["bytes"][part]
    over_time = lines(made / "links-over-time.csv")
    assert len(over_time) == 6 * 11
    for link in over_time:  # the round's own message may still be held back by the emulated latency
        assert int(link["round"]) - int(link["payload_bytes"]) / (4 * 8) in (0, 1)
    for link in links:
        assert sum(int(link[f"{part}_bytes"]) for part in PARTS) == int(link["wire_bytes"])


def test_the_slow_node_is_the_straggler_and_is_waited_for(made):
    assert lines(made / "nodes.csv")[2]["straggler"] == "true"
    waited = dict.fromkeys((link["from"] for link in lines(made / "links.csv")), 0.0)
    for link in lines(made / "links.csv"):
        waited[link["from"]] += float(link["receiver_waited_seconds"])
    assert max(waited, key=waited.get) == ODD_NODES[2]


def test_text_cannot_become_a_formula(made):
    assert [row["node"] for row in lines(made / "nodes.csv")] == [ODD_NODES[0], "'=1+1", ODD_NODES[2]]
    file = io.BytesIO()
    write_lines(file, [["+a", "-a", "@a", "\t=a", 'a,"b', -1.5, None]])
    assert file.getvalue() == b"'+a,'-a,'@a,'\t=a,\"a,\"\"b\",-1.5,\r\n"


def test_a_simulation_has_empty_wire_cells_and_says_why(study, tmp_path):
    assert "no wire bytes" in report(study, "--target", "distance=1.9", out=tmp_path)
    for name in ("runs", "curves", "targets"):
        rows = lines(tmp_path / f"{name}.csv")
        assert {row["wire_bytes"] for row in rows} == {""} and int(rows[-1]["payload_bytes"]) > 0


def test_estimates_and_repeated_work_are_marked(real, made, tmp_path):
    def elsewhere(content):
        for counts in (content["bytes"], *content["links"]):
            counts["estimated"] = True
        content.update(restarts=1, repeated={"rounds": 7, "oracle_calls": 1234, "payload": 448})

    edit(copied(real, tmp_path / "run") / "summary.json", elsewhere)
    page = report(tmp_path / "run", out=tmp_path / "report")
    plain = (made / "index.html").read_text()
    for mark in ("≈", "an estimate", "7 rounds, 1,234 oracle calls and 448 B of payload were repeated"):
        assert mark in page and mark not in plain
    for name in ("runs", "curves", "links"):
        assert {row["wire_estimated"] for row in lines(tmp_path / f"report/{name}.csv")} == {"true"}


def test_accuracy_stands_beside_its_baseline(tmp_path):
    (tmp_path / "data.csv").write_text("".join(f"{int(k % 4 == 0)},{k % 7},{k % 3}\n" for k in range(40)))
    problem = "{kind: robust-logistic, data: data.csv, test_data: data.csv, label_column: 0}"
    (tmp_path / "e.yaml").write_text(f"topology: {{nodes: 1}}\nproblem: {problem}\nrounds: 3")
    run = simulation(tmp_path / "e.yaml", tmp_path / "run")
    (tmp_path / "data.csv").unlink()
    page = report(run, "--target", "test_accuracy=0.7", out=tmp_path / "report", metric="test_accuracy")
    assert (
        "majority 0.75" in page and "commonest class meets this too" in page and "1 node and 0 links" in page
    )


def test_a_thousand_nodes_make_a_small_page(real, tmp_path):
    def grown(content):
        node = content["nodes"][ODD_NODES[0]]
        link = content["links"][0]
        content["nodes"] = {str(k): node | {"waited_for": {str((k + 1) % 1000): 1}} for k in range(1000)}
        content["nodes"]["777"]["seconds"] = node["seconds"] | {"computing": 1000}
        content["links"] = [link | {"from": str(k), "to": str((k + 1) % 1000)} for k in range(1000)]

    run = copied(real, tmp_path / "run")
    load_experiment(game(tmp_path, nodes=1000)).save(run / "experiment.yaml")
    edit(run / "summary.json", grown)
    page = report(run, out=tmp_path / "report")
    assert "median node: 777 (" in page and "40 of 1,000 nodes" in page and len(page) < 1_000_000
    assert len(lines(tmp_path / "report/nodes.csv")) == 1000


@pytest.mark.slow
def test_of_many_groups_the_best_are_drawn_and_all_are_listed(tmp_path):
    file = game(tmp_path, nodes=1, rounds=2)
    for k in range(1, 15):
        simulation(file, tmp_path / f"runs/{k}", f"step_x={k / 100}")
    page = report(tmp_path / "runs", out=tmp_path / "report")
    legend = page.partition('class="legend"')[2].partition('class="panels"')[0]
    assert [k for k in range(1, 15) if f">step_x={k / 100}<" not in legend] == [1, 2]
    assert ">step_x=0.01<" in page and "Of the 14 groups" in page


@pytest.mark.parametrize("graph", ["ring", "star", "line", "complete", "torus", "hypercube"])
def test_no_two_nodes_are_drawn_on_one_spot(tmp_path, graph):
    places = positions(load_experiment(game(tmp_path, topology={"nodes": 16, "graph": graph})).topology)
    apart = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(16)
    assert apart.min() > 0.1 and np.abs(places).max() == pytest.approx(1)


def test_a_new_report_replaces_the_old_and_spares_other_files(made, study, tmp_path):
    out = copied(made, tmp_path / "report")
    (out / "figures/mine.png").write_text("mine")
    report(study / "ed/0", out=out)
    left = {str(path.relative_to(out)) for path in contents_of(out) if path.name[0] != "."}
    assert left == {"index.html", "runs.csv", "curves.csv", "targets.csv", "figures/mine.png"}


def test_a_file_that_no_report_wrote_is_not_overwritten(study, tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(InputError, match=r"runs\.csv would be overwritten"):
        report(study, out=tmp_path)
    assert contents_of(tmp_path) == {tmp_path / "runs.csv": b"mine"}
    with pytest.raises(InputError, match="cannot write"):
        report(study, out=tmp_path / "runs.csv")


def test_bad_paths_are_named(real):
    for path, fault in [(real / "nothing", "does not exist"), (real / "summary.json", "is a file")]:
        with pytest.raises(InputError, match=fault):
            load_runs([path])


def test_without_matplotlib_the_command_says_what_to_install():
    code = "import sys; sys.modules['matplotlib'] = None; from launcher.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "report", "."], capture_output=True, text=True)
    assert done.returncode == 2 and 'pip install ".[report]"' in done.stderr
