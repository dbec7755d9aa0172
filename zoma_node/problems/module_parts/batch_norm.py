"""Batch norm with the minibatch's statistics, and running statistics for the trained module."""

import contextlib
from collections.abc import Iterator
from typing import cast

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from zoma_node.errors import InputError, suggestion
from zoma_node.problems.module_parts.weight_layout import Weights

_CHOICES = ("auto", "batch", "frozen")


class BatchNorms:
    """The layers that use the minibatch's statistics, in place of their running ones, during training.

    They are known by name, so the methods work on any copy of the module.
    """

    def __init__(self, module: nn.Module, choice: str, batch_size: int | None) -> None:
        """`choice` is "batch" for all layers, "frozen" for none, or "auto" for those in training mode."""
        if choice not in _CHOICES:
            raise InputError(f"batch_norm is {choice!r}. {suggestion(str(choice), _CHOICES)}")
        if choice == "batch" and not batch_size:
            raise InputError('batch_norm="batch" needs a minibatch. Set batch_size.')
        # A single row has no statistics to speak of.
        follows_mode = choice == "auto" and (batch_size or 1) > 1
        self.names = [
            name
            for name, layer in module.named_modules()
            if isinstance(layer, _BatchNorm) and layer.track_running_stats
            if choice == "batch" or (follows_mode and layer.training)
        ]

    def use_batch_statistics(self, module: nn.Module) -> None:
        """Have the layers neither read nor write their running statistics."""
        for layer in self._layers(module).values():
            layer.training = True
            layer.track_running_stats = False

    def use_running_statistics(self, module: nn.Module) -> None:
        """Put the layers in torch's usual evaluation mode."""
        for layer in self._layers(module).values():
            layer.training = False
            layer.track_running_stats = True

    @contextlib.contextmanager
    def averaging(self, module: nn.Module) -> Iterator[Weights]:
        """Yield copies of the layers' buffers, with which the block is to evaluate the module.

        The copies then hold the mean statistics of all batches in those evaluations.
        """
        layers = self._layers(module)
        momenta = {name: layer.momentum for name, layer in layers.items()}
        buffers = {
            buffer_name: buffer.clone()
            for name, layer in layers.items()
            for buffer_name, buffer in layer.named_buffers(prefix=name)
        }
        for buffer_name, buffer in buffers.items():
            if buffer_name.endswith("num_batches_tracked"):
                buffer.zero_()
        try:
            for layer in layers.values():
                layer.track_running_stats = True
                layer.momentum = None  # torch then takes the plain mean
            yield buffers
        finally:
            for name, layer in layers.items():
                layer.track_running_stats = False
                layer.momentum = momenta[name]

    def _layers(self, module: nn.Module) -> dict[str, _BatchNorm]:
        return {name: cast(_BatchNorm, module.get_submodule(name)) for name in self.names}
