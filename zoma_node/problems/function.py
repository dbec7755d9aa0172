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

_ROWS_ARE_ROUNDED = (
    "the objective cannot combine float64 rows with a float32 model, so its rows are rounded to "
    "float32. To keep them exact, convert only the entries that meet the model, with .float()."
)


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
            if not self._needs_rounded_rows(error, x):
                raise
        self._round_rows()
        values = self._call_loss(x, y, samples)
        log.warning(_ROWS_ARE_ROUNDED)
        return values

    def values_or_errors(self, x: Array, y: Array, samples: Array) -> list[float | BaseException]:
        """Each row has a call of its own, unless the function is batched.

        A row is asked again only if torch refused its precision, which happens in one batch of a run.
        """
        if self._batched:
            return super().values_or_errors(x, y, samples)
        self.oracle_log.last_samples = samples
        self.oracle_log.values_asked += len(x)
        outcomes = self._call_for_each(x, y, samples, until_failure=False)
        refused = [row for row, outcome in enumerate(outcomes) if self._needs_rounded_rows(outcome, x)]
        if refused:
            self._round_rows()
            self.oracle_log.values_asked += len(refused)
            repeated = self._call_for_each(x[refused], y[refused], samples[refused], until_failure=False)
            for row, outcome in zip(refused, repeated, strict=True):
                outcomes[row] = outcome
            log.warning(_ROWS_ARE_ROUNDED)
        return outcomes

    def _needs_rounded_rows(self, outcome: float | BaseException, x: Array) -> bool:
        return self._rows is not None and self._rows.dtype != x.dtype and is_about_precision(outcome)

    def _round_rows(self) -> None:
        assert self._rows is not None
        self._rows = self.arrays.cast(self._rows)

    def _call_loss(self, x: Array, y: Array, samples: Array) -> Native:
        if self._batched:
            return self._call_for_all(x, y, samples)
        outcomes = self._call_for_each(x, y, samples, until_failure=True)
        if outcomes and isinstance(outcomes[-1], BaseException):
            # The log has counted the whole batch. Blame only the sample that failed, and take back the rest.
            failed = len(outcomes) - 1
            self.oracle_log.last_samples = samples[failed : failed + 1]
            self.oracle_log.values_asked -= len(x) - len(outcomes)
            raise outcomes[-1]
        return outcomes

    def _call_for_all(self, x: Array, y: Array, samples: Array) -> Native:
        """What a batched function returns."""
        x, y = self._disposable(x, y)
        return self._loss(x, y, self._rows_or_seeds(samples), self._node)

    def _call_for_each(
        self, x: Array, y: Array, samples: Array, *, until_failure: bool
    ) -> list[float | BaseException]:
        """The value or the error of each row. With `until_failure`, the list ends at the first error."""
        x, y = self._disposable(x, y)
        # A seed is passed as a Python int, which every random library accepts.
        rows_or_seeds = samples.tolist() if self._rows is None else self._rows[samples]
        caller = self.oracle_log.caller
        outcomes: list[float | BaseException] = []
        for point_x, point_y, sample in zip(x, y, rows_or_seeds, strict=True):
            try:
                returned = caller.call(1, self._loss, point_x, point_y, sample, self._node)
                outcomes.append(finite_number(returned, point_x))
            except (Exception, SystemExit) as error:
                outcomes.append(error)
                if until_failure:
                    break
        return outcomes

    def _rows_or_seeds(self, samples: Array) -> Array:
        return samples if self._rows is None else self._rows[samples]

    def _disposable(self, x: Array, y: Array) -> tuple[Array, Array]:
        """x and y in arrays that a function may change without harm. The products are copies."""
        return (x, y) if self._point_is_disposable else (x * 1, y * 1)


def is_about_precision(error: object) -> bool:
    """Whether it may be torch's refusal to mix precisions. That has no class, but names the type Double."""
    return isinstance(error, RuntimeError) and "double" in str(error).lower()


def finite_number(returned: Native, x: Array) -> float:
    """What the function returned at the point x, after a check that it is one finite number."""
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
