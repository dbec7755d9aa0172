"""Telling a run that has blown up.

A diverging run need not reach infinity: once z + δ rounds to z, its estimates vanish and it stalls. So a
model also counts as diverged when it is too large for a probe of length δ to change it.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import HostArray

DIVERGED = "the run diverged"
_REMEDY = "Lower step_x and step_y, or set `step_x: auto`."
_LEAST_PROBE = 4  # roundings of an entry, below which a difference is mostly noise
_LIMIT_WITH_GROWING_PROBES = 1e15  # about where float64 no longer holds whole numbers


class Guard(Protocol):
    def check(self, values: HostArray, *, is_model: bool = True) -> None:
        """Raise if a value is not finite, or if the values are a model and have grown too large."""


class DivergenceGuard:
    def __init__(
        self, smoothing: float | None, dtype: str, own_parts: Sequence[str] = (), scale: float = 1.0
    ) -> None:
        """`smoothing` is δ, or None if the probes grow with the model. The limit is then in units of `scale`.

        Errors name the user's `own_parts`.
        """
        self._other_causes = f" The cause may also lie in your {' or '.join(own_parts)}." if own_parts else ""
        self._smoothing = smoothing
        self._dtype = dtype
        eps = float(np.finfo(dtype).eps)
        self._limit = smoothing / eps / _LEAST_PROBE if smoothing else scale * _LIMIT_WITH_GROWING_PROBES
        self._squared_limit = np.float64(self._limit * self._limit)

    def check(self, values: HostArray, *, is_model: bool = True) -> None:
        if values.dot(values) < self._squared_limit:  # the usual case, in one quick call
            return
        largest = float(np.maximum(values.max(), -values.min()))
        if not np.isfinite(largest):
            raise RunError(f"{DIVERGED}: it produced NaN or infinity. {_REMEDY}{self._other_causes}")
        if is_model and largest > self._limit:
            reached = f"the model reached {largest:.3g}, {self._why_too_large()}"
            raise RunError(f"{DIVERGED}: {reached}{self._other_causes}")

    def _why_too_large(self) -> str:
        if self._smoothing:
            return (
                f"where {self._dtype} cannot resolve a probe of {self._smoothing:g}. {_REMEDY} "
                "If values this large are right, raise estimator.smoothing."
            )
        return (
            "so the objective seems to have no least value in x, or no greatest in y. "
            "Check its sign, or set problem.constraint_x and constraint_y. "
            "If values this large are right, set problem.scale_x."
        )
