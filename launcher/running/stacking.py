"""The parts of a simulation's method. Their arrays have a row for each node, and the flows cross no wire.

Where the nodes hold one large model between them, z is that single vector.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from launcher.compartment import Compartment
from zoma_node.errors import RunError, ZomaError
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.compressor import Codec
from zoma_node.method.constraints import Projection
from zoma_node.method.directions import Gradient, dense
from zoma_node.method.divergence import Guard
from zoma_node.method.mixer import MixerState, Post, Send
from zoma_node.method.node_estimator import Estimate, NodeEstimate, NodeEstimator
from zoma_node.topology import Topology


class NodeFault(Exception):
    """An error of the node in that row."""

    def __init__(self, row: int, error: ZomaError) -> None:
        self.row = row
        self.error = error


@contextlib.contextmanager
def as_node(compartments: Sequence[Compartment], row: int) -> Iterator[None]:
    """Runs the user's code in the compartment of the node in that row, and blames that node for an error."""
    try:
        with compartments[row]:
            yield
    except ZomaError as error:
        raise NodeFault(row, error) from None


def stacked_projection(projections: Sequence[Projection]) -> Projection:
    """Each row by its node's own, since a factory may have given each node other constraints."""

    def project(z: Array) -> Array:
        if z.ndim == 1:
            return projections[0](z)
        for row, project_row in enumerate(projections):
            project_row(z[row])
        return z

    return project


class _Estimates(NamedTuple):
    by_node: list[NodeEstimate]
    g: Gradient

    @property
    def calls(self) -> int:
        return sum(estimate.calls for estimate in self.by_node)

    def with_nodes(self, by_node: Sequence[NodeEstimate]) -> "_Estimates":
        return self._replace(by_node=list(by_node))


class StackedEstimator:
    """Runs each node's estimator in turn, in that node's compartment."""

    def __init__(self, estimators: Sequence[NodeEstimator], compartments: Sequence[Compartment]) -> None:
        self._estimators = estimators
        self._compartments = compartments
        self._arrays = estimators[0].oracle.arrays

    def init(self, z: Array) -> Estimate:
        by_node = [
            estimator.init(z[row] if z.ndim > 1 else z) for row, estimator in enumerate(self._estimators)
        ]
        return self.joined(by_node, z)

    def is_refresh(self, round_: int) -> bool:
        return self._estimators[0].is_refresh(round_)

    def update(self, state: Estimate, z: Array, round_: int, refresh: bool) -> Estimate:
        assert isinstance(state, _Estimates)
        by_node = state.by_node  # changed in place, so that only one node's estimate is ever held twice
        for row, estimator in enumerate(self._estimators):
            try:
                with self._compartments[row]:
                    model = self._arrays.row(z, row) if z.ndim > 1 else z
                    by_node[row] = estimator.update(by_node[row], model, round_, refresh)
            except ZomaError as error:
                raise NodeFault(row, error) from None
        return self.joined(by_node, z)

    def joined(self, by_node: Sequence[NodeEstimate], z: Array) -> Estimate:
        if z.ndim == 1:
            return _Estimates(list(by_node), by_node[0].g)
        return _Estimates(list(by_node), self._arrays.stack([dense(estimate.g) for estimate in by_node]))


class StackedGuard:
    """Blames the node that has the largest entry."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard

    def check(self, values: HostArray, *, is_model: bool = True) -> None:
        try:
            self._guard.check(values.ravel(), is_model=is_model)
        except RunError as error:
            largest_by_row = np.abs(np.atleast_2d(values)).max(axis=1)
            raise NodeFault(int(largest_by_row.argmax()), error) from None


class _Slot(NamedTuple):
    """The links from each node to its n-th neighbour, for the nodes that have so many."""

    nodes: HostArray
    neighbours: HostArray
    weights: HostArray  # as a column


class StackedMixer:
    """The flows of all nodes at once, summed in the order in which each real node sums its own."""

    def __init__(
        self, topology: Topology, codecs: Sequence[Codec], segment_bytes: Sequence[int], size: int, dtype: str
    ) -> None:
        """`codecs` has one for each node, or none without compression. A vector has `size` entries."""
        self.segment_bytes = segment_bytes
        self._codecs = codecs
        self._size = size
        self._dtype = dtype
        links_by_slot: dict[int, list[tuple[int, int, float]]] = {}
        for node in range(len(topology)):
            for slot, (neighbour, weight) in enumerate(topology.neighbours(node)):
                links_by_slot.setdefault(slot, []).append((node, neighbour, weight))
        self._slots = []
        for links in links_by_slot.values():
            nodes, neighbours, weights = zip(*links, strict=True)
            self._slots.append(
                _Slot(np.array(nodes), np.array(neighbours), np.array(weights, dtype)[:, None])
            )

    def init(self) -> MixerState:
        """One reference for each phase and sender is enough, since all who hear a sender hold the same."""
        phases = range(self._codecs[0].phases if self._codecs else 0)
        return MixerState([[np.zeros(self._size, self._dtype) for _ in self._codecs] for _ in phases])

    def flow(
        self, state: MixerState, v: HostArray, round_: int, phase: int, span: slice, send: Send
    ) -> HostArray:
        if self._codecs:
            v = self._as_received(v, state.references[phase], round_, phase, span)
        total = np.zeros_like(v)
        for nodes, neighbours, weights in self._slots:
            total[nodes] += (v[neighbours] - v[nodes]) * weights
        return total

    def begin_flow(
        self, state: MixerState, v: HostArray, round_: int, span: slice, post: Post
    ) -> Callable[[], HostArray]:
        raise AssertionError("a simulation has no latency to hide")

    def _as_received(
        self, v: HostArray, references: Sequence[HostArray], round_: int, phase: int, span: slice
    ) -> HostArray:
        received = np.empty_like(v)
        for row, codec in enumerate(self._codecs):
            reference = references[row][span]
            received[row] = codec.decode(codec.encode(v[row], reference, round_, phase, span), reference)
        return received
