"""Telling a run that has blown up."""

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import HostArray

DIVERGED = "the run diverged"
_REMEDY = "Lower step_x and step_y, or set `step_x: auto`."


class DivergenceGuard:
    """A diverging run need not reach infinity: once z + δ rounds to z, estimates vanish and it stalls."""

    def __init__(self, smoothing: float | None, dtype: str) -> None:
        """With no `smoothing`, the probes grow with the model."""
        self._smoothing, self._dtype = smoothing, dtype
        self._limit = smoothing / float(np.finfo(dtype).eps) / 4 if smoothing else 1e15
        self._squared_limit = np.float64(self._limit) ** 2

    def check(self, values: HostArray, *, is_model: bool = True) -> None:
        if values.dot(values) < self._squared_limit:
            return
        largest = float(np.maximum(values.max(), -values.min()))
        if not np.isfinite(largest):
            raise RunError(f"{DIVERGED}: it produced NaN or infinity. {_REMEDY}")
        if is_model and largest > self._limit:
            why = (
                f"where {self._dtype} cannot resolve a probe of {self._smoothing:g}. {_REMEDY} "
                "If values this large are right, raise estimator.smoothing."
                if self._smoothing
                else "so the objective seems to have no least value in x, or no greatest in y. "
                "Check its sign, or set problem.constraint_x and constraint_y."
            )
            raise RunError(f"{DIVERGED}: the model reached {largest:.3g}, {why}")
