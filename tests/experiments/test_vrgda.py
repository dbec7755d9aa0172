"""The centralized baseline, on a quadratic whose gradient and saddle point are known."""

import numpy as np
import pytest

from experiments.vrgda import Vrgda
from tests import paper
from zoma_node.method.draws import Draws
from zoma_node.problems.base import Problem

HESSIAN, LINEAR = paper.PARTS[0]
START = np.linspace(-1, 1, 5)


class Quadratic(Problem):
    """Each sample tilts the function, and the tilts cancel over the shard."""

    dim_x, dim_y, size = 3, 2, 100

    def __init__(self):
        self.calls = 0

    def values(self, x, y, samples):
        self.calls += len(x)
        z = np.hstack([x, y])
        return ((z @ HESSIAN) * z).sum(1) / 2 + z @ LINEAR + (samples - 49.5) * z.sum(1)


def solved(method, steps):
    problem = Quadratic()
    state = method.init(START)
    for step in range(steps):
        state = method.update(problem, state, step, Draws(0, 0))
    return problem, state


@pytest.mark.parametrize("inner", [1, 5, 10])
def test_it_reaches_the_saddle_point_and_counts_its_calls(inner):
    problem, state = solved(Vrgda(inner, 0.1, 0.05), 400)
    np.testing.assert_allclose(state.z, paper.saddle(1), atol=1e-6)
    assert state.calls == problem.calls


def test_with_a_large_batch_it_is_one_exact_descent_and_then_the_ascents():
    z = START.copy()
    for _ in range(4):
        z[:3] -= 0.1 * (HESSIAN @ z + LINEAR)[:3]
        for _ in range(3):
            z[3:] += 0.05 * (HESSIAN @ z + LINEAR)[3:]
    # Its estimate lags one ascent behind, which moves x by a term of the order step_x * step_y.
    np.testing.assert_allclose(solved(Vrgda(3, 0.1, 0.05, batch=20_000), 4)[1].z, z, atol=0.03)
    assert np.abs(z - START).min() > 0.1


def test_a_correction_estimates_the_change_of_the_gradient_whatever_the_samples():
    samples = np.arange(100).repeat(1000)
    z = START + np.array([1, 0, -1, 0.5, 0])
    change = Vrgda(1, 0, 0).correction(Quadratic(), z, START, samples, Draws(0, 0).stream("directions"))
    np.testing.assert_allclose(change, HESSIAN @ (z - START), atol=0.05)
