"""Where a lazy weight gets its entries at a probe, and the operations that need less than all of them.

    Source            computes some rows at a time, along any kind of direction
    LowRankSource     computes none: it uses the model's own matrix, and adds a small term to the output

Each shortcut returns None where it does not apply, and the operation then gets the whole weight.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zoma_node.method.directions import Probe
from zoma_node.method.low_rank import LowRank
from zoma_node.method.pieces import pieces
from zoma_node.method.torch_arrays import as_tensor

_BLOCK = 1 << 20  # entries of a matrix that are computed and multiplied at a time
_ROW_COST = 1 << 15  # entries that could be computed in the fixed time that each call of `probe.part` takes
# Tied embeddings are used twice. A weight that is used more often, as in a recurrence, is cached.
_USES_WITHOUT_CACHE = 2


def source_of(probe: Probe, start: int, shape: torch.Size) -> "Source":
    """For the weight whose entries begin at the index `start` of the probe."""
    kind = probe.directions.kind
    is_clipped = probe.box is not None and probe.box.bounds_x
    if isinstance(kind, LowRank) and len(shape) == 2 and not is_clipped:
        factors = kind.factors(probe.codes, start)
        if factors:
            return LowRankSource(probe, start, shape, as_tensor(factors[0]), as_tensor(factors[1]))
    return Source(probe, start, shape)


@dataclass
class Source:
    probe: Probe
    start: int
    shape: torch.Size

    def __post_init__(self) -> None:
        self._uses = 0
        self._cached: Tensor | None = None

    def whole(self, cache: bool) -> Tensor:
        """The whole weight. With `cache`, or once it has been used often, later uses get the same tensor."""
        whole = self._rows(slice(0, self.shape[0])) if self._cached is None else self._cached
        if cache or self._is_used_often:
            self._cached = whole
        self._uses += 1
        return whole

    def look_up(self, indices: Tensor) -> Tensor | None:
        """`matrix[indices]`, for which only those rows are computed. That is too cheap to count as a use."""
        is_cheaper = 0 < indices.numel() * (_ROW_COST + self.shape[1]) < self.shape.numel()
        # Reading the indices would mean a wait for an accelerator.
        if not is_cheaper or self._cached is not None or not self.probe.directions.arrays.is_host:
            return None
        distinct_rows, positions = torch.unique(indices, return_inverse=True)
        if distinct_rows[0] < 0 or distinct_rows[-1] >= self.shape[0]:
            raise IndexError("index out of range in self")  # as torch says it
        return torch.cat([self._rows(slice(row, row + 1)) for row in distinct_rows.tolist()])[positions]

    def product(self, left: Tensor, transposed: bool, bias: Tensor | None) -> Tensor | None:
        """`bias + left @ matrix`, or the same with its transpose, a block of rows at a time.

        A vocabulary's matrix may be a third of the model.
        """
        arrays = self.probe.directions.arrays
        block = _BLOCK if arrays.is_host else arrays.piece
        if self._cached is not None or self._is_used_often or self.shape.numel() <= block:
            return None
        self._uses += 1
        right_shape = self.shape[::-1] if transposed else self.shape
        product = left.new_zeros(len(left), right_shape[1])
        if left.shape[1] != right_shape[0]:
            raise RuntimeError(
                f"the shapes {tuple(left.shape)} and {tuple(right_shape)} cannot be multiplied"
            )
        for rows in pieces(slice(0, self.shape[0]), max(1, block // self.shape[1])):
            if transposed:
                product[:, rows].addmm_(left, self._rows(rows).T)
            else:
                product.addmm_(left[:, rows], self._rows(rows))
        return product if bias is None else product.add_(bias)

    @property
    def _is_used_often(self) -> bool:
        return self._uses >= _USES_WITHOUT_CACHE

    def _rows(self, rows: slice) -> Tensor:
        width = math.prod(self.shape[1:])
        span = slice(self.start + rows.start * width, self.start + rows.stop * width)
        return as_tensor(self.probe.part(span)).view(-1, *self.shape[1:])


@dataclass
class LowRankSource(Source):
    """The matrix at the probe is W + t·AᵀB, where W is the model's own, and t the probe's move in x.

    Its `product` may be given a `left` of any floating-point type, and computes in that.
    """

    row_signs: Tensor  # A, with a row for each direction that the probe adds up
    column_signs: Tensor  # B

    def look_up(self, indices: Tensor) -> Tensor | None:
        if self._cached is not None:  # the module may have written to it
            return None
        rows = torch.embedding(self._matrix, indices)
        signs = torch.embedding(self.row_signs.T, indices.flatten())
        rows.view(-1, self.shape[1]).addmm_(signs, self.column_signs, alpha=self.probe.moves[0])
        return rows

    def product(self, left: Tensor, transposed: bool, bias: Tensor | None) -> Tensor | None:
        if self._cached is not None:
            return None
        matrix, inner, outer = self._matrix, self.row_signs, self.column_signs
        if transposed:
            matrix, inner, outer = matrix.T, outer, inner
        along = (left @ inner.T.to(left.dtype)).mul_(self.probe.moves[0])
        outer = outer.to(left.dtype)
        product = along @ outer if bias is None else torch.addmm(bias, along, outer)
        # The small term comes first. Added to an output that has been rounded to 16 bits, it could vanish.
        return product.addmm_(left, matrix.to(left.dtype))

    @property
    def _matrix(self) -> Tensor:
        return as_tensor(self.probe.z)[self.start : self.start + self.shape.numel()].view(self.shape)
