"""Arrays in torch, on the CPU or on an accelerator. Imported only by runs that use torch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from zoma_node.method.arrays import Arrays, HostArray
from zoma_node.method.draws import Array, Stream


class TorchArrays(Arrays):
    xp = torch

    def __init__(self, dtype: str, device: str) -> None:
        super().__init__(dtype)
        self.dtype = getattr(torch, dtype)
        self.device = torch.device(device)
        self.is_host = self.device.type == "cpu"
        if not self.is_host:
            self.piece = 1 << 24

    def put(self, values: ArrayLike) -> Array:
        if isinstance(values, torch.Tensor):
            return values.detach().to(self.device, self.dtype)
        return self.put_exact(np.asarray(values, self.host_dtype))

    def put_exact(self, values: HostArray) -> Array:
        return torch.from_numpy(np.require(values, requirements=["C", "W"])).to(self.device)

    def get(self, array: Array) -> HostArray:
        return np.asarray(array.cpu().numpy())

    def numbers(self, returned: Any) -> Array:
        if isinstance(returned, torch.Tensor):
            return returned.detach() if returned.is_floating_point() else self.cast(returned)
        values = super().numbers(returned)
        return self.put(values) if self.device.type == "mps" else self.put_exact(values)

    def cast(self, array: Array) -> Array:
        return array.to(self.dtype)

    def zeros(self, *shape: int) -> Array:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def empty(self, size: int) -> Array:
        return torch.empty(size, dtype=self.dtype, device=self.device)

    def stack(self, rows: Sequence[Array]) -> Array:
        return torch.stack(list(rows))

    def row(self, rows: Array, index: int) -> Array:
        """A copy, aligned as a node's own vector is. How torch's products round depends on that."""
        return rows[index].clone()

    def arange(self, stop: int) -> Array:
        return torch.arange(stop, device=self.device)

    def row_norms(self, rows: Array) -> Array:
        return torch.linalg.vector_norm(rows, dim=-1, keepdim=True)

    def row_sum(self, rows: Array) -> Array:
        return torch.from_numpy(super().row_sum(rows.numpy())) if self.is_host else rows.sum(0)

    def sort_falling(self, rows: Array) -> Array:
        return torch.sort(rows, descending=True).values

    def running_sums(self, rows: Array) -> Array:
        """CUDA's cumsum adds in an order that varies from run to run."""
        if self.is_host:
            return rows.cumsum(-1)
        for shift in (1 << power for power in range((rows.shape[-1] - 1).bit_length())):
            rows = torch.cat([rows[..., :shift], rows[..., shift:] + rows[..., :-shift]], -1)
        return rows

    def stream(self) -> Stream:
        return _TorchStream(self)


class _TorchStream(Stream):
    """NumPy's draws, so that every device follows the NumPy run. Only their bits cross to an accelerator."""

    def __init__(self, arrays: TorchArrays) -> None:
        super().__init__(arrays.host_dtype)
        self._arrays, self._tables = arrays, dict[int, torch.Tensor]()

    def indices(self, size: int, count: int) -> Array:
        return self._arrays.put_exact(super().indices(size, count))

    def subset(self, size: int, count: int) -> Array:
        return self._arrays.put_exact(super().subset(size, count))

    def _look_up(self, table: Array, codes: Array) -> Array:
        if self._arrays.is_host:
            return torch.from_numpy(super()._look_up(table, codes))
        if table.ndim not in self._tables:
            self._tables[table.ndim] = self._arrays.put(table)
        # Older torch has no unsigned 16 bits. A negative index counts from the table's end, as it should.
        return self._tables[table.ndim][self._arrays.put_exact(codes.view(f"i{codes.itemsize}")).long()]
