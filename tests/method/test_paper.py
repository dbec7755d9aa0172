"""The paper, claim by claim."""

import hashlib
import math

import numpy as np
import pytest
from scipy import stats

from tests import paper
from zoma_node.method.arrays import Arrays
from zoma_node.method.blocks import Blocks
from zoma_node.method.draws import Draws, coin
from zoma_node.method.grace import Grace
from zoma_node.method.oracle import Oracle
from zoma_node.method.presets import Parameters, preset
from zoma_node.method.stepper import BuiltInStepper
from zoma_node.method.strategies import STRATEGIES

MU = (1e-3, 2e-3)
Z = np.array([0.3, -0.2, 0.5, 0.1, -0.4])


class Waves(Oracle):
    """Q = sin(wᵀz) with a w for each sample. It remembers every call."""

    dim_x, dim_y = 3, 2

    def __init__(self, size=12):
        self.size = size
        self.calls = []
        self.w = np.random.default_rng(1).normal(size=(12, 5))

    def q(self, z, sample):
        return math.sin(self.w[sample % 12] @ z)

    def values(self, x, y, samples):
        points = list(zip(np.hstack([x, y]), samples.tolist(), strict=True))
        self.calls += points
        return [self.q(*point) for point in points]

    def coordinate(self, z, samples):
        """The estimate's definition, one probe at a time."""
        steps = np.diag(np.repeat(MU, [3, 2]))
        return np.mean(
            [[(self.q(z + e, s) - self.q(z - e, s)) / (2 * e.sum()) for e in steps] for s in samples], 0
        )


def grace(oracle, directions="coordinate", p=0.0, beta=0.3, b=4, large=7, first=3):
    return Grace(oracle, Parameters(directions, p, beta, b, large, first), MU, Draws(5, 2))


def sampled(oracle, calls_each):
    """The samples, with their repeats, behind the calls made so far."""
    values, counts = np.unique([sample for _, sample in oracle.calls], return_counts=True)
    assert not (counts % calls_each).any()
    return np.repeat(values, counts // calls_each)


@pytest.mark.parametrize("directions", ["coordinate", "sphere"])
@pytest.mark.parametrize("size", [12, None])
def test_round_0_is_a_coordinate_estimate_over_b0_samples(directions, size):
    oracle = Waves(size)
    estimator = grace(oracle, directions)
    state = estimator.update(estimator.init(Z), Z, 0, False)
    assert state.calls == len(oracle.calls) == 3 * 2 * 5
    np.testing.assert_allclose(state.g, oracle.coordinate(Z, sampled(oracle, 10)), atol=1e-11)


@pytest.mark.parametrize(("large", "distinct"), [(7, 7), (12, 12), (50, 12)])
def test_a_refresh_draws_without_replacement(large, distinct):
    oracle = Waves()
    estimator = grace(oracle, "sphere", large=large)
    state = estimator.update(estimator.init(Z + 1), Z, 4, True)
    samples = sampled(oracle, 10)
    assert len(set(samples)) == len(samples) == distinct
    np.testing.assert_allclose(state.g, oracle.coordinate(Z, samples), atol=1e-11)


@pytest.mark.parametrize("budget", [1, 300, 1 << 20])
def test_the_correction_uses_the_same_samples_at_both_points(budget):
    oracle = Waves()
    estimator = grace(oracle)
    oracle.memory_budget = budget
    before = estimator.init(Z + 0.1)._replace(g=np.arange(5.0))
    state = estimator.update(before, Z, 1, False)
    samples = sampled(oracle, 20)
    assert len(samples) == 4 and state.calls == len(oracle.calls)
    expected = 0.7 * (before.g - oracle.coordinate(Z + 0.1, samples)) + oracle.coordinate(Z, samples)
    np.testing.assert_allclose(state.g, expected, atol=1e-11)


@pytest.mark.parametrize("directions", ["sphere", "sign"])
def test_random_estimates_follow_their_formula_with_the_same_directions_at_both_points(directions):
    oracle = Waves(None)
    estimator = grace(oracle, directions)
    before = estimator.init(Z + 1)._replace(g=np.arange(5.0))
    state = estimator.update(before, Z, 1, False)
    assert state.calls == len(oracle.calls) == 2 * 4 * 3  # both blocks share Q(z)
    expected = 0.7 * before.g
    for point, sample in oracle.calls:
        offset = point - Z
        if 0 < np.abs(offset).max() < 0.1:
            size, mu = (3, MU[0]) if offset[:3].any() else (2, MU[1])
            assert np.count_nonzero(offset) == size and np.linalg.norm(offset) == pytest.approx(mu)
            change = [oracle.q(z + offset, sample) - oracle.q(z, sample) for z in (Z, Z + 1)]
            expected += size * (change[0] - 0.7 * change[1]) / mu * offset / mu / 4
    np.testing.assert_allclose(state.g, expected, atol=1e-9)


@pytest.mark.parametrize(("directions", "calls"), [("coordinate", 40), ("sphere", 12)])
def test_with_beta_1_the_previous_point_is_not_evaluated(directions, calls):
    oracle = Waves()
    estimator = grace(oracle, directions, beta=1.0)
    assert estimator.update(estimator.init(Z + 1), Z, 1, False).calls == len(oracle.calls) == calls


@pytest.mark.parametrize("directions", ["sphere", "sign"])
def test_random_estimates_are_unbiased_however_they_are_chunked(directions):
    def estimate(budget):
        oracle = Waves()
        estimator = grace(oracle, directions, beta=1.0, b=20_000)
        oracle.memory_budget = budget
        return estimator.update(estimator.init(Z), Z, 1, False).g

    w = Waves().w
    np.testing.assert_allclose(estimate(1 << 20), np.cos(w @ Z) @ w / 12, atol=0.04)
    np.testing.assert_allclose(estimate(1 << 20), estimate(4000), atol=1e-12)


def test_directions_are_uniform_on_the_sphere():
    normals = Draws(0, 0).stream("directions").normals(30_000, 3)
    heights = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    # Archimedes: any projection of a uniform point on the 2-sphere is uniform.
    for axis in ([1, 0, 0], [0, 0, 1], np.ones(3) / 3**0.5):
        assert stats.kstest(heights @ axis, stats.uniform(-1, 2).cdf).pvalue > 0.01


def test_the_coin_is_the_documented_hash_and_has_its_probability():
    def documented(round_):
        digest = hashlib.blake2b(b"zoma/42/coin/%d" % round_, digest_size=32).digest()
        return int.from_bytes(digest[:8], "little") < 0.3 * 2**64

    coins = [coin(42, round_, 0.3) for round_ in range(20_000)]
    assert coins == [documented(round_) for round_ in range(20_000)]
    assert stats.binomtest(sum(coins), len(coins), 0.3).pvalue > 0.01
    assert all(coin(1, round_, 1.0) and not coin(1, round_, 0.0) for round_ in range(100))


def test_streams_differ_in_every_part_of_their_key():
    keys = [
        (s, n, p, r) for s in range(3) for n in range(3) for p in ("samples", "directions") for r in range(3)
    ]
    draws = {Draws(seed, node).stream(purpose, at).indices(2**60, 1)[0] for seed, node, purpose, at in keys}
    assert len(draws) == len(keys)


def test_presets_are_those_of_the_corollaries():
    n, k, d = 1600, 16, 25
    assert preset("page", "coordinate", n, k, d) == Parameters("coordinate", 1 / 160, 0, 10, n, 10)
    assert preset("page", "sphere", n, k, d) == Parameters("sphere", 1 / 800, 0, 50, n, 50)
    assert preset("l2s", "coordinate", n, k, d) == Parameters("coordinate", 1 / n, 0, 1, n, 10)
    assert preset("l2s", "sphere", n, k, d).p == 1 / (n * d)
    storm, gda = (preset(method, "coordinate", None, k, d) for method in ("storm", "gda"))
    assert (storm.p, storm.beta, gda.p, gda.beta) == (0, 0.1, 0, 1)


@pytest.mark.parametrize("name", ["ed", "extra", "gt"])
@pytest.mark.parametrize("seed", range(3))
def test_the_flow_form_equals_the_printed_and_the_unified_recursion(name, seed):
    rng = np.random.default_rng(seed)
    w = paper.lazy_metropolis(paper.EDGES, 6)
    start = np.tile(rng.normal(size=5), (6, 1))
    step_x, step_y = rng.uniform(0.01, 0.05, 2)
    blocks = Blocks(3, 2, Arrays())
    stepper = BuiltInStepper(blocks, lambda z: z, (step_x, step_y), local_steps=1, strategy=STRATEGIES[name])
    state = stepper.init(start)
    for round_ in range(40):
        state = stepper.update(state, paper.gradients(state.z), round_, lambda v, phase: w @ v - v)
    steps = paper.signed_steps(step_x, step_y)
    np.testing.assert_allclose(state.z, paper.unified(name, w, start, steps, 40), atol=1e-12)
    np.testing.assert_allclose(state.z, paper.as_printed(name, w, start, steps, 40), atol=1e-12)


@pytest.mark.parametrize("size", [1, 868, 1 << 32])
def test_samples_that_are_drawn_ahead_are_those_of_their_rounds_streams(size):
    draws = Draws(7, 3)
    rounds = range(5, 300)
    one_by_one = [draws.stream("samples", at).indices(size, 1) for at in rounds]
    np.testing.assert_array_equal(draws.first_indices("samples", rounds, size), one_by_one)
