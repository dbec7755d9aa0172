"""Protecting tensors that belong to the user or to the node from code that might write to them."""

from collections.abc import Mapping, Sequence
from typing import TypeGuard

import torch
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from zoma_node.method.arrays import Native
from zoma_node.problems.module_parts.tensor_trees import tree_map


class WriteGuard(TorchDispatchMode):
    """Inside `with guard:`, an operation that would write to a guarded tensor writes to a copy of it.

    The guard goes by addresses in memory, so it also catches writes through views and through `.data`.
    """

    def __init__(self, guarded: Mapping[str, Tensor]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.written: set[str] = set()  # the names of the tensors that would have been changed
        self._addresses = {
            name: _addresses(tensor)
            for name, tensor in guarded.items()
            if tensor.numel() and not tensor.is_meta
        }

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds and much memory

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: object,
        args: Sequence[Native] = (),
        kwargs: Mapping[str, Native] | None = None,
    ) -> Native:
        """torch calls this in place of each operation `func`."""
        args = list(args)
        kwargs = dict(kwargs or {})
        schema = func._schema  # noqa: SLF001
        # An in-place view, such as `unsqueeze_`, changes a tensor's shape and none of its entries.
        if schema.is_mutable and torch.Tag.inplace_view not in func.tags:
            for position, parameter in enumerate(schema.arguments):
                if not (parameter.alias_info and parameter.alias_info.is_write):
                    continue
                if position < len(args):
                    args[position] = tree_map(self._copy_if_guarded, args[position])
                elif parameter.name in kwargs:
                    kwargs[parameter.name] = tree_map(self._copy_if_guarded, kwargs[parameter.name])
        return func(*args, **kwargs)

    def _copy_if_guarded(self, target: object) -> object:
        if not can_be_guarded(target) or not target.numel():
            return target
        names = {name for name, addresses in self._addresses.items() if target.data_ptr() in addresses}
        self.written |= names
        return target.clone() if names else target


def can_be_guarded(value: object) -> TypeGuard[Tensor]:
    """Whether it is an ordinary dense tensor. A sparse one, or one of a subclass, may have no address."""
    return (type(value) is Tensor or type(value) is nn.Parameter) and value.layout == torch.strided


def _addresses(tensor: Tensor) -> range:
    """The addresses from the tensor's first byte to its last."""
    last_entry = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    first_byte = tensor.data_ptr()
    return range(first_byte, first_byte + (last_entry + 1) * tensor.element_size())
