"""The interface that every problem has, built in or a user's.

The methods that a user overrides take and return `Native` arrays, so an override may annotate them as
`numpy.ndarray` or as `torch.Tensor`. `values`, `sample` and `gradient` are inherited from `Oracle`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from zoma_node.method.arrays import Array, Arrays, HostArray, Native
from zoma_node.method.oracle import Oracle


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

    def rows_in_shard(self) -> int | None:
        """What `problem.node_weights: rows` goes by. It is None for a stream."""
        return self.size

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
