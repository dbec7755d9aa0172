import json

import numpy as np
import pytest
from matplotlib.figure import Figure

from launcher.report.curves import costs_to_draw, draw_curves, panel
from launcher.report.groups import grouped
from launcher.report.runs import load_runs
from launcher.report.series import band
from launcher.report.style import rendered, styled
from launcher.results.directory import RunDirectory
from tests.report.making import ODD_METRIC, copied, with_history
from zoma_node.errors import InputError


def drawn(paths, metric, against):
    axes = Figure().subplots()
    draw_curves(axes, grouped(load_runs(paths)), metric, against)
    return axes


def stored(run, pick):
    return [pick(row) for row in json.loads((run / "history.json").read_text())["rows"]]


def test_the_line_is_the_mean_over_seeds_and_the_band_their_range(study):
    axes = drawn([study], "distance", "oracle_calls")
    for strategy, line, shade in zip(["ed", "gt"], axes.lines, axes.collections, strict=True):
        runs = sorted((study / strategy).iterdir())
        values = np.array([stored(run, lambda row: row["metrics"]["distance"]) for run in runs])
        assert line.get_label() == f"strategy={strategy}"
        assert list(line.get_xdata()) == stored(runs[0], lambda row: row["oracle_calls"])
        assert line.get_ydata() == pytest.approx(values.mean(axis=0))
        assert set(shade.get_paths()[0].vertices[:, 1]) == {*values.min(axis=0), *values.max(axis=0)}


def test_seeds_are_compared_at_equal_cost_and_never_extrapolated(study, tmp_path):
    with_history(study / "ed/0", tmp_path / "quick", [(0, 0, 100), (1, 1, 1)])
    with_history(study / "ed/1", tmp_path / "slow", [(0, 0, 100), (1, 2, 1)])
    runs = load_runs([tmp_path])
    assert np.array(band(runs, "distance", "seconds")).T.tolist() == [[0, 100, 100, 100], [1, 25.75, 1, 50.5]]
    assert band(runs, "distance", "seconds", geometric=True).high == pytest.approx([100, 10])


def test_a_diverged_run_stays_out_of_the_mean_and_does_not_set_the_scale(study, tmp_path):
    with_history(study / "ed/0", tmp_path / "good", [(0, 0, 1), (1, 1, 0.1), (3, 2, 0.01)])
    with_history(study / "ed/1", tmp_path / "bad", [(0, 0, 1), (1, 1, 1e308), (2, 2, None)], "failed")
    axes = drawn([tmp_path], "distance", "round")
    mean, failed = axes.lines
    assert list(mean.get_ydata()) == [1, 0.1, 0.01]
    assert (failed.get_marker(), failed.get_markevery()) == ("x", [1])
    assert axes.get_yscale() == "log" and axes.get_ylim()[1] <= 10
    assert rendered(axes.figure, "png")


def test_only_real_runs_are_drawn_against_wire_bytes(real, study):
    (line,) = drawn([real, study], "distance", "wire").lines
    assert list(line.get_xdata()) == stored(real, lambda row: row["wire"])
    assert not drawn([study], "distance", "wire").lines
    assert "wire" not in costs_to_draw(grouped(load_runs([study])), "distance")
    assert drawn([study], "distance", "payload").get_xlabel() == "payload bytes (not wire)"


def test_a_group_keeps_its_colour_where_others_are_left_out(real, study):
    (line,) = drawn([study, real], "distance", "seconds").lines
    curves = drawn([study, real], "distance", "round").lines
    by_rounds = {curve.get_label(): curve.get_color() for curve in curves}
    assert len(set(by_rounds.values())) == 3 and by_rounds[line.get_label()] == line.get_color()


def test_names_are_not_read_as_mathematics_or_hidden(study, tmp_path):
    RunDirectory(copied(study / "ed/0", tmp_path / "run")).note_launch(label="_costs $5 or \\$6 $^^$\x07")
    with styled():
        axes = drawn([tmp_path], ODD_METRIC, "round")
        axes.legend()
        svg = rendered(axes.figure, "svg").decode()
    assert "_costs $5 or \\$6 $^^$</text>" in svg
    assert "=$\\frac{&lt;i id=metric&gt;$</text>" in svg


def test_an_unknown_cost_is_refused(study):
    with pytest.raises(InputError, match="Did you mean 'round'"):
        drawn([study], "distance", "rounds")


@pytest.mark.parametrize(("first", "last"), [(0.4, 0.02), (4e-5, 2e-6), (1, 1e-12)])
def test_the_labels_of_a_logarithmic_axis_fit_in_the_panel(study, tmp_path, first, last):
    run = with_history(study / "ed/0", tmp_path / "run", [(0, 0, first), (1, 1, last)])
    with styled():
        figure = panel(grouped(load_runs([run])), "distance", "round")
        figure.draw_without_rendering()
        labels = [label for label in figure.axes[0].get_yticklabels(which="both") if label.get_text()]
        assert len(labels) >= 3 and min(label.get_window_extent().x0 for label in labels) >= 0


@pytest.mark.parametrize("tail", [[0, 2e-16, 0, 1e-16], [0, 0], [-1e-16, 0, 1e-16], [5e-324, 0]])
def test_a_logarithmic_curve_reaches_zero_unbroken(study, tmp_path, tail):
    values = [1, 1e-4, 1e-8, *tail]
    run = with_history(study / "ed/0", tmp_path / "run", [(k, k, value) for k, value in enumerate(values)])
    axes = drawn([run], "distance", "round")
    heights = (axes.transData - axes.transAxes).transform(axes.lines[0].get_xydata())[:, 1]
    assert ((heights > 0) & (heights < 1)).all()
    assert heights[0] - heights[1] == pytest.approx(heights[1] - heights[2])
    assert heights[values.index(0)] < heights[2] - 0.1 and 0 in axes.get_yticks()
