"""Robust logistic regression in z = (x, y): x holds the weights, and y is an adversary's shift of all rows.

For a row a with the label b = ±1, and the prediction r = xᵀ(a + y),

    Q = loss − ½‖y‖²,   loss = ln((b − r)²/2 + 1) (smooth)   or   max(0, 1 − br) (hinge).

Both losses depend on the margin m = 1 − br alone, since (b − r)² = m². The margin is linear in x and in y:

    m = 1 + xᵀ(−ba − by),   ∂m/∂x = −ba − by,   ∂m/∂y = −bx.

The code calls −b a row's sign, and stores the signed rows −ba. A probe of one coordinate changes m by a
single term, so all probes of a sample together cost no more than a few values of Q. The parts of Q that a
probe leaves alone cancel in a difference, and are never evaluated.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from zoma_node.data.scaling import Moments, Scaling
from zoma_node.data.table import Sparse, Table
from zoma_node.errors import InputError, RunError
from zoma_node.method.arrays import Array, Arrays, HostArray, Library, Native
from zoma_node.method.oracle import Differences
from zoma_node.problems.base import Problem
from zoma_node.problems.sparse_rows import SparseRows

LossKind = Literal["smooth", "hinge"]
NUMPY: Library = Arrays.xp  # the module numpy, with the type that `loss` takes

# Dense rows are quicker to use. So a sparse shard is made dense if it then has at most this many entries, or
# at most so many for each value that is not zero.
_DENSE_ENTRIES = 1 << 20
_DENSE_ENTRIES_PER_VALUE = 4
_CONVERTED_ENTRIES = 1 << 16  # are made dense at a time, so that no second copy of a shard is needed
_CACHED_ENTRIES = 1 << 13  # of the rows that NumPy works on at a time, so that they stay in the cache
_MODEL_SIZED_VECTORS = 12  # a node holds at least so many
_TYPICAL_VALUE = 1.0  # of a loss, since margins are of order 1. Rounding error is judged by it
_SCALING_TOLERANCE = 1e-9  # far above the rounding error of sums that are pooled in float64


def loss(xp: Library, kind: LossKind, margins: Array) -> Array:
    if kind == "smooth":
        return xp.log1p(0.5 * margins * margins)
    return margins.clip(0, None)


def slope(kind: LossKind, margins: Array) -> Array:
    """The derivative of the loss in the margin. For the hinge it is a mask, which counts as 0 and 1."""
    if kind == "smooth":
        return margins / (1 + 0.5 * margins * margins)
    is_sloped: Array = margins > 0
    return is_sloped


class _SmoothChange:
    """loss(m + s) − loss(m − s) = ln(((m + s)² + 2) / ((m − s)² + 2)), for one margin m and many shifts s.

    On short vectors, a call of NumPy costs more than its arithmetic. So both sides share one array.
    The bits are those of `RobustLogistic._loss_change`, which serves batches and torch.
    """

    def __init__(self, size: int, dtype: np.dtype[np.floating]) -> None:
        self._both = np.empty(2 * size, dtype)
        self._ahead = self._both[:size]
        self._behind = self._both[size:]
        self._two = np.array(2, dtype)

    def of(self, margin: Native, shifts: HostArray) -> HostArray:
        """The result takes the place of `shifts`."""
        np.add(shifts, margin, self._ahead)
        np.subtract(shifts, margin, self._behind)
        self._both *= self._both
        self._both += self._two
        np.divide(self._ahead, self._behind, shifts)
        np.log(shifts, shifts)
        return shifts


class RobustLogistic(Problem):
    """The problem on one node's rows. A sample is the number of a row."""

    library = "any"

    def __init__(self, shard: Table, kind: LossKind) -> None:
        """`shard` has labels of ±1."""
        self.dim_x = self.dim_y = shard.width
        self.size = len(shard)
        self._shard = shard
        self._kind = kind

    def start(self) -> tuple[float, float]:
        """The first value of every entry of x, and of y. These are the paper's."""
        return 0.1, 0.1

    def place(self, arrays: Arrays) -> None:
        """The node calls this once, with the `arrays` that it has made `self.arrays`."""
        _check_memory(self._shard, arrays)
        self._put_on_device(arrays, scaling=None)

    def _put_on_device(self, arrays: Arrays, scaling: Scaling | None) -> None:
        """Turn the shard into signed rows, and make the constants that `coordinate_differences` needs.

        A `scaling` centres and scales the features, and appends a column of ones for the intercept.
        """
        shard = self._shard
        del self._shard  # or the rows would be held twice for the whole run
        width = self.dim_x
        self._signs = arrays.put(-shard.labels)
        self._penalty_factors = arrays.put(np.repeat([0, -2], width))  # 0 for x's entries, and −2 for y's
        self._deltas: Array | None = None  # for which `_penalty_slopes` has been computed
        self._two = arrays.put([2])[0, ...]  # an array with no axes is added quicker than a Python number
        self._one_margin = arrays.put([0])[0, ...]  # likewise, to hold the margin of a single sample
        self._y_then_x = arrays.put_exact(np.roll(np.arange(2 * width), width))  # indices, kept as integers

        self._rows: Array | SparseRows
        if _stays_sparse(shard):
            # Centring would fill in the zeros. So a row is read as its stored part + its sign · offset.
            offset = None
            if scaling:
                shard, offset = scaling.of_table(shard)
            self._rows = SparseRows(_sparse_signed_rows(shard), arrays, offset, offset_factors=self._signs)
        else:
            self._rows = arrays.put(_dense_signed_rows(shard, scaling, width, arrays))
        self._rows_are_numpy = isinstance(self._rows, np.ndarray)
        if self._rows_are_numpy:
            self._smooth_change = _SmoothChange(2 * width, arrays.host_dtype)

    def values(self, x: Array, y: Array, samples: Array) -> Array:
        margins = 1 + (x * (self._rows[samples] + self._signs[samples][:, None] * y)).sum(-1)
        return loss(self.arrays.xp, self._kind, margins) - 0.5 * (y * y).sum(-1)

    def gradient(self, x: Array, y: Array, samples: Array) -> Array:
        gradient = self.arrays.zeros(2 * self.dim_x)
        for chunk in self._in_chunks(samples):
            signs = self._signs[chunk]
            gradients_in_x = self._margin_gradients_in_x(y, chunk, signs)
            margins = 1 + gradients_in_x @ x
            slopes = self.arrays.cast(slope(self._kind, margins)) / len(samples)
            gradient[: self.dim_x] += slopes @ gradients_in_x
            gradient[self.dim_x :] += (slopes @ signs) * x
        gradient[self.dim_x :] -= y
        return gradient

    def coordinate_differences(self, z: Array, samples: Array, deltas: Array) -> Differences:
        """Q(z + δⱼeⱼ) − Q(z − δⱼeⱼ) for every coordinate j of z = (x, y), summed over the samples.

        The two probes of coordinate j move the margin by ±sⱼ, where sⱼ = δⱼ·∂m/∂zⱼ. So the loss adds
        loss(m + sⱼ) − loss(m − sⱼ) to the difference. The penalty adds −2δⱼzⱼ for a coordinate of y.

        Most of a round's arithmetic is here, on short vectors, so arrays are changed in place where they can.
        """
        if deltas is not self._deltas:  # they seldom change, and never in place
            self._deltas = deltas
            self._penalty_slopes = deltas * self._penalty_factors
        y_and_x = z.take(self._y_then_x)
        # Begin with the penalty's part, which is the same for each sample.
        differences = z * self._penalty_slopes
        if self._rows_are_numpy and len(samples) == 1:
            differences += self._loss_differences_of_one(z, y_and_x, samples, deltas)
        else:
            differences *= len(samples)
            for chunk in self._in_chunks(samples):
                differences += self._loss_differences(z, y_and_x, chunk, deltas).sum(0)
        return Differences(differences, _TYPICAL_VALUE)

    def probe_coordinates(self, z: Array, samples: Array, deltas: Array, coordinates: range) -> Differences:
        span = slice(coordinates.start, coordinates.stop)
        y_and_x = z.take(self._y_then_x)
        differences = (z * deltas * self._penalty_factors)[span] * len(samples)
        for chunk in self._in_chunks(samples):
            differences += self._loss_differences(z, y_and_x, chunk, deltas, span).sum(0)
        return Differences(differences, _TYPICAL_VALUE)

    def _loss_differences(
        self, z: Array, y_and_x: Array, samples: Array, deltas: Array, span: slice = slice(None)
    ) -> Array:
        """loss(m + sⱼ) − loss(m − sⱼ), with a row for each sample and a column for each coordinate j."""
        dim_x = self.dim_x
        # One array becomes in turn (−by, −bx), then ∂m/∂z = (−ba − by, −bx), and then the shifts s.
        shifts = y_and_x * self._signs[samples][:, None]
        gradients_in_x = shifts[:, :dim_x]  # a view, which must be used before `shifts` is scaled
        gradients_in_x += self._rows[samples]
        margins = gradients_in_x @ z[:dim_x] + 1.0
        shifts = shifts[:, span]
        shifts *= deltas[span]
        return self._loss_change(margins[:, None], shifts)

    def _loss_differences_of_one(self, z: Native, y_and_x: Native, samples: Native, deltas: Array) -> Array:
        """`_loss_differences` for one sample and NumPy's arrays, which is the usual case.

        Broadcasting, or a number that is no array, would cost more than the arithmetic. So this works on
        vectors, and holds the sign and the margin in arrays with no axes. It overwrites `y_and_x`.
        Three arguments are untyped, or `Native`, because the type `Array` lacks `item` and `dot`.
        """
        dim_x = self.dim_x
        sample = samples.item()
        shifts = y_and_x
        shifts *= self._signs[sample, ...]
        gradient_in_x = shifts[:dim_x]
        gradient_in_x += self._rows[sample]
        margin = self._one_margin
        margin[()] = gradient_in_x.dot(z[:dim_x]) + 1.0
        shifts *= deltas
        if self._kind == "smooth":
            return self._smooth_change.of(margin, shifts)
        return self._loss_change(margin, shifts)

    def _loss_change(self, margins: Array, shifts: Array) -> Array:
        """loss(m + s) − loss(m − s)."""
        ahead = shifts + margins
        behind = shifts - margins  # this is −(m − s)
        if self._kind == "hinge":
            return ahead.clip(0, None) + behind.clip(None, 0)
        # The difference of the two logarithms is ln(((m + s)² + 2) / ((m − s)² + 2)), which takes only one.
        ahead *= ahead
        ahead += self._two
        behind *= behind
        behind += self._two
        ahead /= behind
        return self.arrays.xp.log(ahead)

    def directional_differences(self, z: Array, samples: Array, offsets: Array) -> list[Array]:
        """For x and for y, the change in Q when that block moves by offsets[i], on the sample samples[i]."""
        xp = self.arrays.xp
        kind = self._kind
        dim_x = self.dim_x
        x, y = z[:dim_x], z[dim_x:]
        x_offsets, y_offsets = offsets[:, :dim_x], offsets[:, dim_x:]
        signs = self._signs[samples]
        gradients_in_x = self._margin_gradients_in_x(y, samples, signs)
        margins = 1 + gradients_in_x @ x
        loss_at_z = loss(xp, kind, margins)
        penalty_change = ((y + 0.5 * y_offsets) * y_offsets).sum(1)  # ½‖y + offset‖² − ½‖y‖²
        loss_with_x_moved = loss(xp, kind, margins + (gradients_in_x * x_offsets).sum(1))
        loss_with_y_moved = loss(xp, kind, margins + signs * (y_offsets @ x))
        return [loss_with_x_moved - loss_at_z, loss_with_y_moved - loss_at_z - penalty_change]

    def _margin_gradients_in_x(self, y: Array, samples: Array, signs: Array) -> Array:
        """∂m/∂x = −ba − by, with a row for each sample. `signs` are those of the samples."""
        return self._rows[samples] + signs[:, None] * y

    def _in_chunks(self, samples: Array) -> list[Array]:
        """The samples in chunks whose rows fit in the cache or, with torch, in the memory budget."""
        length = max(1, _CACHED_ENTRIES // self.dim_x) if self.arrays.xp is NUMPY else self.rows_at_once()
        if len(samples) <= length:
            return [samples]
        return [samples[start : start + length] for start in range(0, len(samples), length)]


class StandardizedLogistic(RobustLogistic):
    """The problem on features that are centred and scaled over all nodes, with a last one for an intercept.

    `place` only computes this node's `moments`. The rows wait on the host, in float64, until the moments of
    all nodes are pooled and `standardize` is called.
    """

    def __init__(self, shard: Table, kind: LossKind) -> None:
        super().__init__(shard, kind)
        self.dim_x = self.dim_y = shard.width + 1
        self._scaling: Scaling | None = None

    def start(self) -> tuple[float, float]:
        return 0.0, 0.0  # 0.1 would put the margins of many features where the smooth loss is flat

    def place(self, arrays: Arrays) -> None:
        _check_memory(self._shard, arrays)
        self.moments = Moments.of(self._shard)

    def standardize(self, scaling: Scaling) -> None:
        """Scale the rows. Later calls, which follow another node's restart, must bring the same scaling."""
        if self._scaling is None:
            self._put_on_device(self.arrays, scaling)
            self._scaling = scaling
        elif not np.allclose(  # a scaling is a pair of vectors: the features' means, and their scales
            scaling, self._scaling, rtol=_SCALING_TOLERANCE, atol=_SCALING_TOLERANCE * scaling.scale
        ):
            raise RunError(
                "another node came back with other data, after this one had standardized its rows. "
                "Start all nodes again."
            )


def _stays_sparse(shard: Table) -> bool:
    if not isinstance(shard.features, Sparse):
        return False
    entries = len(shard) * shard.width
    return entries > max(_DENSE_ENTRIES, _DENSE_ENTRIES_PER_VALUE * len(shard.features.values))


def _sparse_signed_rows(shard: Table) -> Sparse:
    """The rows −ba of a sparse shard."""
    matrix = shard.features
    assert isinstance(matrix, Sparse)
    signed_values = matrix.spread(-shard.labels)
    signed_values *= matrix.values
    return replace(matrix, values=signed_values)


def _dense_signed_rows(shard: Table, scaling: Scaling | None, width: int, arrays: Arrays) -> HostArray:
    """The rows −ba in the run's precision, scaled first if there is a `scaling`."""
    rows = np.empty((len(shard), width), arrays.host_dtype)
    rows_at_once = max(1, _CONVERTED_ENTRIES // width)
    for start in range(0, len(shard), rows_at_once):
        stop = min(start + rows_at_once, len(shard))
        part = shard.take(np.arange(start, stop))
        features = scaling.of_dense(part.dense()) if scaling else part.dense()
        rows[start:stop] = features * -part.labels[:, None]
    return rows


def _check_memory(shard: Table, arrays: Arrays) -> None:
    """Refuse a model that the host cannot hold. One stray index in a tiny sparse file can ask for that."""
    if str(arrays.device) != "cpu":
        return
    model_bytes = 2 * shard.width * arrays.host_dtype.itemsize
    needed = _MODEL_SIZED_VECTORS * model_bytes
    try:
        np.empty(needed, np.uint8)  # the memory is only reserved, and never touched
    except (MemoryError, ValueError):  # the second is for a size beyond a 32-bit host's addresses
        raise InputError(
            f"{shard.path}: the dimension is {shard.width:,}, for which each node needs at least "
            f"{needed / 1e9:.1f} GB of memory, more than it can get here. Number the features without gaps, "
            "or use a host with more memory."
        ) from None
