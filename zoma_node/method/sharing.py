"""`strategy: scalars`: the nodes share their estimates as numbers, and never send a model.

Every node gets every node's coefficients, draws their random directions again from the seed, and so has the
mean g. All then hold one model, which is that of ED on the complete graph with weights 1/K.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from zoma_node.method.arrays import Array
from zoma_node.method.divergence import Guard
from zoma_node.method.grace import GraceState
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.node_estimator import Estimate, Estimator, NodeEstimate
from zoma_node.method.numbered import SharedNumbered


@dataclass(frozen=True)
class Sharing:
    """Wraps the estimator of the local nodes, and gives each of them the mean g of all nodes."""

    inner: Estimator
    nodes: LocalNodes
    guard: Guard

    def init(self, z: Array) -> Estimate:
        return self.inner.init(z)

    def is_refresh(self, round_: int) -> bool:
        return self.inner.is_refresh(round_)

    def update(self, state: Estimate, z: Array, round_: int, refresh: bool) -> Estimate:
        by_node = self.inner.update(state, z, round_, refresh).by_node
        # All nodes would compute the same from here on, so one recursion does it for those in this process.
        recursion = self.nodes.estimators[0].recursion.unwrapped
        assert isinstance(recursion, SharedNumbered)
        local_rows = [recursion.numbers_to_share(estimate.grace, round_, refresh) for estimate in by_node]
        rows = self.nodes.pool.gathered(local_rows)
        self.guard.check(rows.ravel(), is_model=False)
        model = z if z.ndim == 1 else z[0]
        shared = recursion.absorb_shared(by_node[0].grace, model, rows, round_, refresh)
        return self.joined([_with_shared(estimate, shared) for estimate in by_node], z)

    def joined(self, by_node: Sequence[NodeEstimate], z: Array) -> Estimate:
        return self.inner.joined(by_node, z)


def _with_shared(estimate: NodeEstimate, shared: GraceState) -> NodeEstimate:
    """The node's estimate with the mean g. It keeps what it has counted and measured by itself."""
    grace = shared._replace(calls=estimate.calls, own_squared_slope=estimate.grace.own_squared_slope)
    return estimate._replace(grace=grace)
