"""A user's objective gets its rows unrounded, whatever the run's precision."""

import pytest

from tests.running import models, simulated, write_game

EXACT = """
def loss(x, y, sample, node):
    return ((x - (sample[..., :1] - 1_700_000_000)) ** 2).sum(-1)
"""
PRODUCT = """
def loss(x, y, sample, node):
    return (x @ sample[1:] - 3) ** 2
"""


def final_x(folder, code, backend, batched):
    (folder / "rows.csv").write_text("time,a\n" + "1700000003,1\n" * 2)
    problem = {"data": "rows.csv", "dim_x": 1, "dim_y": 0, "batched": batched}
    return models(simulated(write_game(folder, 2, code, problem, dtype="float32", backend=backend)))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("backend", ["numpy", "torch"])
def test_timestamps_survive_float32(tmp_path, backend, batched):
    assert final_x(tmp_path, EXACT, backend, batched) == pytest.approx(3, abs=0.01)


def test_a_torch_objective_that_needs_float32_rows_gets_them_with_a_warning(tmp_path, caplog):
    assert final_x(tmp_path, PRODUCT, "torch", False) == pytest.approx(3, abs=0.01)
    assert "rows are rounded" in caplog.text
