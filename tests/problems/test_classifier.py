"""The fair classifier, against the paper's network written out in plain layers."""

import numpy as np
import pytest
import torch
from torch import nn

import zoma
from tests.data.samples import idx
from tests.needs import ROOT, need
from zoma_node.data.images import FILE_NAMES, read_images
from zoma_node.data.info import DataInfo
from zoma_node.data.known import SYSTEM_FOLDER, fetch
from zoma_node.method.draws import Draws
from zoma_node.problems.catalog import builder_for
from zoma_node.problems.classifier import FairClassifier
from zoma_node.problems.placement import place

RHO = 0.3
PAPER = ROOT / "experiments" / "fair-classifier.yaml"


def paper_network(x):
    first, second = ([nn.Conv2d(*sizes, 3), nn.Tanh(), nn.MaxPool2d(2)] for sizes in ((1, 5), (5, 10)))
    network = nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(250, 100), nn.Tanh(), nn.Linear(100, 10))
    nn.utils.vector_to_parameters(x, network.parameters())
    return network


@pytest.fixture(scope="module")
def small():
    labels = np.repeat(np.arange(10), [21] + [1] * 9)
    images = np.random.default_rng(0).normal(size=(30, 28, 28))
    problem = FairClassifier(images, labels, RHO, seed=0)
    place(problem, "float64")

    def value(z, row):
        x, y = z[:-10], z[-10:]
        logits = paper_network(x)(torch.tensor(images[row])[None, None])
        return (
            y[labels[row]] * nn.functional.cross_entropy(logits[0], torch.tensor(labels[row]))
            - RHO / 2 * y @ y
        )

    return problem, labels, value, torch.tensor(np.r_[problem.start()[0], np.arange(1, 11) / 55])


def test_the_start_is_xavier_normal_with_26_620_weights(small):
    problem, _, _, z = small
    assert (problem.dim_x, problem.dim_y, problem.start()[1]) == (26_620, 10, 0.1)
    network = paper_network(z[:-10])
    for layer, fans in ((network[3], 45 + 90), (network[7], 350), (network[9], 110)):
        assert layer.weight.std().item() == pytest.approx((2 / fans) ** 0.5, rel=0.1)
        assert not layer.bias.any()


def test_classes_are_drawn_evenly_whatever_their_sizes(small):
    problem, labels, _, _ = small
    rows = problem.sample(Draws(0, 0).stream("samples"), 20_000).numpy()
    np.testing.assert_allclose(np.bincount(labels[rows]) / 20_000, 0.1, atol=0.01)
    assert set(rows) == set(range(30))


@torch.no_grad()
def test_the_quick_directional_differences_are_plain_differences(small):
    problem, _, value, z = small
    rows = torch.tensor([0, 22, 29])
    offsets = torch.tensor(np.random.default_rng(1).normal(size=(3, len(z)))) / 100
    in_x = torch.arange(len(z)) < problem.dim_x
    for block, changes in zip((in_x, ~in_x), problem.directional_differences(z, rows, offsets), strict=True):
        truth = [
            value(z + offset * block, row) - value(z, row) for offset, row in zip(offsets, rows, strict=True)
        ]
        torch.testing.assert_close(changes, torch.stack(truth))


@torch.no_grad()
def test_the_coordinate_pass_gives_plain_differences_and_tells_its_progress(small, monkeypatch):
    problem, _, value, z = small
    told = []
    monkeypatch.setattr(problem, "progress", told.append)
    deltas = torch.linspace(1e-3, 2e-3, len(z), dtype=z.dtype)
    differences = problem.coordinate_differences(z, torch.tensor([25, 3]), deltas).values
    for j in [0, 44, 47, 50, 499, 505, 510, 511, 760, 13_000, 25_509, 25_550, 26_609, 26_615, 26_620, 26_629]:
        step = deltas * (torch.arange(len(z)) == j)
        plain = sum(value(z + step, sample) - value(z - step, sample) for sample in (25, 3))
        assert differences[j].item() == pytest.approx(plain.item(), abs=1e-13)
    assert told == sorted(told) and told[-1] == 1 and len(told) > 8


def folder_experiment(folder, labels):
    images = np.random.default_rng(0).integers(0, 256, (len(labels), 28, 28))
    for name, array in zip(FILE_NAMES, [images, labels] * 2, strict=True):
        (folder / name.removesuffix(".gz")).write_bytes(idx(array))
    ring = {"nodes": 2, "graph": "ring"}
    return images, zoma.Experiment(PAPER, problem={"data": folder}, topology=ring, rounds=1)


def test_a_folder_of_idx_files_is_standardised_and_dealt_class_by_class(tmp_path):
    labels = np.arange(40) % 10
    images, made = folder_experiment(tmp_path, labels)
    builder = builder_for(made._draft.resolve(tmp_path)[0].problem, ["0", "1"])
    standard = ((images - images.mean()) / images.std()).reshape(40, -1)
    found = []
    for node in range(2):
        shard, classes = builder.build(node, 0, DataInfo()).examples(slice(None))
        rows = [np.abs(standard - image.numpy().ravel()).max(1).argmin() for image in shard]
        np.testing.assert_allclose(shard.flatten(1), standard[rows], atol=1e-5)
        assert classes.tolist() == labels[rows].tolist() == sorted(2 * list(range(10)))
        found += rows
    assert sorted(found) == list(range(40))


def test_a_folder_that_lacks_a_class_is_refused(tmp_path):
    with pytest.raises(zoma.InputError, match="some class has no training image"):
        folder_experiment(tmp_path, np.arange(18) % 9)[1].run()


@pytest.mark.slow
def test_a_short_networked_run_on_fashion_mnist_learns_within_its_memory():
    need((SYSTEM_FOLDER / "fashion-mnist").is_dir(), "needs Debian's package dataset-fashion-mnist")
    made = zoma.Experiment(PAPER, topology={"nodes": 2, "graph": "ring"}, rounds=200, record_every=200)
    result = made.changed(estimator={"batch": 50}).run(quiet=True)
    assert result.metrics["test_accuracy"] > result.history["test_accuracy"][0] + 0.1
    assert (result.node_y >= 0).all() and result.node_y.sum(1) == pytest.approx(1, abs=1e-5)
    assert max(node["peak_memory"] for node in result.summary["nodes"].values()) < 600e6

    images = read_images(fetch("fashion-mnist"))
    pixels = images.train_images[::10]  # enough for the mean and the spread, and ten times quicker
    inputs = torch.tensor((images.test_images - pixels.mean()) / pixels.std(), dtype=torch.float32)
    with torch.no_grad():
        correct = (
            paper_network(torch.tensor(result.x))(inputs[:, None]).argmax(1).numpy() == images.test_labels
        )
    each = [correct[images.test_labels == c].mean() for c in range(10)]
    assert [result.metrics[f"class_{c}_accuracy"] for c in range(10)] == pytest.approx(each, abs=0.02)
    assert result.metrics["worst_class_accuracy"] == pytest.approx(min(each), abs=0.02)
    assert result.metrics["test_accuracy"] == pytest.approx(correct.mean(), abs=0.005)
