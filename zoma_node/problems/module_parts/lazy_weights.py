"""A probe's weights as lazy tensors, whose entries are computed only while an operation uses them.

A `Probe` is a point near the model, and can compute any span of its entries on demand. With lazy weights,
a forward pass at that point holds one weight at a time, or less (see `weight_sources.py`). Only a weight
that is used often, or by an operation in place, is kept to the end of the pass.

This works on torch's operations, not on its layers. So it covers tied weights, Hugging Face's `Conv1D`, and
whatever else multiplies by a weight, and any other use of a weight gets its true entries.

A write to a lazy weight would not reach its views. So a trial pass finds the weights that the module writes
to (see `dry_run.py`), and the module is given plain copies of those.
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch._ops import OpOverload

from zoma_node.method.arrays import Native
from zoma_node.method.directions import Probe
from zoma_node.method.torch_arrays import as_tensor
from zoma_node.problems.module_parts.tensor_trees import tree_map
from zoma_node.problems.module_parts.weight_layout import WeightLayout, Weights
from zoma_node.problems.module_parts.weight_sources import LowRankSource, Source, source_of

_SMALL = 1 << 12  # entries; a weight with no more is computed at once, since waiting would save little
_aten = torch.ops.aten
_plain_call: Callable[..., Native] = torch._C._disabled_torch_function_impl  # noqa: SLF001


def lazy_weights(probe: Probe, layout: WeightLayout) -> Weights:
    """The module's trainable weights at the probe."""
    return {name: _lazy_weight(probe, layout.starts[name], shape) for name, shape in layout.shapes.items()}


def _lazy_weight(probe: Probe, start: int, shape: torch.Size) -> Tensor:
    if shape.numel() > _SMALL:
        return _Lazy(source_of(probe, start, shape), as_tensor(probe.z).dtype)
    return as_tensor(probe.part(slice(start, start + shape.numel()))).view(shape)


class _Lazy(Tensor):
    """A weight or its transpose. It has no storage, so an operation gets the probe's entries, or fails."""

    source: Source
    transposed: bool

    @staticmethod
    def __new__(cls: type["_Lazy"], source: Source, dtype: torch.dtype, transposed: bool = False) -> "_Lazy":
        shape = source.shape[::-1] if transposed else source.shape
        strides = (1, source.shape[1]) if transposed else None  # as the transpose of a plain matrix has
        lazy: _Lazy = Tensor._make_wrapper_subclass(  # noqa: SLF001
            cls, shape, strides, dtype=dtype, device=as_tensor(source.probe.z).device
        )
        lazy.source = source
        lazy.transposed = transposed
        return lazy

    def data_ptr(self) -> int:
        """There is no storage, so compiled code that wants the address must fail, and not read from null."""
        raise RuntimeError("the address of a weight was asked for")

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Native],
        types: Native,
        args: Sequence[Native] = (),
        kwargs: Mapping[str, Native] | None = None,
    ) -> Native:
        """torch calls this in place of each function that has a lazy argument, before it is decomposed."""
        if func is torch.nn.functional.linear and len(args) > 1 and isinstance(args[1], _Lazy):
            # With gaps in its input, as in `hidden[:, :-1]`, this would become a product for each row.
            inputs, weight, *others = args
            if isinstance(weight.source, LowRankSource) and inputs.ndim > 2:
                args = (inputs.contiguous(), weight, *others)
        return _plain_call(func, types, tuple(args), kwargs or {})

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls,
        func: OpOverload,
        types: object,
        args: Sequence[Native] = (),
        kwargs: Mapping[str, Native] | None = None,
    ) -> Native:
        """torch calls this in place of each operation `func` that has a lazy argument."""
        kwargs = kwargs or {}
        result = _SHORTCUTS[func](*args, **kwargs) if func in _SHORTCUTS else None
        if result is not None:
            return result
        # Later operations must see what this one writes. So if it works in place, its arguments are cached.
        may_write = func._schema.is_mutable  # noqa: SLF001
        plain_args, plain_kwargs = tree_map(lambda leaf: _materialized(leaf, may_write), (args, kwargs))
        return func(*plain_args, **plain_kwargs)


def _materialized(argument: Native, cache: bool = False) -> Native:
    """A lazy weight as a plain tensor, and anything else as it is."""
    if not isinstance(argument, _Lazy):
        return argument
    whole = argument.source.whole(cache).to(argument.dtype)
    return whole.T if argument.transposed else whole


# Each of these takes the arguments of an operation, and gives None if that needs the whole weight.


def _permuted(weight: _Lazy, axes: Sequence[int] = (1, 0)) -> Tensor | None:
    if weight.ndim != 2 or axes[0] % 2 == 0:
        return None
    return _Lazy(weight.source, weight.dtype, not weight.transposed)


def _swapped(weight: _Lazy, first: int, second: int) -> Tensor | None:
    return _permuted(weight) if (first - second) % 2 else None


def _converted(weight: _Lazy, dtype: torch.dtype | None = None, **options: object) -> Tensor | None:
    """Mixed precision converts a weight before each product."""
    if dtype is None or options or not (dtype.is_floating_point and isinstance(weight.source, LowRankSource)):
        return None
    if dtype.itemsize >= weight.dtype.itemsize:  # a copy that the module may write to, or a rounding undone
        return None
    return _Lazy(weight.source, dtype, weight.transposed)


def _looked_up(table: Tensor, indices: Tensor, *options: object) -> Tensor | None:
    """The options matter only to gradients."""
    if not isinstance(table, _Lazy) or table.transposed:
        return None
    rows = table.source.look_up(indices)
    return None if rows is None else rows.to(table.dtype)


def _product_with_bias(bias: Tensor | None, left: Tensor, right: Tensor, **factors: float) -> Tensor | None:
    if not isinstance(right, _Lazy) or factors or left.dtype != right.dtype:
        return None
    return right.source.product(_materialized(left), right.transposed, _materialized(bias))


_SHORTCUTS: dict[OpOverload, Callable[..., Tensor | None]] = {
    _aten.t.default: _permuted,
    _aten.permute.default: _permuted,
    _aten.transpose.int: _swapped,
    _aten._to_copy.default: _converted,  # noqa: SLF001
    _aten.embedding.default: _looked_up,
    _aten.addmm.default: _product_with_bias,
    _aten.mm.default: lambda left, right: _product_with_bias(None, left, right),
}
