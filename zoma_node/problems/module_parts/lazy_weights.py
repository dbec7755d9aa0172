"""A probe's weights as lazy tensors, whose entries are computed only while an operation uses them.

A `Probe` is a point near the model, and can compute any span of its entries on demand. With lazy weights,
a forward pass at that point holds one weight at a time, or only some rows of it. Only a weight that is used
often, or by an operation in place, is kept to the end of the pass.

A write to a lazy weight would not reach its views. So a trial pass finds the weights that the module writes
to (see `dry_run.py`), and the module is given plain copies of those.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch._ops import OpOverload

from zoma_node.method.arrays import Native
from zoma_node.method.directions import Probe
from zoma_node.method.pieces import pieces
from zoma_node.method.torch_arrays import as_tensor
from zoma_node.problems.module_parts.tensor_trees import tree_map
from zoma_node.problems.module_parts.weight_layout import WeightLayout, Weights

_SMALL = 1 << 12  # entries; a weight with no more is computed at once, since waiting would save little
_BLOCK = 1 << 20  # entries of a matrix that are computed and multiplied at a time
_ROW_COST = 1 << 15  # entries that could be computed in the fixed time that each call of `probe.part` takes
# Tied embeddings are used twice. A weight that is used more often, as in a recurrence, is cached.
_USES_WITHOUT_CACHE = 2
_aten = torch.ops.aten


def lazy_weights(probe: Probe, layout: WeightLayout) -> Weights:
    """The module's trainable weights at the probe."""
    return {name: _lazy_weight(probe, layout.starts[name], shape) for name, shape in layout.shapes.items()}


def _lazy_weight(probe: Probe, start: int, shape: torch.Size) -> Tensor:
    if shape.numel() > _SMALL:
        return _Lazy(_Source(probe, start, shape))
    return as_tensor(probe.part(slice(start, start + shape.numel()))).view(shape)


class _Source:
    """Computes the entries of one weight, which begin at the index `start` of the probe."""

    def __init__(self, probe: Probe, start: int, shape: torch.Size) -> None:
        self.probe = probe
        self.shape = shape
        self._start = start
        self._uses = 0
        self._cached: Tensor | None = None

    @property
    def _is_used_often(self) -> bool:
        return self._uses >= _USES_WITHOUT_CACHE

    def rows(self, rows: slice) -> Tensor:
        width = math.prod(self.shape[1:])
        span = slice(self._start + rows.start * width, self._start + rows.stop * width)
        return as_tensor(self.probe.part(span)).view(-1, *self.shape[1:])

    def whole(self, cache: bool) -> Tensor:
        """The whole weight. With `cache`, or once it has been used often, later uses get the same tensor."""
        whole = self.rows(slice(0, self.shape[0])) if self._cached is None else self._cached
        if cache or self._is_used_often:
            self._cached = whole
        self._uses += 1
        return whole

    def is_worth_looking_up(self, row_count: int) -> bool:
        """Whether to compute so many single rows of this matrix, in place of the whole."""
        is_cheaper = row_count * (_ROW_COST + self.shape[1]) < self.shape.numel()
        return is_cheaper and row_count > 0 and self._cached is None

    def look_up(self, indices: Tensor) -> Tensor:
        """`matrix[indices]`, for which only those rows are computed. That is too cheap to count as a use."""
        distinct_rows, positions = torch.unique(indices, return_inverse=True)
        if distinct_rows[0] < 0 or distinct_rows[-1] >= self.shape[0]:
            raise IndexError("index out of range in self")  # as torch says it
        return torch.cat([self.rows(slice(row, row + 1)) for row in distinct_rows.tolist()])[positions]

    def is_worth_blocks(self) -> bool:
        """Whether to multiply by this matrix a block of rows at a time, in place of the whole."""
        return self._cached is None and not self._is_used_often and self.shape.numel() > _BLOCK

    def multiply_in_blocks(self, left: Tensor, transposed: bool) -> Tensor:
        """`left @ matrix`, or `left @ matrix.T`. A vocabulary's matrix may be a third of the model."""
        self._uses += 1
        right_shape = self.shape[::-1] if transposed else self.shape
        product = left.new_zeros(len(left), right_shape[1])
        if left.shape[1] != right_shape[0]:
            raise RuntimeError(
                f"the shapes {tuple(left.shape)} and {tuple(right_shape)} cannot be multiplied"
            )
        for rows in pieces(slice(0, self.shape[0]), max(1, _BLOCK // self.shape[1])):
            if transposed:
                product[:, rows].addmm_(left, self.rows(rows).T)
            else:
                product.addmm_(left[:, rows], self.rows(rows))
        return product


class _Lazy(Tensor):
    """A weight or its transpose. It has no storage, so an operation gets the probe's entries, or fails."""

    # With this off, every operation reaches `__torch_dispatch__`, and its result is a plain tensor.
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]  # noqa: SLF001
    source: _Source
    transposed: bool

    @staticmethod
    def __new__(cls: type["_Lazy"], source: _Source, transposed: bool = False) -> "_Lazy":
        z = as_tensor(source.probe.z)  # the model, for its precision and device
        shape = source.shape[::-1] if transposed else source.shape
        strides = (1, source.shape[1]) if transposed else None  # as the transpose of a plain matrix has
        lazy: _Lazy = Tensor._make_wrapper_subclass(  # noqa: SLF001
            cls, shape, strides, dtype=z.dtype, device=z.device
        )
        lazy.source = source
        lazy.transposed = transposed
        return lazy

    def data_ptr(self) -> int:
        """There is no storage, so compiled code that wants the address must fail, and not read from null."""
        raise RuntimeError("the address of a weight was asked for")

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls,
        func: OpOverload,
        types: object,
        args: Sequence[Native] = (),
        kwargs: Mapping[str, Native] | None = None,
    ) -> Native:
        """torch calls this in place of each operation `func` that has a lazy argument.

        A transpose, an embedding and a matrix product may do without the whole weight. All others get it.
        """
        if func is _aten.t.default and args[0].ndim == 2:
            return _Lazy(args[0].source, not args[0].transposed)

        if func is _aten.embedding.default:
            table, indices = args[:2]
            is_lazy_table = isinstance(table, _Lazy) and not table.transposed
            if is_lazy_table and table.source.is_worth_looking_up(indices.numel()):
                return table.source.look_up(indices)

        # The only keywords are addmm's factors alpha and beta, which the blocks do not apply.
        if func in (_aten.mm.default, _aten.addmm.default) and not kwargs:
            right = args[-1]
            if isinstance(right, _Lazy) and right.source.is_worth_blocks():
                *bias, left = tree_map(_materialized, args[:-1])  # only addmm has a bias
                product = right.source.multiply_in_blocks(left, right.transposed)
                return product.add_(*bias) if bias else product

        # Later operations must see what this one writes. So if it works in place, its arguments are cached.
        may_write = func._schema.is_mutable  # noqa: SLF001
        plain_args, plain_kwargs = tree_map(lambda leaf: _materialized(leaf, may_write), (args, kwargs or {}))
        return func(*plain_args, **plain_kwargs)


def _materialized(argument: object, cache: bool = False) -> object:
    """A lazy weight as a plain tensor, and anything else as it is."""
    if not isinstance(argument, _Lazy):
        return argument
    whole = argument.source.whole(cache)
    return whole.T if argument.transposed else whole
