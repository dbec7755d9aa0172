"""Every estimator with every strategy and codec, and the codec's own properties."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import paper
from tests.fuzzing import FUZZ
from tests.running import models, simulated, summary, write_game
from zoma_node.method.codec import Quantizer
from zoma_node.method.draws import Draws


def quadratic(folder, nodes=4, **settings):
    return write_game(folder, nodes, paper.QUADRATIC, paper.SIZES, **settings)


@pytest.mark.parametrize("compression", ["none", "int8", "int4"])
@pytest.mark.parametrize("strategy", ["ed", "extra", "gt"])
@pytest.mark.parametrize("method", ["storm", "page", "l2s", "gda", "grace"])
def test_all_reach_the_saddle_point(tmp_path, method, strategy, compression):
    estimator = {"method": method, "large_batch": 4, "smoothing": 0.1}
    file = quadratic(tmp_path, estimator=estimator, strategy=strategy, compression=compression, rounds=400)
    assert np.abs(models(simulated(file)) - paper.saddle(4)).max() < 1e-8


@pytest.mark.parametrize("strategy", ["ed", "extra", "gt"])
def test_a_torus_converges_with_default_weights(tmp_path, strategy):
    file = quadratic(tmp_path, topology={"nodes": 16, "graph": "torus"}, strategy=strategy, rounds=400)
    assert np.abs(models(simulated(file)) - paper.saddle(16)).max() < 1e-8


def test_a_thousand_nodes_are_simulated(tmp_path):
    run = simulated(write_game(tmp_path, 1000, estimator={"method": "gda"}, rounds=3))
    assert models(run).shape == (1000, 4)
    assert summary(run)["bytes"]["payload"] == 3 * 2000 * 4 * 8


def test_differences_that_sink_into_rounding_error_get_a_warning(tmp_path):
    code = "def loss(x, y, sample, node):\n    return 1e4 + x.sum(-1) - y.sum(-1)"
    for dtype, warnings in (("float32", 1), ("float64", 0)):
        run = simulated(write_game(tmp_path / dtype, code=code, dtype=dtype, rounds=2))
        assert sum("rounding error" in warning for warning in summary(run)["warnings"]) == warnings


def test_a_node_that_starts_at_its_own_minimum_gets_no_warning(tmp_path):
    code = "def loss(x, y, sample, node):\n    return 1 + ((x - node) ** 2).sum(-1)"
    assert summary(simulated(write_game(tmp_path, code=code, rounds=2)))["warnings"] == []


@given(st.sampled_from([4, 8]), st.integers(1, 300), st.integers(-20, 20), st.sampled_from(["f4", "f8"]))
@settings(FUZZ, max_examples=100)
def test_a_decoded_value_is_within_one_level(bits, size, exponent, dtype):
    v = (np.random.default_rng(size).normal(size=size) * 10.0**exponent).astype(dtype)
    codec = Quantizer(bits, size, dtype, 1, Draws(0, 0))
    payload = codec.encode(codec.init(), v, 0, 0)
    decoded, reference = codec.update(codec.init(), payload)
    assert len(payload) == codec.message_bytes and decoded.dtype == v.dtype
    assert np.abs(decoded - v).max() <= 1.001 * np.abs(v).max() / (2 ** (bits - 1) - 1)
    np.testing.assert_array_equal(reference, decoded / 2)


def test_rounding_is_unbiased_and_zero_stays_zero():
    v, codec = np.append(np.linspace(-1, 0.9, 128), np.zeros(3)), Quantizer(4, 131, "f8", 1, Draws(0, 0))
    payloads = (codec.encode(0 * v, v, at, 0) for at in range(3000))
    mean = np.mean([codec.update(0 * v, payload)[0] for payload in payloads], axis=0)
    np.testing.assert_allclose(mean, v, atol=0.006)
    assert not mean[128:].any()
