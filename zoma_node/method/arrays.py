"""Where a node's arrays live. The few operations that NumPy and torch spell differently are here."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zoma_node.method.draws import Array, Stream

HostArray = NDArray[Any]


class Arrays:
    """NumPy on the CPU. `xp` is the library itself, for the functions that both spell alike."""

    xp: Any = np
    device: Any = "cpu"
    is_host = True
    piece = 1 << 17  # entries that are worked on at a time, so that they stay in the cache

    def __init__(self, dtype: str = "float64") -> None:
        self.host_dtype = np.dtype(dtype)
        self.dtype: Any = self.host_dtype

    def __str__(self) -> str:
        return f"{self.xp.__name__} on {self.device}"

    def put(self, values: ArrayLike) -> Array:
        """Numbers from the host, in the run's precision."""
        return np.asarray(values, self.host_dtype)

    def put_exact(self, values: HostArray) -> Array:
        """An array from the host, keeping its type."""
        return values

    def get(self, array: Array) -> HostArray:
        return np.asarray(array)

    def numbers(self, returned: Any) -> Array:
        """An objective's values, in the precision it gave them: they are rounded only after subtraction."""
        values = np.asarray(returned)
        return values if values.dtype.kind == "f" else values.astype(float, casting="safe")

    def cast(self, array: Array) -> Array:
        return np.asarray(array, self.host_dtype)

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self.host_dtype)

    def empty(self, size: int) -> Array:
        return np.empty(size, self.host_dtype)

    def stack(self, rows: Sequence[Array]) -> Array:
        return np.array(rows)

    def row(self, rows: Array, index: int) -> Array:
        return rows[index]

    def arange(self, stop: int) -> Array:
        return np.arange(stop)

    def row_norms(self, rows: Array) -> Array:
        return np.sqrt(np.einsum("...i,...i->...", rows, rows))[..., None]

    def row_sum(self, rows: Array) -> Array:
        """In their order, without BLAS."""
        return rows[0] if len(rows) == 1 else np.add.reduce(rows)

    def sort_falling(self, rows: Array) -> Array:
        return np.sort(rows)[..., ::-1]

    def running_sums(self, rows: Array) -> Array:
        return rows.cumsum(-1)

    def stream(self) -> Stream:
        return Stream(self.host_dtype)
