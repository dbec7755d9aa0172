"""Arrays in torch, on the CPU or on an accelerator. Imported only by runs that use torch.

`Arrays` says what each method does.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from zoma_node.method.arrays import Array, Arrays, HostArray, Library

_ACCELERATOR_PIECE = 1 << 24  # entries; smaller pieces would leave an accelerator idle between calls


def as_tensor(array: Array) -> Tensor:
    """Tells the type checker that an array of a run in torch is a tensor."""
    return cast(Tensor, array)


class TorchArrays(Arrays):
    xp = cast(Library, torch)

    def __init__(self, dtype: str, device: str) -> None:
        super().__init__(dtype)
        self.dtype = getattr(torch, dtype)
        self.device = torch.device(device)
        self.is_host = self.device.type == "cpu"
        if not self.is_host:
            self.piece = _ACCELERATOR_PIECE
        self._tables_on_device: dict[tuple[int, ...], Tensor] = {}  # by their shapes, which all differ

    def put(self, values: ArrayLike | Array) -> Tensor:
        if isinstance(values, Tensor):
            return values.detach().to(self.device, self.dtype)
        return self.put_exact(np.asarray(values, self.host_dtype))

    def put_exact(self, values: HostArray) -> Tensor:
        return torch.from_numpy(np.require(values, requirements=["C", "W"])).to(self.device)

    def put_codes(self, codes: HostArray) -> Array:
        # Older torch has no unsigned 16 bits. A negative index counts from the table's end, as it should.
        return codes if self.is_host else self.put_exact(codes.view(f"i{codes.itemsize}"))

    def get(self, array: Array) -> HostArray:
        return np.asarray(as_tensor(array).cpu().numpy())

    def numbers(self, returned: object) -> Tensor:
        if isinstance(returned, Tensor):
            if returned.dtype in (torch.bfloat16, torch.float16):  # too coarse even for their mean
                return returned.detach().float()
            return returned.detach() if returned.is_floating_point() else self.cast(returned)
        values = np.asarray(super().numbers(returned))
        has_float64 = self.device.type != "mps"
        return self.put_exact(values) if has_float64 else self.put(values)

    def cast(self, array: Array) -> Tensor:
        return as_tensor(array).to(self.dtype)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def empty(self, size: int) -> Tensor:
        return torch.empty(size, dtype=self.dtype, device=self.device)

    def arange(self, stop: int) -> Tensor:
        return torch.arange(stop, device=self.device)

    def stack(self, rows: Sequence[Array]) -> Tensor:
        return torch.stack([as_tensor(row) for row in rows])

    def row(self, rows: Array, index: int) -> Tensor:
        # How torch's products round depends on a vector's alignment. A copy has that of a node's vector.
        return as_tensor(rows)[index].clone()

    def row_norms(self, rows: Tensor) -> Tensor:
        norms: Tensor = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        return norms

    def row_sum(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(super().row_sum(rows.numpy())) if self.is_host else rows.sum(0)

    def sort_falling(self, rows: Tensor) -> Tensor:
        return torch.sort(rows, descending=True).values

    def running_sums(self, rows: Tensor) -> Tensor:
        if self.is_host:
            return rows.cumsum(-1)
        # CUDA's cumsum adds in an order that varies from run to run. Hillis and Steele's scan does not.
        shift = 1
        while shift < rows.shape[-1]:
            rows = torch.cat([rows[..., :shift], rows[..., shift:] + rows[..., :-shift]], -1)
            shift *= 2
        return rows

    def look_up(self, table: HostArray, codes: Array) -> Tensor:
        """The table crosses to an accelerator once, and stays there."""
        if self.is_host:
            return torch.from_numpy(super().look_up(table, codes))
        if table.shape not in self._tables_on_device:
            self._tables_on_device[table.shape] = self.put(table)
        return self._tables_on_device[table.shape][as_tensor(codes).long()]
