"""A plain Python function as a problem."""

import math
import reprlib
from collections.abc import Callable
from typing import Any

from zoma_node import log
from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Array, Arrays
from zoma_node.method.directions import Probe
from zoma_node.method.oracle_log import not_finite
from zoma_node.problems.base import Context, Problem


class FunctionProblem(Problem):
    """Calls `loss(x, y, sample, node)` for each value or, if batched, once with a row a value."""

    library = "any"
    _has_own_point = False

    def __init__(
        self, loss: Callable[..., Any], dims: tuple[int, int], context: Context, batched: bool
    ) -> None:
        self._loss, self._node, self._batched = loss, context.node, batched
        self.dim_x, self.dim_y = dims
        self._rows: Array = context.data
        self.size = None if context.data is None else len(context.data)

    def place(self, arrays: Arrays) -> None:
        if self._rows is not None:
            has_float64 = not str(arrays.device).startswith("mps")
            self._rows = arrays.put_exact(self._rows) if has_float64 else arrays.put(self._rows)

    def probed(self, probe: Probe, sample: Array) -> Array:
        self._has_own_point = True
        try:
            return super().probed(probe, sample)
        finally:
            self._has_own_point = False

    def values(self, x: Array, y: Array, samples: Array) -> Array:
        try:
            return self._values(x, y, samples)
        except RuntimeError as error:  # torch's products refuse a mix of precisions
            if self._rows is None or self._rows.dtype == x.dtype or "double" not in str(error).lower():
                raise
        self._rows = self.arrays.cast(self._rows)
        values = self._values(x, y, samples)
        log.warning(
            "the objective cannot combine float64 rows with a float32 model, so its rows are rounded to "
            "float32. To keep them exact, convert only the entries that meet the model, with .float()."
        )
        return values

    def _values(self, x: Array, y: Array, samples: Array) -> Array:
        if not self._has_own_point:
            x, y = x * 1, y * 1  # copies, so that a function which changes its arguments does no harm
        given = samples if self._rows is None else self._rows[samples]
        if self._batched:
            return self._loss(x, y, given, self._node)
        values: list[float] = []
        try:
            for point in zip(x, y, samples.tolist() if self._rows is None else given, strict=True):
                values.append(self._one_value(*point))
        except BaseException:
            self.oracle_log.last_samples = samples[len(values) : len(values) + 1]
            self.oracle_log.values_asked -= len(x) - len(values) - 1
            raise
        return values

    def _one_value(self, x: Array, y: Array, sample: Any) -> float:
        returned = self.oracle_log.caller.call(1, self._loss, x, y, sample, self._node)
        try:
            if isinstance(returned, str | bytes):
                raise TypeError
            value = float(returned.item() if hasattr(returned, "item") else returned)
        except (TypeError, ValueError, RuntimeError, OverflowError):
            what = (
                f"the shape {tuple(returned.shape)}"
                if getattr(returned, "ndim", 0)
                else reprlib.repr(returned)
            )
            raise ObjectiveError(
                f"the objective returned {what}. Return one number, or set `problem.batched: true` if it "
                "takes a row for each point."
            ) from None
        if not math.isfinite(value):
            raise not_finite(value, x)
        return value
