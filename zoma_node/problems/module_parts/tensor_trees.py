"""Working on trees: nested dictionaries, lists and tuples, whose leaves are tensors or anything else."""

from collections.abc import Callable, Mapping
from typing import TypedDict

import torch
from torch import Tensor

from zoma_node.method.arrays import Native


class TensorOptions(TypedDict):
    """A device and a floating-point type, as keyword arguments for `Tensor.to` and the like."""

    device: torch.device
    dtype: torch.dtype


def options_of(tensor: Tensor) -> TensorOptions:
    return {"device": tensor.device, "dtype": tensor.dtype}


def tree_map(function: Callable[..., Native], *trees: Native) -> Native:
    """A tree of the structure that all `trees` have. Each leaf is the function of their leaves there."""
    first = trees[0]
    if isinstance(first, Mapping):
        return {key: tree_map(function, *(tree[key] for tree in trees)) for key in first}
    if isinstance(first, list | tuple):
        children = [tree_map(function, *subtrees) for subtrees in zip(*trees, strict=True)]
        rebuild = getattr(first, "_make", type(first))  # a named tuple takes a list only through `_make`
        return rebuild(children)
    return function(*trees)


def converted(tensor: Tensor, options: TensorOptions) -> Tensor:
    """The tensor on that device and, if it is floating-point, in that type. It is copied only if need be."""
    if tensor.is_floating_point():
        return tensor.detach().to(**options)
    return tensor.to(options["device"])


def converted_tree(tree: Native, options: TensorOptions) -> Native:
    """The tree with its tensors `converted`. Other leaves that have a method `to` go to the device too."""

    def convert(leaf: Native) -> Native:
        if isinstance(leaf, Tensor):
            return converted(leaf, options)
        return leaf.to(options["device"]) if hasattr(leaf, "to") else leaf

    return tree_map(convert, tree)
