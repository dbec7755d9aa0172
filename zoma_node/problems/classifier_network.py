"""The fair classifier's network: that of Wu et al. (NeurIPS 2023), with 26,620 weights, for 28×28 images.

It comes as a module, and as functions of its layers' weights, from which quicker differences are made.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from zoma_node.problems.module_parts.module_with_loss import PREFIX
from zoma_node.problems.module_parts.weight_layout import Weights

CLASSES = 10


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(1, 5, 3)
        self.conv2 = nn.Conv2d(5, 10, 3)
        self.hidden = nn.Linear(250, 100)  # from 10 maps of 5×5
        self.output = nn.Linear(100, CLASSES)

    def forward(self, images: Tensor) -> Tensor:
        maps = _tanh_and_pool(self.conv1(images))
        features = _tanh_and_pool(self.conv2(maps)).flatten(1)
        logits: Tensor = self.output(self.hidden(features).tanh())
        return logits


class Layer(NamedTuple):
    weight: Tensor
    bias: Tensor


class Layers(NamedTuple):
    """The weights of a `Network`."""

    conv1: Layer
    conv2: Layer
    hidden: Layer
    output: Layer


def layers_of(weights: Weights) -> Layers:
    """The weights, which have the names that a `ModuleProblem` gives them, by layer."""

    def layer(name: str) -> Layer:
        return Layer(weights[f"{PREFIX}.{name}.weight"], weights[f"{PREFIX}.{name}.bias"])

    return Layers(layer("conv1"), layer("conv2"), layer("hidden"), layer("output"))


def logits_of(images: Tensor, layers: Layers) -> Tensor:
    """What a `Network` with these weights returns."""
    units = functional.linear(_features(images, layers), *layers.hidden).tanh()
    return functional.linear(units, *layers.output)


def logits_with_offsets(images: Tensor, layers: Layers, offsets: Layers) -> Tensor:
    """The logits of each image under weights of its own: `layers`, plus that image's row of `offsets`."""
    count = len(images)
    # As the channels of one image, each image can have its own kernels in a grouped convolution.
    maps = images.flatten(0, 1)[None]
    for layer, offset in ((layers.conv1, offsets.conv1), (layers.conv2, offsets.conv2)):
        kernels = (layer.weight + offset.weight).flatten(0, 1)
        biases = (layer.bias + offset.bias).flatten(0, 1)
        maps = _tanh_and_pool(functional.conv2d(maps, kernels, biases, groups=count))
    features = maps.reshape(count, -1)
    units = _linear_with_offsets(features, layers.hidden, offsets.hidden).tanh()
    return _linear_with_offsets(units, layers.output, offsets.output)


def logits_with_hidden_steps(image: Tensor, layers: Layers, steps: Tensor) -> Tensor:
    """The logits of a batch of one image, as each entry of the hidden layer's matrix is moved on its own.

    There is a row for each entry plus its step, and then a row for each entry minus its step. An entry
    feeds one hidden unit, so the logits move along that unit's column of the output matrix.
    """
    features = _features(image, layers)
    unit_inputs = functional.linear(features, *layers.hidden)
    logits = functional.linear(unit_inputs.tanh(), *layers.output)
    # The axes from here on are the step's sign, the unit, the feature, and at last the class.
    input_by_unit = unit_inputs.T
    moved_inputs = input_by_unit + torch.stack([steps, -steps]) * features
    unit_changes = moved_inputs.tanh() - input_by_unit.tanh()
    output_columns = layers.output.weight.T[:, None]
    return (logits + unit_changes[..., None] * output_columns).view(-1, CLASSES)


def _features(images: Tensor, layers: Layers) -> Tensor:
    """What the two convolutions give the hidden layer."""
    maps = _tanh_and_pool(functional.conv2d(images, *layers.conv1))
    return _tanh_and_pool(functional.conv2d(maps, *layers.conv2)).flatten(1)


def _linear_with_offsets(inputs: Tensor, layer: Layer, offsets: Layer) -> Tensor:
    """The layer and each row's offset are applied apart. Their sum would be a large matrix for each row."""
    change = (inputs[:, None] @ offsets.weight.mT)[:, 0] + offsets.bias
    return functional.linear(inputs, *layer) + change


def _tanh_and_pool(maps: Tensor) -> Tensor:
    """tanh, then 2×2 max-pooling. tanh rises, so pooling first gives the same for a quarter of the work."""
    even_side = maps.shape[-1] // 2 * 2  # an odd last row and column are dropped
    pooled_rows = torch.maximum(maps[..., 0:even_side:2, :even_side], maps[..., 1:even_side:2, :even_side])
    return torch.maximum(pooled_rows[..., 0::2], pooled_rows[..., 1::2]).tanh()
