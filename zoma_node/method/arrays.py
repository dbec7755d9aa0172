"""The type of a node's arrays, and where they live.

The method is written once, for NumPy and torch. `Array` lists what it may ask of either, `Library` the
functions that both spell alike, and `Arrays` the operations that they spell differently.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

HostArray = NDArray[Any]
"""A NumPy array in the host's memory, whichever library and device the run computes with."""

Native = Any
"""A value at the border with NumPy, torch or the user's code, whose exact type is theirs to know."""

Same = TypeVar("Same")
"""An array's own type: NumPy's arrays and torch's tensors do not mix in one operation."""

_LOOK_UP_BLOCK = 1 << 15  # values that are looked up at a time, so that they stay in the cache


class Array(Protocol):
    """A NumPy array, or a torch tensor on any device. A reduction gives one with no axes."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def nbytes(self) -> int: ...
    @property
    def dtype(self) -> object: ...
    @property
    def T(self: Same) -> Same: ...

    def __len__(self) -> int: ...
    def __iter__(self: Same) -> Iterator[Same]: ...
    def __float__(self) -> float: ...
    def __getitem__(self: Same, index: Native, /) -> Same: ...
    def __setitem__(self: Same, index: Native, value: Same | float, /) -> None: ...

    def __neg__(self: Same) -> Same: ...
    def __abs__(self: Same) -> Same: ...
    def __add__(self: Same, other: Same | float, /) -> Same: ...
    def __radd__(self: Same, other: Same | float, /) -> Same: ...
    def __sub__(self: Same, other: Same | float, /) -> Same: ...
    def __rsub__(self: Same, other: Same | float, /) -> Same: ...
    def __mul__(self: Same, other: Same | float, /) -> Same: ...
    def __rmul__(self: Same, other: Same | float, /) -> Same: ...
    def __truediv__(self: Same, other: Same | float, /) -> Same: ...
    def __rtruediv__(self: Same, other: Same | float, /) -> Same: ...
    def __floordiv__(self: Same, other: int, /) -> Same: ...
    def __mod__(self: Same, other: Same | int, /) -> Same: ...
    def __matmul__(self: Same, other: Same, /) -> Same: ...
    def __lt__(self: Same, other: Same | float, /) -> Same: ...
    def __gt__(self: Same, other: Same | float, /) -> Same: ...

    @overload
    def sum(self: Same) -> Same: ...
    @overload
    def sum(self: Same, axis: int, /) -> Same: ...
    def max(self: Same) -> Same: ...
    def all(self) -> Native: ...
    def clip(self: Same, low: Native, high: Native, /) -> Same: ...
    def take(self: Same, indices: Same, /) -> Same: ...
    def reshape(self: Same, shape: tuple[int, ...], /) -> Same: ...
    def tolist(self) -> Native: ...


class Library(Protocol):
    """The module `numpy` or `torch`."""

    __name__: str

    def add(self, first: Array, second: Array, /, *, out: Array) -> Array: ...
    def all(self, array: Array | bool, /) -> bool: ...
    def amax(self, array: Array, axis: int, /) -> Array: ...
    def amin(self, array: Array, axis: int, /) -> Array: ...
    def broadcast_to(self, array: Array, shape: tuple[int, ...], /) -> Array: ...
    def concatenate(self, arrays: Sequence[Array], /, axis: int = 0) -> Array: ...
    def isfinite(self, array: Array, /) -> Array: ...
    def log(self, array: Array, /) -> Array: ...
    def log1p(self, array: Array, /) -> Array: ...
    def sqrt(self, array: Array, /) -> Array: ...
    def tile(self, array: Array, repeats: tuple[int, ...], /) -> Array: ...
    def where(self, condition: Array, if_true: Array | float, if_false: Array | float, /) -> Array: ...
    def zeros_like(self, array: Array, /) -> Array: ...


class Arrays:
    """NumPy on the CPU, in the run's precision. `TorchArrays` is its counterpart."""

    xp = cast(Library, np)
    device: Native = "cpu"
    is_host = True  # whether a look at an array costs no wait for a device
    piece = 1 << 17  # entries of a long vector that are worked on at a time, so that they stay in the cache

    def __init__(self, dtype: str = "float64") -> None:
        self.host_dtype = np.dtype(dtype)
        self.dtype: Native = self.host_dtype

    def __str__(self) -> str:
        return f"{self.xp.__name__} on {self.device}"

    @property
    def eps(self) -> float:
        """The relative rounding error of the run's precision."""
        return float(np.finfo(self.host_dtype).eps)

    def put(self, values: ArrayLike | Array) -> Array:
        """The values on the node's device, in the run's precision."""
        return np.asarray(values, self.host_dtype)

    def put_exact(self, values: HostArray) -> Array:
        """The values on the node's device, in the type that they have."""
        return values

    def put_codes(self, codes: HostArray) -> Array:
        """A matrix of unsigned codes on the node's device, for `look_up`."""
        return codes

    def get(self, array: Array) -> HostArray:
        """The array on the host. Where it is there already, the two share their memory."""
        return np.asarray(array)

    def fetch(self, values: Array) -> HostArray:
        """A few values of any floating-point type, on the host in float64."""
        return np.array(values.tolist(), float)

    def numbers(self, returned: object) -> Array:
        """An objective's values, in the precision it gave them: they are rounded only after subtraction."""
        values = np.asarray(returned)
        return values if values.dtype.kind == "f" else values.astype(float, casting="safe")

    def cast(self, array: Array) -> Array:
        """The array in the run's precision."""
        return np.asarray(array, self.host_dtype)

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self.host_dtype)

    def empty(self, size: int) -> Array:
        return np.empty(size, self.host_dtype)

    def arange(self, stop: int) -> Array:
        return self.put_exact(np.arange(stop))

    def stack(self, rows: Sequence[Array]) -> Array:
        return np.array(rows)

    def row(self, rows: Array, index: int) -> Array:
        """One node's vector out of a simulation's rows, on which that node computes as it would alone."""
        return rows[index]

    def row_norms(self, rows: Native) -> Array:
        """The Euclidean norm along the last axis, which is kept with a length of one."""
        norms: HostArray = np.sqrt(np.einsum("...i,...i->...", rows, rows))
        return norms[..., None]

    def row_sum(self, rows: Native) -> Array:
        """The sum of the rows, added in their order. The order of BLAS would depend on the machine."""
        total: HostArray = rows[0] if len(rows) == 1 else np.add.reduce(rows)
        return total

    def sort_falling(self, rows: Native) -> Array:
        """Each row sorted, with its greatest entry first."""
        return np.sort(rows)[..., ::-1]

    def running_sums(self, rows: Native) -> Array:
        """The cumulative sums along each row."""
        sums: HostArray = rows.cumsum(-1)
        return sums

    def look_up(self, table: HostArray, codes: Native) -> Array:
        """`table[codes]` on the node's device, for a matrix from `put_codes`."""
        if table.ndim == 2 or codes.size <= _LOOK_UP_BLOCK:
            found: HostArray = table.take(codes, axis=0)
            return found
        count, width = codes.shape
        values = np.empty(codes.shape, table.dtype)
        height = max(1, _LOOK_UP_BLOCK // width)
        for row in range(0, count, height):
            for column in range(0, width, _LOOK_UP_BLOCK):
                block = np.s_[row : row + height, column : column + _LOOK_UP_BLOCK]
                table.take(codes[block], out=values[block], mode="wrap")  # the default mode would buffer
        return values
