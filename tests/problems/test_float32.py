"""Rounding errors must not build up over a long run."""

import numpy as np
import pytest

from tests.problems.helpers import simulate

pytestmark = pytest.mark.slow

# Node k holds ½(x − aₖ)² + xy − ½y² + ξx, with ξ uniform on ±1. The saddle is x = y = mean(a) / 2 = 1.
TARGETS = [4.1, -0.7, 2.6]
SADDLE = 1.0


def loss(x, y, sample, node):
    x, y = x[:, 0], y[:, 0]
    noise = (sample % 201 / 100 - 1).astype(x.dtype)  # so that float32 runs get float32 values
    return ((x - TARGETS[node]) ** 2 - y * y) / 2 + x * (y + noise)


def final_models(strategy, rounds, dtype):
    """Each node's (x, y). The samples do not depend on the precision."""
    result = simulate(
        {"objective": loss, "batched": True, "dim_x": 1, "dim_y": 1},
        estimator="gda",
        strategy=strategy,
        dtype=dtype,
        step_x=0.001,
        step_y=0.001,
        rounds=rounds,
    )
    assert result.node_x.dtype == dtype
    return np.hstack([result.node_x, result.node_y])


def greatest_distance(models, others):
    return np.linalg.norm(models - others, axis=1).max()


@pytest.mark.parametrize(("strategy", "rounds"), [("ed", 20_000), ("extra", 6000), ("gt", 6000)])
def test_float32_ends_as_close_as_float64(strategy, rounds):
    single = final_models(strategy, rounds, "float32")
    double = final_models(strategy, rounds, "float64")
    assert greatest_distance(double, SADDLE) < 0.03
    assert greatest_distance(single, SADDLE) < 2 * greatest_distance(double, SADDLE)
    # Rounding sets the two about 1e-5 apart. ED's recursion as the paper prints it would drift by 1e-2.
    assert greatest_distance(single, double) < 1e-4
