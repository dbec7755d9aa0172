from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng

from zoma_node.data.sharding import Split, hold_out, shard, shard_each_class
from zoma_node.errors import InputError


def lists(shards):
    return [rows.tolist() for rows in shards]


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    labels=st.lists(st.sampled_from("abc"), min_size=1, max_size=40).map(np.array),
    split=st.sampled_from(get_args(Split)),
    alpha=st.sampled_from([5e-324, 1e-4, 0.5, 1e308]),
    data=st.data(),
)
def test_every_row_goes_to_one_node_and_no_node_goes_without(labels, split, alpha, data):
    nodes = data.draw(st.integers(1, len(labels)))
    shards = lists(shard(labels, nodes, split, default_rng(0), alpha))
    sizes = [len(rows) for rows in shards]
    assert sorted(row for rows in shards for row in rows) == list(range(len(labels)))
    assert len(shards) == nodes and min(sizes) >= 1
    assert split == "dirichlet" or max(sizes) - min(sizes) <= 1
    assert shards == lists(shard(labels, nodes, split, default_rng(0), alpha))


def test_contiguous_keeps_the_order_of_the_file():
    assert lists(shard(np.zeros(7), 3, "contiguous", default_rng(0))) == [[0, 1, 2], [3, 4], [5, 6]]


def test_iid_mixes_a_sorted_file_and_label_sorts_a_mixed_one():
    labels = np.repeat([0, 1], 5000)
    assert all(abs(labels[rows].mean() - 0.5) < 0.05 for rows in shard(labels, 4, "iid", default_rng(0)))
    labels = np.tile([1, 0], 5000)
    assert [labels[rows].mean() for rows in shard(labels, 4, "label", default_rng(0))] == [0, 0, 1, 1]


def test_the_shuffle_follows_the_raw_bits_alone():
    bits = np.random.PCG64(7).random_raw(20).tolist()
    order = sorted(range(20), key=bits.__getitem__)
    assert lists(shard(np.zeros(20), 2, "iid", default_rng(7))) == [sorted(order[:10]), sorted(order[10:])]


@pytest.mark.parametrize("alpha", [0.001, 0.1, 1, 10])
def test_dirichlet_shares_have_the_distributions_variance(alpha):
    nodes = 5
    classes = 500
    size = 200
    labels = np.repeat(np.arange(classes), size)
    shards = shard(labels, nodes, "dirichlet", default_rng(0), alpha)
    shares = np.array([np.bincount(labels[rows], minlength=classes) for rows in shards]) / size
    assert shares.var() == pytest.approx((nodes - 1) / (nodes**2 * (nodes * alpha + 1)), rel=0.1)


def test_each_class_is_spread_evenly():
    labels = default_rng(0).integers(0, 10, 1003)
    shards = shard_each_class(labels, 7, default_rng(1))
    counts = np.array([np.bincount(labels[rows]) for rows in shards])
    assert np.ptp(counts, axis=0).max() == np.ptp(counts.sum(axis=1)) == 1
    assert sorted(np.concatenate(shards)) == list(range(1003))


def test_too_few_rows():
    with pytest.raises(InputError, match=r"mine\.csv: 3 training rows are too few for 4 nodes"):
        shard(np.zeros(3), 4, "iid", default_rng(0), where="mine.csv")
    with pytest.raises(InputError, match="images: 2 training rows of class 5 are too few for 3 nodes"):
        shard_each_class(np.array([1, 1, 1, 5, 5]), 3, default_rng(0), where="images")


@pytest.mark.parametrize(
    ("count", "fraction", "tested"),
    [(100, 0.2, 20), (100, 0, 0), (10, 0.001, 1), (10, 0.999, 9), (1, 0.5, 0)],
)
def test_hold_out(count, fraction, tested):
    train, test = lists(hold_out(count, fraction, default_rng(0)))
    assert len(test) == tested
    assert (train, test) == (sorted(train), sorted(test))
    assert sorted(train + test) == list(range(count))
