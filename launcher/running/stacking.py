"""The nodes' methods as one, whose arrays have a row for each node. Only the wires are not theirs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from launcher.compartment import Compartment
from zoma_node.errors import RunError, ZomaError
from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.crew import Crew
from zoma_node.method.directions import dense
from zoma_node.method.divergence import DivergenceGuard
from zoma_node.method.mixer import CompressingMixer, Exchange, Mixed, Mixer, MixerState
from zoma_node.method.round import Estimator, Method
from zoma_node.method.sharing import Sharing
from zoma_node.topology import Topology


class NodeFault(Exception):
    """Its arguments are a node's index and that node's error."""


def stacked(
    methods: Sequence[Method], apart: Sequence[Compartment], topology: Topology, constrained: bool
) -> Method:
    first = methods[0]

    def project(z: Array) -> Array:  # a factory may have given each node constraints of its own
        for own, row in zip(methods, z if z.ndim > 1 else [z], strict=False):
            own.strategy.project(row)
        return z

    strategy = replace(first.strategy, project=project) if constrained else first.strategy
    each = [own.steering.crew.estimators[0] for own in methods]
    crew, guard = Crew(each, first.steering.crew.pool, apart.__getitem__), _Guard(first.guard)
    estimator: Estimator = _Estimators(each, apart, first.arrays)
    if isinstance(first.estimator, Sharing):
        estimator = Sharing(estimator, crew, guard)
    steering = replace(first.steering, crew=crew)
    return Method(estimator, strategy, _Network(methods, topology), guard, first.arrays, steering)


class _Estimates(NamedTuple):
    each: list[Any]
    g: Array = None

    @property
    def calls(self) -> int:
        return sum(own.calls for own in self.each)


class _Estimators:
    """z has a row for each node. Where they share a large model, it is that one vector."""

    def __init__(self, each: Sequence[Any], apart: Sequence[Compartment], arrays: Arrays) -> None:
        self._each, self._apart, self._arrays = each, apart, arrays

    def init(self, z: Array) -> _Estimates:
        return _Estimates([own.init(z[node] if z.ndim > 1 else z) for node, own in enumerate(self._each)])

    def draw(self, round_: int) -> bool:
        return bool(self._each[0].draw(round_))

    def update(self, state: _Estimates, z: Array, round_: int, refresh: bool) -> _Estimates:
        each = state.each  # changed in place, so that only one node's estimate is ever held twice
        for node, own in enumerate(self._each):
            try:
                with self._apart[node]:
                    row = self._arrays.row(z, node) if z.ndim > 1 else z
                    each[node] = own.update(each[node], row, round_, refresh)
            except ZomaError as error:
                raise NodeFault(node, error) from None
        return self._joined(each, z)

    def sharing(self, state: _Estimates, mean: Any, z: Array) -> _Estimates:
        return self._joined(
            [own.sharing(its, mean, z) for own, its in zip(self._each, state.each, strict=True)], z
        )

    def _joined(self, each: list[Any], z: Array) -> _Estimates:
        return _Estimates(
            each, self._arrays.stack([dense(own.g) for own in each]) if z.ndim > 1 else each[0].g
        )


class _Guard(DivergenceGuard):
    def __init__(self, own: DivergenceGuard) -> None:
        self._own = own

    def check(self, values: HostArray, *, is_model: bool = True) -> None:
        try:
            self._own.check(values.ravel(), is_model=is_model)
        except RunError as error:
            raise NodeFault(int(np.abs(np.atleast_2d(values)).max(axis=1).argmax()), error) from None


class _Network(Mixer):
    """The flows of all nodes at once, summed in the order in which each node sums its own."""

    def __init__(self, methods: Sequence[Method], topology: Topology) -> None:
        self._codecs = [own.mixer.codec for own in methods if isinstance(own.mixer, CompressingMixer)]
        self.message_bytes = methods[0].mixer.message_bytes
        # For each node's first neighbour, then its second and so on: nodes, neighbours and weights.
        slots: dict[int, list[tuple[int, int, float]]] = {}
        for node in range(len(topology)):
            for slot, (neighbour, weight) in enumerate(topology.neighbours(node)):
                slots.setdefault(slot, []).append((node, neighbour, weight))
        columns, dtype = (
            (zip(*entries, strict=True) for entries in slots.values()),
            methods[0].arrays.host_dtype,
        )
        self._slots = [(np.array(a), np.array(b), np.array(w, dtype)[:, None]) for a, b, w in columns]

    def init(self) -> MixerState:
        return MixerState([[codec.init() for _ in range(codec.phases)] for codec in self._codecs])

    def update(
        self,
        state: MixerState,
        v: HostArray,
        round_: int,
        phase: int,
        draw: bool,
        exchange: Exchange,
        span: slice,
    ) -> Mixed:
        if self._codecs:
            v = v.copy()
            for row, codec, own in zip(v, self._codecs, state.references, strict=True):
                reference = own[phase][span]
                row[:] = codec.update(reference, codec.encode(reference, row, round_, phase, span.start))
        total = np.zeros_like(v)
        for nodes, neighbours, weights in self._slots:
            total[nodes] += (v[neighbours] - v[nodes]) * weights
        return total, state
