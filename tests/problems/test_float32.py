"""Rounding errors must not build up over a long run."""

import numpy as np
import pytest

from tests.problems.helpers import experiment
from zoma_node.method.draws import Draws
from zoma_node.method.oracle import SEEDS

pytestmark = pytest.mark.slow

# Node k holds ½(x − aₖ)² + xy − ½y² + ξx, with ξ uniform on ±1. The saddle is x = y = mean(a) / 2.
TARGETS, ROUNDS = [4.1, -0.7, 2.6], 50_000


def loss(x, y, sample, node):
    x, y = x[:, 0], y[:, 0]
    noise = (sample % 201 / 100 - 1).astype(x.dtype)  # so that float32 runs get float32 values
    return ((x - TARGETS[node]) ** 2 - y * y) / 2 + x * (y + noise)


def distance(strategy):
    result = experiment(
        {"objective": loss, "batched": True, "dim_x": 1, "dim_y": 1},
        estimator="gda",
        strategy=strategy,
        dtype="float32",
        step_x=0.001,
        step_y=0.001,
        rounds=ROUNDS,
    ).simulate(quiet=True)
    assert result.node_x.dtype == "float32"
    return np.hypot(result.node_x - 1, result.node_y - 1).max()


@pytest.fixture(scope="module")
def double():
    """With steps this short, every strategy follows plain descent and ascent on the nodes' mean sample."""
    samples = np.hstack([Draws(0, node).first_indices("samples", range(ROUNDS), SEEDS) for node in range(3)])
    x = y = 0.0
    for pull in (np.mean(TARGETS) - (samples % 201 / 100 - 1).mean(1)).tolist():
        x, y = x - 0.001 * (x - pull + y), y + 0.001 * (x - y)
    return np.hypot(x - 1, y - 1)


@pytest.mark.parametrize("strategy", ["ed", "extra", "gt"])
def test_float32_ends_as_close_as_float64_after_50_000_rounds(strategy, double):
    single = distance(strategy)
    print(f"{strategy}: {double:.5f} from the solution in float64, {single:.5f} in float32")
    assert double < 0.03 and single < 2 * double
