"""A plain Python function as a problem."""

import math
import reprlib
from collections.abc import Callable
from typing import cast

from zoma_node import log
from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Array, Arrays, HostArray, Native
from zoma_node.method.directions import Probe
from zoma_node.method.oracle_log import not_finite
from zoma_node.problems.base import Context, Problem


class FunctionProblem(Problem):
    """Calls the user's `loss(x, y, sample, node)` for each value.

    The sample is a row of the node's data, or a random seed if there is no data. If `batched`, one call
    computes many values, and x, y and the sample have a row for each.
    """

    library = "any"

    def __init__(
        self, loss: Callable[..., Native], dims: tuple[int, int], context: Context, batched: bool
    ) -> None:
        self.dim_x, self.dim_y = dims
        self.size = None if context.data is None else len(context.data)
        self._loss = loss
        self._node = context.node
        self._batched = batched
        self._rows: Array | None = context.data
        self._point_is_disposable = False  # whether the function may change x and y without harm

    def place(self, arrays: Arrays) -> None:
        """Move the rows to the device. They stay in float64 if it has that, whatever the run's precision."""
        if self._rows is not None:
            host_rows = cast(HostArray, self._rows)
            has_float64 = not str(arrays.device).startswith("mps")
            self._rows = arrays.put_exact(host_rows) if has_float64 else arrays.put(host_rows)

    def probed(self, probe: Probe, sample: Array) -> Array:
        """Evaluate one point of a large model. It is written out for this call alone, so it needs no copy."""
        self._point_is_disposable = True
        try:
            return super().probed(probe, sample)
        finally:
            self._point_is_disposable = False

    def values(self, x: Array, y: Array, samples: Array) -> Native:
        """The function's values. If torch refuses to mix precisions, the rows are rounded from then on."""
        try:
            return self._call_loss(x, y, samples)
        except RuntimeError as error:
            # torch has no class for that error, but its message names the type Double.
            if self._rows is None or self._rows.dtype == x.dtype or "double" not in str(error).lower():
                raise
        self._rows = self.arrays.cast(self._rows)
        values = self._call_loss(x, y, samples)
        log.warning(
            "the objective cannot combine float64 rows with a float32 model, so its rows are rounded to "
            "float32. To keep them exact, convert only the entries that meet the model, with .float()."
        )
        return values

    def _call_loss(self, x: Array, y: Array, samples: Array) -> Native:
        if not self._point_is_disposable:
            # The products are copies, so that a function which changes its arguments does no harm.
            x = x * 1
            y = y * 1
        if self._batched:
            rows_or_seeds = samples if self._rows is None else self._rows[samples]
            return self._loss(x, y, rows_or_seeds, self._node)

        # A seed is passed as a Python int, which every random library accepts.
        rows_or_seeds = samples.tolist() if self._rows is None else self._rows[samples]
        values: list[float] = []
        try:
            for point_x, point_y, sample in zip(x, y, rows_or_seeds, strict=True):
                values.append(self._one_value(point_x, point_y, sample))
        except BaseException:
            # The log has counted the whole batch. Blame only the sample that failed, and take back the rest.
            failed = len(values)
            never_called = len(x) - failed - 1
            self.oracle_log.last_samples = samples[failed : failed + 1]
            self.oracle_log.values_asked -= never_called
            raise
        return values

    def _one_value(self, x: Array, y: Array, sample: Array | int) -> float:
        """The function's value at one point, after a check that it is one finite number."""
        returned = self.oracle_log.caller.call(1, self._loss, x, y, sample, self._node)
        if isinstance(returned, str | bytes):  # `float` would parse these
            raise _not_a_number(returned)
        try:
            value = float(returned.item() if hasattr(returned, "item") else returned)
        except (TypeError, ValueError, RuntimeError, OverflowError):
            raise _not_a_number(returned) from None
        if not math.isfinite(value):
            raise not_finite(value, x)
        return value


def _not_a_number(returned: Native) -> ObjectiveError:
    is_array = getattr(returned, "ndim", 0)
    shown = f"the shape {tuple(returned.shape)}" if is_array else reprlib.repr(returned)
    return ObjectiveError(
        f"the objective returned {shown}. Return one number, or set `problem.batched: true` if it "
        "takes a row for each point."
    )
