"""A probe's weights as tensors that are spelled out only while an operation uses them."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zoma_node.method.directions import Probe
from zoma_node.method.pieces import pieces
from zoma_node.problems.batches import mapped

_SMALL = 1 << 12  # entries of a weight that is not worth putting off
_BLOCK = 1 << 20  # entries of a matrix that are multiplied at a time
_ROW_COST = 1 << 15  # entries that could be spelled out in the time that it takes to begin a row
_USES = 2  # as of tied embeddings. A weight that is used more often, as in a recurrence, is kept
_aten = torch.ops.aten


@dataclass
class _Source:
    probe: Probe
    start: int
    shape: torch.Size
    uses: int = 0
    kept: Tensor | None = None

    def rows(self, rows: slice) -> Tensor:
        width = math.prod(self.shape[1:])
        part: Tensor = self.probe.part(slice(self.start + rows.start * width, self.start + rows.stop * width))
        return part.view(-1, *self.shape[1:])

    def whole(self, keep: bool) -> Tensor:
        whole = self.rows(slice(0, self.shape[0])) if self.kept is None else self.kept
        self.uses += 1
        if keep or self.uses > _USES:
            self.kept = whole
        return whole

    def in_blocks(self) -> bool:
        """Whether this use is to do without the whole."""
        worth = self.kept is None and self.uses < _USES and self.shape.numel() > _BLOCK
        self.uses += worth
        return worth


class _Lazy(Tensor):
    """It has no storage, so no operation can get around the probe: it gets the probe's entries, or fails."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    source: _Source
    transposed: bool

    @staticmethod
    def __new__(cls: Any, source: _Source, transposed: bool = False) -> "_Lazy":
        z, shape = source.probe.z, source.shape
        lazy: _Lazy = Tensor._make_wrapper_subclass(
            cls,
            shape[::-1] if transposed else shape,
            (1, shape[1]) if transposed else None,
            dtype=z.dtype,
            device=z.device,
        )
        lazy.source, lazy.transposed = source, transposed
        return lazy

    def data_ptr(self) -> int:
        raise RuntimeError("the address of a weight was asked for")

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        first, last = args[0], args[-1]
        if func is _aten.t.default and first.ndim == 2:
            return _Lazy(first.source, not first.transposed)
        if func is _aten.embedding.default and isinstance(first, _Lazy) and not first.transposed:
            cheaper = args[1].numel() * (_ROW_COST + first.shape[1]) < first.numel()
            if cheaper and args[1].numel() and first.source.kept is None:
                return _looked_up(first.source, args[1])
        multiplies = func in (_aten.mm.default, _aten.addmm.default) and not kwargs
        if multiplies and isinstance(last, _Lazy) and last.source.in_blocks():
            *bias, left = mapped(_spelled, args[:-1])
            product = _product(left, last)
            return product.add_(*bias) if bias else product
        args, kwargs = mapped(lambda part: _spelled(part, func._schema.is_mutable), (args, kwargs or {}))
        return func(*args, **kwargs)


def lazy_weight(probe: Probe, start: int, shape: torch.Size) -> Tensor:
    if shape.numel() > _SMALL:
        return _Lazy(_Source(probe, start, shape))
    weight: Tensor = probe.part(slice(start, start + shape.numel())).view(shape)
    return weight


def _spelled(part: Any, keep: bool = False) -> Any:
    if not isinstance(part, _Lazy):
        return part
    return part.source.whole(keep).T if part.transposed else part.source.whole(keep)


def _looked_up(table: _Source, indices: Tensor) -> Tensor:
    rows, places = torch.unique(indices, return_inverse=True)
    if rows[0] < 0 or rows[-1] >= table.shape[0]:
        raise IndexError("index out of range in self")
    return torch.cat([table.rows(slice(row, row + 1)) for row in rows.tolist()])[places]


def _product(left: Tensor, right: _Lazy) -> Tensor:
    """One matrix, such as a vocabulary's, may be a third of the model."""
    source, product = right.source, left.new_zeros(len(left), right.shape[1])
    if left.shape[1] != right.shape[0]:
        raise RuntimeError(f"the shapes {tuple(left.shape)} and {tuple(right.shape)} cannot be multiplied")
    for rows in pieces(slice(0, source.shape[0]), max(1, _BLOCK // source.shape[1])):
        if right.transposed:
            product[:, rows].addmm_(left, source.rows(rows).T)
        else:
            product.addmm_(left[:, rows], source.rows(rows))
    return product
