"""The interface that every problem has, built in or a user's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.constraints import Constraint
from zoma_node.method.oracle import Oracle


class Problem(Oracle):
    """One node's share of min over x, max over y. Set `dim_x` and define `values`; the rest is optional."""

    library: Literal["numpy", "torch", "any"] = "numpy"
    """The kind of arrays that the methods take."""
    constraint_x: Constraint | None = None
    constraint_y: Constraint | None = None
    start_is_spent = False

    def __init__(self, context: "Context | None" = None) -> None:
        """A subclass can be named as the factory. With no `__init__` of its own, it keeps its `context`."""
        self.context = context

    def start(self) -> tuple[ArrayLike, ArrayLike]:
        """x and y at round 0, each a vector or one number for all entries."""
        return 0.0, 0.0

    def start_into(self, x: Array) -> tuple[ArrayLike | None, ArrayLike]:
        """`start`, once placed. An override may write into `x` and give None, to let go of its own copy."""
        return self.start()

    def place(self, arrays: Arrays) -> None:
        """Called once before the first round. Move data to the device here, with `arrays.put`."""

    def evaluate(self, x: Array, y: Array, samples: Array) -> Array:
        return super().evaluate(x, y, samples) * 1  # a copy, since `values` may reuse its output array

    def metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        """Figures to report at the mean model. The run reports their mean over the nodes."""
        return {}

    def live_metrics(self, x: Array, y: Array) -> Mapping[str, float]:
        """`metrics` at a model that is in use, and must stay as it is."""
        return self.metrics(x * 1, y * 1)

    @property
    def has_metrics(self) -> bool:
        return type(self).metrics is not Problem.metrics

    def close(self) -> None:
        """Called when the node ends, to release what the problem holds."""


@dataclass(frozen=True)
class Context:
    """What a factory is told about the node that it makes a problem for."""

    node: int
    name: str
    nodes: int
    seed: int
    """The run's seed, the same on every node."""
    data: HostArray | None = None
    """This node's rows of `problem.data`."""
    options: Mapping[str, Any] = field(default_factory=dict)
