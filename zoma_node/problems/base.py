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
    """One node's share of the problem: minimise over x, and maximise over y.

    In a subclass, set `dim_x` and define `values`. The rest is optional. Then name the class, or a function
    that returns an instance, as `problem.factory`. See docs/guides/problems.md.
    """

    library: Literal["numpy", "torch", "any"] = "numpy"
    """The kind of arrays that the methods take: NumPy's, torch's, or either."""
    start_is_spent = False
    """Whether `start_into` has given away the only copy of the start, which cannot be asked for again."""

    def __init__(self, context: "Context | None" = None) -> None:
        """Keep the context, so that a subclass with no `__init__` of its own can be named as the factory."""
        self.context = context

    def start(self) -> tuple[Native, Native]:
        """Return x and y at round 0, each as a vector or as one number for all entries. The default is 0."""
        return 0.0, 0.0

    def start_into(self, x: Array) -> tuple[ArrayLike | None, ArrayLike]:
        """Return `start()`. A node calls this after `place`, with the empty array that is to hold x.

        A problem whose start is too large to hold twice can override it. The override moves the start into
        `x`, sets `start_is_spent`, and returns None in place of x.
        """
        return self.start()

    def place(self, arrays: Arrays) -> None:
        """Called once before the first round, to move your data to where the node computes.

        `arrays.put(a)` returns the array `a` on the node's device, in the run's precision.
        """

    def evaluate(self, x: Array, y: Array, samples: Array) -> Array:
        # The product is a copy, in NumPy and torch alike. A user's `values` may reuse its output array.
        return super().evaluate(x, y, samples) * 1

    def metrics(self, x: Native, y: Native) -> Mapping[str, float]:
        """Return names and numbers to report at the mean model. By default there are none.

        The launcher makes every node's problem for this, and reports the mean of their metrics. With
        `strategy: scalars` or a large model, the nodes call it themselves.
        """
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
    """The node's name in the topology."""
    nodes: int
    """The number of nodes in the topology."""
    seed: int
    """The run's seed, the same on every node."""
    data: HostArray | None = None
    """This node's rows of `problem.data`, or None if that key is not set."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """What the experiment has under `problem.options`."""
