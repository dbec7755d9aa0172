"""Copies of a module that share tensors with it, or with the node, and so take little memory."""

import copy
from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

from zoma_node.problems.module_parts.tensor_trees import TensorOptions
from zoma_node.problems.module_parts.weight_layout import Weights
from zoma_node.problems.module_parts.write_guard import can_be_guarded

Module = TypeVar("Module", bound=nn.Module)

# A buffer with fewer entries is always copied. That takes care of batch norm, which writes its statistics
# in a way that a `WriteGuard` cannot see.
_SMALLEST_SHARED_BUFFER = 1 << 16


def named_tensors(module: nn.Module) -> Weights:
    """All the module's parameters and buffers."""
    return dict(module.named_parameters()) | dict(module.named_buffers())


def shareable_tensors(module: nn.Module) -> Weights:
    """The parameters and large buffers that are safe to share, since a `WriteGuard` can protect them."""
    large_buffers = {
        name: buffer for name, buffer in module.named_buffers() if buffer.numel() >= _SMALLEST_SHARED_BUFFER
    }
    candidates = dict(module.named_parameters()) | large_buffers
    return {name: tensor for name, tensor in candidates.items() if can_be_guarded(tensor)}


@torch.no_grad()
def copy_sharing(module: Module, shared: Mapping[str, Tensor]) -> Module:
    """A deep copy, except that the named parameters and buffers use the memory of the `shared` tensors."""
    originals = named_tensors(module)
    # `deepcopy` takes what its memo has under an object's id to be the finished copy of that object.
    memo: dict[int, object] = {}
    for name, tensor in shared.items():
        original = originals[name]
        if isinstance(original, nn.Parameter):
            memo[id(original)] = nn.Parameter(tensor.detach(), original.requires_grad)
        else:
            memo[id(original)] = tensor.detach()
    copied = copy.deepcopy(module, memo)
    for name, tensor in named_tensors(copied).items():
        if name in shared and tensor is not memo[id(originals[name])]:  # TorchScript ignores the memo
            tensor.data = shared[name].detach()
    return copied


def placeholder(shape: torch.Size, options: TensorOptions) -> Tensor:
    """A tensor of that shape in the memory of one number. It is NaN, so that a use by mistake shows."""
    return torch.full((), torch.nan, **options).expand(shape)
