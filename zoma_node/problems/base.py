"""The interface that every problem has, built in or a user's.

The methods that a user overrides take and return `Native` arrays, so an override may annotate them as
`numpy.ndarray` or as `torch.Tensor`. `values`, `sample` and `gradient` are inherited from `Oracle`.
"""

import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from zoma_node.errors import ObjectiveError
from zoma_node.method.arrays import Array, Arrays, HostArray, Native
from zoma_node.method.oracle import Oracle
from zoma_node.method.oracle_log import not_finite


class Problem(Oracle):
    """One node's share of min over x, max over y. Set `dim_x` and define `values`; the rest is optional."""

    library: Literal["numpy", "torch", "any"] = "numpy"
    """The kind of arrays that the methods take."""
    start_is_spent = False
    """Whether `start_into` has given away the only copy of the start, which cannot be asked for again."""

    def __init__(self, context: "Context | None" = None) -> None:
        """Keep the context, so that a subclass with no `__init__` of its own can be named as the factory."""
        self.context = context

    def start(self) -> tuple[Native, Native]:
        """x and y at round 0, each a vector or one number for all entries."""
        return 0.0, 0.0

    def start_into(self, x: Array) -> tuple[ArrayLike | None, ArrayLike]:
        """Return `start()`. A node calls this after `place`, with the empty array that is to hold x.

        A problem whose start is too large to hold twice can override it. The override moves the start into
        `x`, sets `start_is_spent`, and returns None in place of x.
        """
        return self.start()

    def place(self, arrays: Arrays) -> None:
        """Called once before the first round. Move data to the device here, with `arrays.put`."""

    def evaluate(self, x: Array, y: Array, samples: Array) -> Array:
        # The product is a copy, in NumPy and torch alike. A user's `values` may reuse its output array.
        return super().evaluate(x, y, samples) * 1

    def values_or_errors(self, x: Array, y: Array, samples: Array) -> list[float | BaseException]:
        """For each row its finite value, or the error that it caused. No row is asked twice.

        This makes one call of `values`. If that call fails, every row gets its error.
        """
        log = self.oracle_log
        log.last_samples = samples
        log.values_asked += len(x)
        try:
            returned = log.caller.call(len(x), self.values, x, y, samples)
            values = one_value_a_point(returned, len(x), self.arrays).tolist()
        except (Exception, SystemExit) as error:
            return [error] * len(x)
        return [finite_or_error(value, point) for value, point in zip(values, x, strict=True)]

    def metrics(self, x: Native, y: Native) -> Mapping[str, float]:
        """Figures to report at the mean model. The run reports their mean over the nodes."""
        return {}

    def live_metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        """Return `metrics` at a model that the run still needs, and so must not be changed.

        The user's `metrics` gets copies. A problem that is too large to copy can override this, and protect
        the model in another way.
        """
        return self.metrics(x * 1, y * 1)

    @property
    def has_metrics(self) -> bool:
        """Whether `metrics` has anything to report. If not, the run spares itself the work of asking."""
        return type(self).metrics is not Problem.metrics

    def close(self) -> None:
        """Called when the node ends, to release what the problem holds."""


@dataclass(frozen=True)
class Context:
    """What a factory is told about the node that it makes a problem for."""

    node: int
    """The node's position in the topology, from 0."""
    name: str
    nodes: int
    """The number of nodes in the topology."""
    seed: int
    """The run's seed, the same on every node."""
    data: HostArray | None = None
    """This node's rows of `problem.data`."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """What the experiment has under `problem.options`."""


def one_value_a_point(returned: object, points: int, arrays: Arrays) -> Array:
    """What a call for so many points returned, after a check of its type and shape."""
    try:
        values = arrays.numbers(returned)
    except (TypeError, ValueError, RuntimeError):
        raise ObjectiveError(f"the objective returned {reprlib.repr(returned)}, not numbers.") from None
    if values.shape != (points,):
        raise ObjectiveError(
            f"the objective returned the shape {tuple(values.shape)} for {points} points. "
            f"Return one value a point, in the shape ({points},)."
        )
    return values


def finite_or_error(value: float, x: Array) -> float | BaseException:
    """The value at the point x, or the error that says that it is not finite."""
    return value if math.isfinite(value) else not_finite(value, x)
