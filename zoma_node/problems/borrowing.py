"""Using tensors that belong to the user or to the node, without copying or changing them."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from zoma_node.problems.batches import Where, mapped

Module = TypeVar("Module", bound=nn.Module)
_LARGE_BUFFER = 1 << 16  # entries


def tensors(module: nn.Module) -> dict[str, Tensor]:
    return dict(module.named_parameters()) | dict(module.named_buffers())


def borrowable(module: nn.Module) -> dict[str, Tensor]:
    """Small buffers are left out, since batch norm writes its own in a way that `Guard` cannot see."""
    large = {name: part for name, part in module.named_buffers() if part.numel() >= _LARGE_BUFFER}
    return {name: part for name, part in (dict(module.named_parameters()) | large).items() if _is_plain(part)}


@torch.no_grad()
def copy_with(module: Module, given: Mapping[str, Tensor]) -> Module:
    """A deep copy, except that the named parameters and buffers lie in the storage of the given tensors."""
    own, memo = tensors(module), dict[int, Any]()
    for name, part in given.items():
        old, new = own[name], part.detach()
        memo[id(old)] = nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new
    copied = copy.deepcopy(module, memo)
    for name, part in tensors(copied).items():
        if name in given and part is not memo[id(own[name])]:  # TorchScript copies in its own way
            part.data = given[name].detach()
    return copied


def absent(shape: torch.Size, where: Where) -> Tensor:
    """Holds a weight's place in no memory. Whatever used it by mistake would get NaN, not a stale value."""
    return torch.full((), torch.nan, **where).expand(shape)


class Guard(TorchDispatchMode):
    """Turns writes away from some tensors, and notes them. It also sees those through views and `.data`."""

    def __init__(self, guarded: Mapping[str, Tensor]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.written: set[str] = set()
        self._spans = {name: _span(part) for name, part in guarded.items() if part.numel()}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds and much memory

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = list(args), dict(kwargs or {})
        writes = func._schema.is_mutable and torch.Tag.inplace_view not in func.tags
        for at, argument in enumerate(func._schema.arguments if writes else ()):
            if argument.alias_info and argument.alias_info.is_write:
                if at < len(args):
                    args[at] = mapped(self._diverted, args[at])
                elif argument.name in kwargs:
                    kwargs[argument.name] = mapped(self._diverted, kwargs[argument.name])
        return func(*args, **kwargs)

    def _diverted(self, part: Any) -> Any:
        if not _is_plain(part) or not part.numel():
            return part
        hit = {name for name, span in self._spans.items() if part.data_ptr() in span}
        self.written |= hit
        return part.clone() if hit else part


def _is_plain(part: Any) -> bool:
    return type(part) in (Tensor, nn.Parameter) and part.layout == torch.strided


def _span(part: Tensor) -> range:
    last = sum((size - 1) * stride for size, stride in zip(part.shape, part.stride(), strict=True))
    return range(part.data_ptr(), part.data_ptr() + (last + 1) * part.element_size())
