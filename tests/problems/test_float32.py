"""Rounding errors must not build up over a long run."""

import numpy as np
import pytest

from tests.problems.helpers import experiment

# Node k holds ½(x − aₖ)² + xy − ½y² + ξx, with ξ uniform on ±1. The saddle is x = y = mean(a) / 2.
TARGETS = [4.1, -0.7, 2.6]


def loss(x, y, sample, node):
    x, y = x[:, 0], y[:, 0]
    noise = (sample % 201 / 100 - 1).astype(x.dtype)  # so that float32 runs get float32 values
    return ((x - TARGETS[node]) ** 2 - y * y) / 2 + x * (y + noise)


def distance(strategy, dtype):
    result = experiment(
        {"objective": loss, "batched": True, "dim_x": 1, "dim_y": 1},
        estimator="gda",
        strategy=strategy,
        dtype=dtype,
        step_x=0.001,
        step_y=0.001,
        rounds=50_000,
    ).simulate(quiet=True)
    assert result.node_x.dtype == dtype
    return np.hypot(result.node_x - 1, result.node_y - 1).max()


@pytest.fixture(scope="module")
def double():
    """With steps this short, the strategies end at one point."""
    return distance("ed", "float64")


@pytest.mark.parametrize("strategy", ["ed", "extra", "gt"])
def test_float32_ends_as_close_as_float64_after_50_000_rounds(strategy, double):
    single = distance(strategy, "float32")
    print(f"{strategy}: {double:.5f} from the solution in float64, {single:.5f} in float32")
    assert double < 0.03 and single < 2 * double
