"""The fair classifier: J = (1/C) Σ_c y_c · (cross-entropy on class c) − (ρ/2)‖y‖², with y on the simplex.

x is the network's weights, and y weighs the C classes. A sample is an image of a uniformly drawn class c,
so Q = y_c · cross-entropy − (ρ/2)‖y‖².
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from zoma_node.data.images import Images, read_images
from zoma_node.data.info import DataInfo
from zoma_node.data.sharding import shard_each_class
from zoma_node.errors import InputError
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.constraints import Simplex
from zoma_node.method.draws import Stream, shared_stream
from zoma_node.method.oracle import Differences
from zoma_node.method.oracle_log import ValuePair
from zoma_node.method.torch_arrays import as_tensor
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import Builder, Metrics
from zoma_node.problems.classifier_network import (
    CLASSES,
    Network,
    layers_of,
    logits_of,
    logits_with_hidden_steps,
    logits_with_offsets,
)
from zoma_node.problems.module import ModuleProblem
from zoma_node.problems.module_parts.batches import WIDE_RANGE
from zoma_node.problems.module_parts.collation import from_columns
from zoma_node.problems.module_parts.module_with_loss import trainable_weights
from zoma_node.problems.module_parts.weight_layout import WeightLayout, Weights
from zoma_node.problems.settings import ClassifierSettings

_SHADES = 256  # of grey, since a pixel is one byte
_TEST_BATCH = 250  # images at a time, so that the layers' outputs take little memory


class Examples(NamedTuple):
    images: Tensor
    labels: Tensor


class FairClassifier(ModuleProblem):
    constraint_y = Simplex()

    def __init__(self, images: HostArray, labels: HostArray, rho: float, seed: int) -> None:
        """The images are standardised, and sorted by label."""
        network = Network()
        self._rho = rho
        self._seed = seed
        self._layout = WeightLayout(trainable_weights(network))
        self._host_class_sizes = np.bincount(labels, minlength=CLASSES)
        # The base class gets this very object, and moves it to the device.
        self._shard = from_columns([images[:, None], labels.astype(np.int64)], batch_size=None)
        super().__init__(network, self._loss, self._shard, dim_y=CLASSES)
        self.size = None  # J is an expectation over classes, not a sum over the shard

    def examples(self, rows: Tensor | slice) -> Examples:
        images, labels = self._shard.columns
        return Examples(images[rows], labels[rows])

    def start(self) -> tuple[ArrayLike, ArrayLike]:
        """Xavier-normal weights and zero biases, the same on every node, and a uniform y."""
        rng = shared_stream(self._seed, "start")
        flat_weights = [
            _xavier_deviation(shape) * rng.normals(1, shape.numel())[0]
            for shape in self._layout.shapes.values()
        ]
        return np.concatenate(flat_weights), 1 / CLASSES

    def place(self, arrays: Arrays) -> None:
        super().place(arrays)
        sizes = self._host_class_sizes
        self._class_starts = arrays.put_exact(sizes.cumsum() - sizes)
        self._class_sizes = arrays.put_exact(sizes)

    def sample(self, rng: Stream, count: int) -> Array:
        """Row numbers. Each draws a class uniformly, and then one of that class's images."""
        classes = self.arrays.put_exact(rng.indices(CLASSES, count))
        draws = self.arrays.put_exact(rng.indices(WIDE_RANGE, count))
        return self._class_starts[classes] + draws % self._class_sizes[classes]

    def directional_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        """For x and for y, Q(z moved in that block by offsets[i]; samples[i]) − Q(z; samples[i]).

        A probe of y needs no pass through the network: it only reweighs the cross-entropy.
        """
        images, labels = self.examples(as_tensor(samples))
        x, y = as_tensor(z[: self.dim_x]), as_tensor(z[self.dim_x :])
        x_offsets, y_offsets = as_tensor(offsets[:, : self.dim_x]), as_tensor(offsets[:, self.dim_x :])
        layers = layers_of(self._layout.unflatten(x))
        layer_offsets = layers_of(self._layout.unflatten(x_offsets))
        entropy = _cross_entropy(logits_of(images, layers), labels)
        moved_entropy = _cross_entropy(logits_with_offsets(images, layers, layer_offsets), labels)
        class_weights = y[labels]
        ridge = self._ridge(y)
        self.oracle_log.last_pair = ValuePair(
            ahead=class_weights * moved_entropy - ridge, behind=class_weights * entropy - ridge
        )
        x_differences = class_weights * (moved_entropy - entropy)

        class_weight_changes = y_offsets.gather(1, labels[:, None])[:, 0]
        # (ρ/2)(‖y + d‖² − ‖y‖²) = ρ (y + d/2)·d, and the latter suffers no cancellation.
        ridge_changes = self._rho * ((y + 0.5 * y_offsets) * y_offsets).sum(1)
        y_differences = class_weight_changes * entropy - ridge_changes
        return [x_differences, y_differences]

    def _probe_weight(
        self, name: str, weights: Weights, y: Tensor, samples: Tensor, steps: Tensor
    ) -> Iterator[Differences]:
        """The differences for one weight tensor, with a shortcut for the one that holds most of x."""
        if name.endswith("hidden.weight"):
            yield self._hidden_matrix_differences(weights, y, samples, steps)
        else:
            yield from super()._probe_weight(name, weights, y, samples, steps)

    def _hidden_matrix_differences(
        self, weights: Weights, y: Tensor, samples: Tensor, steps: Tensor
    ) -> Differences:
        """Q(entry + step) − Q(entry − step) for each entry, summed over the samples. The ridge cancels."""
        layers = layers_of(weights)
        images, labels = self.examples(samples)
        total = steps.new_zeros(steps.numel())
        for image, label in zip(images[:, None], labels[:, None], strict=True):
            logits = logits_with_hidden_steps(image, layers, steps)
            values = y[label] * _cross_entropy(logits, label.expand(len(logits)))
            ahead, behind = values.view(2, -1)
            total += ahead - behind
        return Differences(total, level=ahead[0])

    def _loss(self, network: nn.Module, y: Tensor, images: Tensor, labels: Tensor) -> Tensor:
        return y.gather(0, labels) * _cross_entropy(network(images), labels) - self._ridge(y)

    def _ridge(self, y: Tensor) -> Tensor:
        return self._rho / 2 * (y * y).sum()


def _cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """The cross-entropy of each row."""
    return -logits.log_softmax(-1).gather(-1, labels[:, None])[:, 0]


def _xavier_deviation(shape: torch.Size) -> float:
    """√(2 / (fan-in + fan-out)) for a matrix or a convolution's kernels, and 0 for a bias."""
    if len(shape) == 1:
        return 0
    outputs, inputs, *kernel = shape
    return math.sqrt(2 / ((outputs + inputs) * math.prod(kernel)))


class _Dataset(NamedTuple):
    images: Images
    standardised: HostArray  # for each shade of grey, its value once the training pixels are standardised


class ClassifierBuilder(Builder[ClassifierSettings]):
    def __init__(self, settings: ClassifierSettings, names: Sequence[str]) -> None:
        super().__init__(settings, names)
        if self.file_per_node:
            raise InputError("problem.data: the fair classifier shards one folder of images. Remove {node}.")
        self._dataset = functools.cache(self._read_dataset)

    def build(self, node: int, seed: int, info: DataInfo) -> Problem:
        """The node's problem, on an even share of each class's training images."""
        images, standardised = self._dataset()
        where = str(self.data_path(0))
        labels = images.train_labels
        rows = shard_each_class(labels, len(self.names), shared_stream(seed, "shards"), where=where)[node]
        rows = rows[np.argsort(labels[rows], kind="stable")]
        if len(np.unique(labels[rows])) < CLASSES:
            raise InputError(f"{where}: some class has no training image. Give it all {CLASSES} classes.")
        return FairClassifier(standardised[images.train_images[rows]], labels[rows], self.settings.rho, seed)

    def metrics(self, seed: int, info: DataInfo) -> Metrics:
        """A function that gives a model's accuracies on the test images."""
        images, standardised = self._dataset()
        network = Network()
        inputs = torch.from_numpy(standardised[images.test_images][:, None])
        labels = images.test_labels

        @torch.no_grad()
        def metrics(x: HostArray, y: HostArray) -> dict[str, float]:
            nn.utils.vector_to_parameters(torch.tensor(x, dtype=torch.float32), network.parameters())
            predictions = torch.cat([network(batch).argmax(1) for batch in torch.split(inputs, _TEST_BATCH)])
            return _accuracies(predictions.numpy(), labels)

        return metrics

    def forget_data(self) -> None:
        self._dataset.cache_clear()

    def _read_dataset(self) -> _Dataset:
        folder = self.data_path(0)
        assert folder
        images = read_images(folder)
        counts = torch.bincount(torch.tensor(images.train_images.reshape(-1)), minlength=_SHADES).numpy()
        centred = np.arange(_SHADES) - np.average(np.arange(_SHADES), weights=counts)
        deviation = math.sqrt(np.average(centred**2, weights=counts)) or 1  # 0 if all pixels are alike
        return _Dataset(images, (centred / deviation).astype(np.float32))


def _accuracies(predictions: HostArray, labels: HostArray) -> dict[str, float]:
    is_correct = predictions == labels
    class_sizes = np.bincount(labels, minlength=CLASSES)
    by_class = {c: float(is_correct[labels == c].mean()) for c in range(CLASSES) if class_sizes[c]}
    overall = {
        "test_accuracy": float(is_correct.mean()),
        "worst_class_accuracy": min(by_class.values()),
        "majority_baseline": float(class_sizes.max() / len(labels)),
        "balanced_accuracy": float(np.mean(list(by_class.values()))),
    }
    return overall | {f"class_{c}_accuracy": accuracy for c, accuracy in by_class.items()}
