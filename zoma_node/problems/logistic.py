"""Robust logistic regression: with r = xᵀ(a + y) and a label b = ±1,

    Q = loss − ½‖y‖²,   loss = ln((b − r)²/2 + 1) (smooth)   or   max(0, 1 − br) (hinge).

Both losses depend on the margin m = 1 − br alone, since (b − r)² = m². A probe changes m by one term,
so all 2d probes of a sample cost O(d), and the parts of Q that a probe leaves alone cancel unevaluated.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zoma_node.data.scaling import Moments, Scaling
from zoma_node.data.table import Sparse, Table
from zoma_node.errors import InputError, RunError
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.oracle import Differences
from zoma_node.problems.base import Problem

_DENSE_ENTRIES = 1 << 20  # a sparse shard up to this size is quicker with its zeros
_CACHE_SIZED = 1 << 13
_SPREAD_AT_ONCE = 1 << 16
_VECTORS = 12  # of the model's size, which a node holds at the least


def loss(xp: Any, kind: str, margins: Array) -> Array:
    return xp.log1p(0.5 * margins * margins) if kind == "smooth" else margins.clip(0, None)


def slope(kind: str, margins: Array) -> Array:
    """The derivative of the loss in the margin."""
    return margins / (1 + 0.5 * margins * margins) if kind == "smooth" else margins > 0


class RobustLogistic(Problem):
    library = "any"
    _is_plain = False  # whether the rows are a NumPy matrix

    def __init__(self, shard: Table, kind: str) -> None:
        """`shard` has labels of ±1."""
        self._shard, self._kind = shard, kind
        self.dim_x = self.dim_y = shard.width
        self.size = len(shard)

    def start(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.1, 0.1

    def place(self, arrays: Arrays) -> None:
        _check_room(self._shard, arrays)
        self._put_rows(arrays, None)

    def _put_rows(self, arrays: Arrays, scaling: Scaling | None) -> None:
        """Rows are kept times −b, so that the margin is 1 + xᵀ(row − by)."""
        shard, matrix, width = self._shard, self._shard.features, self.dim_x
        del self._shard  # or the rows would be held twice for the whole run
        self._flips = arrays.put(-shard.labels)
        self._penalty, self._two = arrays.put(np.repeat([0, -2], width)), arrays.put([2])[0, ...]
        self._swap = arrays.put_exact(np.roll(np.arange(2 * width), width))
        self._rows: Array
        entries = len(shard) * shard.width
        if isinstance(matrix, Sparse) and entries > max(_DENSE_ENTRIES, 4 * len(matrix.values)):
            shard, offset = scaling.of_table(shard) if scaling else (shard, None)
            matrix = shard.features
            assert isinstance(matrix, Sparse)
            values = matrix.spread(-shard.labels)
            values *= matrix.values
            self._rows = _SparseRows(replace(matrix, values=values), arrays, self._flips, offset)
            return
        rows, step = np.empty((len(shard), width), arrays.host_dtype), max(1, _SPREAD_AT_ONCE // width)
        for start in range(0, len(shard), step):
            some = shard.take(np.arange(start, min(start + step, len(shard))))
            dense = scaling.of_dense(some.dense()) if scaling else some.dense()
            rows[start : start + step] = dense * -some.labels[:, None]
        self._rows, self._is_plain = arrays.put(rows), arrays.xp is np

    def values(self, x: Array, y: Array, samples: Array) -> Array:
        margins = 1 + (x * (self._rows[samples] + self._flips[samples][:, None] * y)).sum(-1)
        return loss(self.arrays.xp, self._kind, margins) - 0.5 * (y * y).sum(-1)

    def gradient(self, x: Array, y: Array, samples: Array) -> Array:
        total = self.arrays.zeros(2 * self.dim_x)
        for some in self._in_chunks(samples):
            margins, by_x, flips = self._margins(x, y, some)
            slopes = self.arrays.cast(slope(self._kind, margins)) / len(samples)
            total[: self.dim_x] += slopes @ by_x
            total[self.dim_x :] += (slopes @ flips) * x
        total[self.dim_x :] -= y
        return total

    def coordinate_differences(self, z: Array, samples: Array, deltas: Array) -> Differences:
        """A probe of x moves the margin by −δb(a + y), and one of y by −δbx. Margins are of order 1."""
        d, shifts, total = self.dim_x, z.take(self._swap), z * deltas
        total *= self._penalty  # ½‖y + δe‖² − ½‖y − δe‖² = 2δy
        if self._is_plain and len(samples) == 1:
            # The usual case. Broadcasting, or a number that is no array, would cost more than the arithmetic.
            shifts *= self._flips[sample := samples.item(), ...]
            by_x = shifts[:d]
            by_x += self._rows[sample]
            margin = np.array(by_x.dot(z[:d]) + 1.0, z.dtype)
            shifts *= deltas
            total += self._loss_change(margin, shifts)
            return Differences(total, 1.0)
        total *= len(samples)
        for some in self._in_chunks(samples):
            moves = shifts * self._flips[some][:, None]
            by_x = moves[:, :d]
            by_x += self._rows[some]
            margins = by_x @ z[:d] + 1.0
            moves *= deltas
            total += self._loss_change(margins[:, None], moves).sum(0)
        return Differences(total, 1.0)

    def _loss_change(self, margins: Array, shifts: Array) -> Array:
        """loss(m + s) − loss(m − s). A difference of logarithms takes only one."""
        ahead, behind = shifts + margins, shifts - margins
        if self._kind == "hinge":
            return ahead.clip(0, None) + behind.clip(None, 0)
        for side in (ahead, behind):
            side *= side
            side += self._two
        ahead /= behind
        return self.arrays.xp.log(ahead)

    def directional_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        xp, kind, d = self.arrays.xp, self._kind, self.dim_x
        x, y, in_x, in_y = z[:d], z[d:], offsets[:, :d], offsets[:, d:]
        margins, by_x, flips = self._margins(x, y, samples)
        here = loss(xp, kind, margins)
        penalty = ((y + 0.5 * in_y) * in_y).sum(1)
        return [
            loss(xp, kind, margins + (by_x * in_x).sum(1)) - here,
            loss(xp, kind, margins + flips * (in_y @ x)) - here - penalty,
        ]

    def _margins(self, x: Array, y: Array, samples: Array) -> tuple[Array, Array, Array]:
        """Each sample's margin, the row −b(a + y) that x multiplies in it, and −b."""
        flips = self._flips[samples]
        by_x = self._rows[samples] + flips[:, None] * y
        return 1 + by_x @ x, by_x, flips

    def _in_chunks(self, samples: Array) -> list[Array]:
        rows = max(1, _CACHE_SIZED // self.dim_x) if self.arrays.xp is np else self.rows_at_once()
        if len(samples) <= rows:
            return [samples]
        return [samples[start : start + rows] for start in range(0, len(samples), rows)]


class StandardizedLogistic(RobustLogistic):
    """With an intercept. The rows wait on the host, in float64, until all nodes' `moments` are pooled."""

    def __init__(self, shard: Table, kind: str) -> None:
        super().__init__(shard, kind)
        self.dim_x = self.dim_y = shard.width + 1
        self._scaling: Scaling | None = None

    def start(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 0.0  # 0.1 would put the margins of many features where the smooth loss is flat

    def place(self, arrays: Arrays) -> None:
        _check_room(self._shard, arrays)
        self.moments = Moments.of(self._shard)

    def standardize(self, scaling: Scaling) -> None:
        if self._scaling is None:
            self._put_rows(self.arrays, scaling)
            self._scaling = scaling
        elif not np.allclose(scaling, self._scaling, rtol=1e-9, atol=1e-9 * scaling.scale):
            raise RunError(
                "another node came back with other data, after this one had standardized its rows. "
                "Start all nodes again."
            )


def _check_room(shard: Table, arrays: Arrays) -> None:
    """One stray index in a tiny sparse file makes a model of any size."""
    needed = _VECTORS * 2 * shard.width * arrays.host_dtype.itemsize
    try:
        np.empty(needed if str(arrays.device) == "cpu" else 0, np.uint8)  # reserved, and never touched
    except (MemoryError, ValueError):  # the second, beyond a 32-bit host's addresses
        raise InputError(
            f"{shard.path}: the dimension is {shard.width:,}, for which each node needs at least "
            f"{needed / 1e9:.1f} GB of memory, more than it can get here. Number the features without gaps, "
            "or use a host with more memory."
        ) from None


class _SparseRows:
    """Sparse rows that are spread out only when drawn, with shapes that do not depend on the draw."""

    def __init__(self, matrix: Sparse, arrays: Arrays, flips: Array, offset: HostArray | None) -> None:
        """Row i is that of `matrix`, plus `flips[i]` times `offset`."""
        self._arrays, self._width = arrays, matrix.shape[1]
        self._flips, self._offset = flips, None if offset is None else arrays.put(offset)
        self._starts, self._columns = arrays.put_exact(matrix.starts), arrays.put_exact(matrix.columns)
        self._values = arrays.put(matrix.values)
        self._slots = arrays.arange(int(np.diff(matrix.starts).max()))

    def __getitem__(self, rows: Array) -> Array:
        arrays = self._arrays
        entries = self._starts[rows][:, None] + self._slots
        inside = entries < self._starts[rows + 1][:, None]
        # Slots beyond a row's end take the first entry, and land in a spare column.
        entries *= inside
        columns = arrays.xp.where(inside, self._columns[entries], self._width)
        dense = arrays.zeros(len(rows), self._width + 1)
        dense[arrays.arange(len(rows))[:, None], columns] = self._values[entries]
        if self._offset is not None:
            dense[:, :-1] += self._flips[rows][:, None] * self._offset
        return dense[:, :-1]
