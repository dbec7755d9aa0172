"""Which stored results a sweep may keep."""

import numpy as np
import pytest

from launcher.results.directory import RunDirectory
from launcher.sweep.stored import Inputs, kept_result
from tests.running import simulated
from tests.sweep.making import cells, sweep_file
from zoma_node.errors import InputError


def cell_of(folder, **settings):
    (cell,) = cells(sweep_file(folder, "grid: {strategy: [ed]}", **settings))
    return cell


def ran(folder, **settings):
    cell = cell_of(folder, **settings)
    directory = RunDirectory(simulated(folder / "experiment.yaml"))
    directory.note_launch(inputs=Inputs().of(cell.experiment))
    return cell, directory


def kept(cell, directory):
    return kept_result(cell, directory, Inputs().of(cell.experiment), "simulate")


def test_a_result_from_another_start_is_refused(tmp_path):
    np.savez(tmp_path / "start.npz", x=[1, 2], y=[3, 4])
    cell, directory = ran(tmp_path, start_from="start.npz")
    assert kept(cell, directory).rounds == 10
    np.savez(tmp_path / "start.npz", x=[1, 2], y=[3, 5])
    with pytest.raises(InputError, match="start_from"):
        kept(cell, directory)


def test_a_result_of_another_step_is_refused_though_a_resume_may_change_it(tmp_path):
    _, directory = ran(tmp_path)
    with pytest.raises(InputError, match="step_x"):
        kept(cell_of(tmp_path, step_x=0.2), directory)


def test_a_cell_that_its_budget_ended_is_done(tmp_path):
    assert 0 < kept(*ran(tmp_path, rounds=1000, max_calls=500)).rounds < 1000
