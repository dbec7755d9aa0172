"""Every estimator with every strategy and codec, and the codec's own properties."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import paper
from tests.fuzzing import FUZZ
from tests.method.lone_node import method_of_first_node, problem_of_first_node
from tests.running import models, simulated, summary, write_game
from zoma_node.config.experiment import load_experiment
from zoma_node.errors import RunError
from zoma_node.method.compressor import Codec
from zoma_node.method.quantizer import Quantizer
from zoma_node.net.recovery import Mark
from zoma_node.store.checkpoints import Checkpoints


def quadratic(folder, nodes=4, **settings):
    return write_game(folder, nodes, paper.QUADRATIC, paper.SIZES, **settings)


# Every pair of these three choices meets in some case.
COMBINATIONS = [
    (method, strategy, ["none", "int8", "int4"][(row + column) % 3])
    for row, method in enumerate(["storm", "page", "l2s", "gda", "grace"])
    for column, strategy in enumerate(["ed", "extra", "gt"])
]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "strategy", "compression"), COMBINATIONS)
def test_all_reach_the_saddle_point(tmp_path, method, strategy, compression):
    estimator = {"method": method, "large_batch": 4, "smoothing": 0.1}
    file = quadratic(tmp_path, estimator=estimator, strategy=strategy, compression=compression, rounds=400)
    assert np.abs(models(simulated(file)) - paper.saddle(4)).max() < 1e-8


@pytest.mark.parametrize("strategy", ["ed", "extra", "gt"])
def test_a_torus_converges_with_default_weights(tmp_path, strategy):
    file = quadratic(tmp_path, topology={"nodes": 16, "graph": "torus"}, strategy=strategy, rounds=400)
    assert np.abs(models(simulated(file)) - paper.saddle(16)).max() < 1e-8


def test_differences_that_sink_into_rounding_error_get_a_warning(tmp_path):
    code = "def loss(x, y, sample, node):\n    return 1e4 + x.sum(-1) - y.sum(-1)"
    for dtype, warnings in (("float32", 1), ("float64", 0)):
        run = simulated(write_game(tmp_path / dtype, code=code, dtype=dtype, rounds=2))
        assert sum("rounding error" in warning for warning in summary(run)["warnings"]) == warnings


def test_a_node_that_starts_at_its_own_minimum_gets_no_warning(tmp_path):
    code = "def loss(x, y, sample, node):\n    return 1 + ((x - node) ** 2).sum(-1)"
    assert summary(simulated(write_game(tmp_path, code=code, rounds=2)))["warnings"] == []


def quantizing_codec(bits, dtype):
    return Codec(Quantizer(bits, dtype), dtype, phases=1, seed=0, node=0)


@given(st.sampled_from([4, 8]), st.integers(1, 300), st.integers(-20, 20), st.sampled_from(["f4", "f8"]))
@settings(FUZZ, max_examples=100)
def test_a_decoded_value_is_within_one_level(bits, size, exponent, dtype):
    v = (np.random.default_rng(size).normal(size=size) * 10.0**exponent).astype(dtype)
    codec = quantizing_codec(bits, dtype)
    reference = np.zeros_like(v)
    payload = codec.encode(v, reference, round_=0, phase=0, span=slice(0, size))
    decoded = codec.decode(payload, reference)
    scale_bytes = 4 * math.ceil(size / 128)
    assert len(payload) == codec.bytes_for(size) == scale_bytes + math.ceil(size * bits / 8)
    assert decoded.dtype == v.dtype
    assert np.abs(decoded - v).max() <= 1.001 * np.abs(v).max() / (2 ** (bits - 1) - 1)
    np.testing.assert_array_equal(reference, decoded / 2)


def test_rounding_is_unbiased_and_zero_stays_zero():
    v = np.append(np.linspace(-1, 0.9, 128), np.zeros(3))
    codec = quantizing_codec(4, "f8")
    payloads = (codec.encode(v, 0 * v, round_, phase=0, span=slice(0, len(v))) for round_ in range(3000))
    mean = np.mean([codec.decode(payload, 0 * v) for payload in payloads], axis=0)
    np.testing.assert_allclose(mean, v, atol=0.006)
    assert not mean[128:].any()


class Wrapping(NamedTuple):
    inner: object
    count: int
    earlier: np.ndarray


def test_a_checkpoint_holds_whatever_a_wrapping_part_holds(tmp_path):
    experiment = load_experiment(quadratic(tmp_path, compression="int4", strategy="gt"))
    method = method_of_first_node(experiment, problem_of_first_node(experiment))

    def wrapped(start, count):
        state = method.init(start)
        return state._replace(estimate=Wrapping(state.estimate, count, start * 2))

    state = wrapped(np.arange(5.0), 7)
    checkpoints = Checkpoints(tmp_path)
    checkpoints.save(Mark(1, 1), method.stored(state))
    np.testing.assert_equal(method.restored(wrapped(np.zeros(5), 0), checkpoints.load(Mark(1, 1))), state)
    with pytest.raises(RunError, match=r"has the shape \(5,\), and the problem now needs \(4,\)"):
        method.restored(method.init(np.zeros(4)), checkpoints.load(Mark(1, 1)))
    with pytest.raises(AssertionError, match="two states have the field"):
        method.stored(state._replace(mixing=state.estimate.inner))
