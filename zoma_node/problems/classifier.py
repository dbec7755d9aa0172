"""The fair classifier: J = (1/C) Σ_c y_c · (cross-entropy on class c) − (ρ/2)‖y‖², with y on the simplex.

A sample is an image of a uniformly drawn class c, so Q = y_c · cross-entropy − (ρ/2)‖y‖².
The network is that of Wu et al. (NeurIPS 2023), with 26,620 weights.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn import functional

from zoma_node.data.images import Images, read_images
from zoma_node.data.info import DataInfo
from zoma_node.data.sharding import shard_each_class
from zoma_node.errors import InputError
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.constraints import Simplex
from zoma_node.method.draws import Stream, shared_stream
from zoma_node.method.oracle import Differences
from zoma_node.method.oracle_log import ValuePair
from zoma_node.problems.base import Problem
from zoma_node.problems.batches import Columns
from zoma_node.problems.builder import Builder, Metrics
from zoma_node.problems.module import ModuleProblem
from zoma_node.problems.settings import ClassifierSettings

CLASSES = 10


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.conv2 = nn.Conv2d(1, 5, 3), nn.Conv2d(5, 10, 3)
        self.hidden, self.output = nn.Linear(250, 100), nn.Linear(100, CLASSES)

    def forward(self, images: Tensor) -> Tensor:
        features = _squash(self.conv2(_squash(self.conv1(images))))
        logits: Tensor = self.output(self.hidden(features.flatten(1)).tanh())
        return logits


def _squash(maps: Tensor) -> Tensor:
    """tanh, then 2×2 max-pooling. tanh rises, so pooling first gives the same for a quarter of the work."""
    even = maps.shape[-1] // 2 * 2
    rows = torch.maximum(maps[..., 0:even:2, :even], maps[..., 1:even:2, :even])
    return torch.maximum(rows[..., 0::2], rows[..., 1::2]).tanh()


def _cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return -logits.log_softmax(-1).gather(-1, labels[:, None])[:, 0]


class FairClassifier(ModuleProblem):
    constraint_y = Simplex()

    def __init__(self, images: HostArray, labels: HostArray, rho: float, seed: int) -> None:
        """The images are standardised, and sorted by label."""
        self._rho, self._seed = rho, seed
        self._class_sizes: Array = np.bincount(labels, minlength=CLASSES)
        super().__init__(Network(), self._loss, (images[:, None], labels.astype(np.int64)), dim_y=CLASSES)
        self.size = None  # J is an expectation over classes, not a sum over the shard

    @property
    def _examples(self) -> list[Tensor]:
        assert isinstance(self._data, Columns)
        return self._data.parts

    def start(self) -> tuple[ArrayLike, ArrayLike]:
        """Xavier-normal weights and zero biases, the same on every node."""
        rng, parts = shared_stream(self._seed, "start"), []
        for shape in self._shapes.values():
            spread = math.sqrt(2 / (sum(shape[:2]) * math.prod(shape[2:]))) if len(shape) > 1 else 0
            parts.append(spread * rng.normals(1, shape.numel())[0])
        return np.concatenate(parts), 1 / CLASSES

    def place(self, arrays: Arrays) -> None:
        super().place(arrays)
        self._class_starts = arrays.put_exact(self._class_sizes.cumsum() - self._class_sizes)
        self._class_sizes = arrays.put_exact(self._class_sizes)

    def sample(self, rng: Stream, count: int) -> Array:
        classes = self.arrays.put_exact(rng.indices(CLASSES, count))
        draws = self.arrays.put_exact(rng.indices(1 << 62, count))
        return self._class_starts[classes] + draws % self._class_sizes[classes]

    def directional_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        """A probe of y needs no pass through the network: it only reweighs the cross-entropy."""
        images, labels = (part[samples] for part in self._examples)
        x, y, in_y = z[: self.dim_x], z[self.dim_x :], offsets[:, self.dim_x :]
        weights, moves = (list(self._weights(v).values()) for v in (x, offsets[:, : self.dim_x]))
        here = _cross_entropy(_logits(images, weights), labels)
        there = _cross_entropy(_moved_logits(images, weights, moves), labels)
        penalty = self._rho * ((y + 0.5 * in_y) * in_y).sum(1)
        ridge = self._rho / 2 * (y * y).sum()
        self.oracle_log.last_pair = ValuePair(y[labels] * there - ridge, y[labels] * here - ridge)
        return [y[labels] * (there - here), in_y.gather(1, labels[:, None])[:, 0] * here - penalty]

    def _probe_weight(
        self, name: str, weights: dict[str, Tensor], y: Tensor, samples: Tensor, steps: Tensor
    ) -> Iterator[Differences]:
        """A probe of the largest matrix moves one hidden unit, and so the logits along that unit's column."""
        if not name.endswith("hidden.weight"):
            yield from super()._probe_weight(name, weights, y, samples, steps)
            return
        layers, total = list(weights.values()), steps.new_zeros(steps.numel())
        for image, label in zip(*(part[samples][:, None] for part in self._examples), strict=True):
            features = _features(image, layers)
            inputs = functional.linear(features, *layers[4:6])
            logits, units = functional.linear(inputs.tanh(), *layers[6:8]), inputs.T
            changes = (units + torch.stack([steps, -steps]) * features).tanh() - units.tanh()
            moved = (logits + changes[..., None] * layers[6].T[:, None]).view(-1, CLASSES)
            ahead, behind = (y[label] * _cross_entropy(moved, label.expand(len(moved)))).view(2, -1)
            total += ahead - behind
        yield Differences(total, ahead[0])

    def _loss(self, network: nn.Module, y: Tensor, images: Tensor, labels: Tensor) -> Tensor:
        return y.gather(0, labels) * _cross_entropy(network(images), labels) - self._rho / 2 * (y * y).sum()


def _features(images: Tensor, weights: list[Tensor]) -> Tensor:
    maps = _squash(functional.conv2d(images, weights[0], weights[1]))
    return _squash(functional.conv2d(maps, weights[2], weights[3])).flatten(1)


def _logits(images: Tensor, weights: list[Tensor]) -> Tensor:
    hidden = functional.linear(_features(images, weights), *weights[4:6]).tanh()
    return functional.linear(hidden, *weights[6:8])


def _moved_logits(images: Tensor, weights: list[Tensor], moves: list[Tensor]) -> Tensor:
    """Each image through its own moved weights. The large matrices are never added up, only applied."""
    count, signal = len(images), images.flatten(0, 1)[None]
    for at in (0, 2):
        kernels, biases = ((weights[k] + moves[k]).flatten(0, 1) for k in (at, at + 1))
        signal = _squash(functional.conv2d(signal, kernels, biases, groups=count))
    signal = signal.reshape(count, -1)
    for at in (4, 6):
        moved = (signal[:, None] @ moves[at].mT)[:, 0] + moves[at + 1]
        signal = functional.linear(signal, weights[at], weights[at + 1]) + moved
        signal = signal.tanh() if at == 4 else signal
    return signal


class ClassifierBuilder(Builder[ClassifierSettings]):
    def __init__(self, settings: ClassifierSettings, names: Sequence[str]) -> None:
        super().__init__(settings, names)
        if self.file_per_node:
            raise InputError("problem.data: the fair classifier shards one folder of images. Remove {node}.")
        self._read = functools.cache(self._images_and_shades)

    def build(self, node: int, seed: int, info: DataInfo) -> Problem:
        (images, shades), where = self._read(), str(self.data_path(0))
        labels = images.train_labels
        rows = shard_each_class(labels, len(self.names), shared_stream(seed, "shards"), where=where)[node]
        rows = rows[np.argsort(labels[rows], kind="stable")]
        if len(np.unique(labels[rows])) < CLASSES:
            raise InputError(f"{where}: some class has no training image. Give it all {CLASSES} classes.")
        return FairClassifier(shades[images.train_images[rows]], labels[rows], self.settings.rho, seed)

    def metrics(self, seed: int, info: DataInfo) -> Metrics:
        (images, shades), network = self._read(), Network()
        inputs, labels = torch.from_numpy(shades[images.test_images][:, None]), images.test_labels
        counts = np.bincount(labels, minlength=CLASSES)

        @torch.no_grad()
        def metrics(x: HostArray, y: HostArray) -> dict[str, float]:
            nn.utils.vector_to_parameters(torch.tensor(x, dtype=torch.float32), network.parameters())
            correct = torch.cat([network(batch).argmax(1) for batch in inputs.split(250)]).numpy() == labels  # type: ignore[no-untyped-call]
            each = {c: float(correct[labels == c].mean()) for c in range(CLASSES) if counts[c]}
            return {
                "test_accuracy": float(correct.mean()),
                "worst_class_accuracy": min(each.values()),
                "majority_baseline": float(counts.max() / len(labels)),
                "balanced_accuracy": float(np.mean(list(each.values()))),
            } | {f"class_{c}_accuracy": accuracy for c, accuracy in each.items()}

        return metrics

    def forget_data(self) -> None:
        self._read.cache_clear()

    def _images_and_shades(self) -> tuple[Images, HostArray]:
        """The images, and the standardised value of each of the 256 shades of grey."""
        folder = self.data_path(0)
        assert folder
        images = read_images(folder)
        counts = torch.bincount(torch.tensor(images.train_images.reshape(-1)), minlength=256).numpy()
        shades = np.arange(256) - np.average(np.arange(256), weights=counts)
        spread = math.sqrt(np.average(shades**2, weights=counts)) or 1
        return images, (shades / spread).astype(np.float32)
