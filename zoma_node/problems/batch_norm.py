"""Batch norm with the minibatch's statistics, and running statistics for the trained module."""

import contextlib
from collections.abc import Iterator

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from zoma_node.errors import InputError, suggestion
from zoma_node.problems.scoring import Weights

_CHOICES = ("auto", "batch", "frozen")


def live_layers(module: nn.Module, choice: str, batch_size: int | None) -> list[str]:
    """The names of the layers that are to use the batch's statistics in place of their running ones."""
    if choice not in _CHOICES:
        raise InputError(f"batch_norm is {choice!r}. {suggestion(str(choice), _CHOICES)}")
    if choice == "batch" and not batch_size:
        raise InputError('batch_norm="batch" needs a minibatch. Set batch_size.')
    automatic = choice == "auto" and (batch_size or 1) > 1
    return [
        name
        for name, layer in module.named_modules()
        if isinstance(layer, _BatchNorm) and layer.track_running_stats
        if choice == "batch" or (automatic and layer.training)
    ]


def switch(module: nn.Module, names: list[str], live: bool) -> None:
    """A layer that trains and does not track neither reads nor writes its running statistics."""
    for name in names:
        vars(module.get_submodule(name)).update(training=live, track_running_stats=not live)


@contextlib.contextmanager
def averaging(module: nn.Module, names: list[str]) -> Iterator[Weights]:
    """Buffers to evaluate the module with. They become the mean statistics of the batches that it sees."""
    layers = {name: module.get_submodule(name) for name in names}
    momenta = {layer: layer.momentum for layer in layers.values()}
    buffers = {key: part.clone() for name in names for key, part in layers[name].named_buffers(name)}
    for key, part in buffers.items():
        if key.endswith("num_batches_tracked"):
            part.zero_()
    try:
        for layer in momenta:
            vars(layer).update(track_running_stats=True, momentum=None)
        yield buffers
    finally:
        for layer, momentum in momenta.items():
            vars(layer).update(track_running_stats=False, momentum=momentum)
