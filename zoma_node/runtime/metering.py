"""The parts of a real node's method, wrapped so that they count their oracle calls and their time."""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from zoma_node.method.arrays import Array, Arrays, HostArray
from zoma_node.method.mixer import Frame, Mixer, MixerState, Post, Send
from zoma_node.method.node_estimator import Estimate, Estimator, NodeEstimate, NodeEstimator
from zoma_node.method.pooling import ShareWires
from zoma_node.method.trials import Trials
from zoma_node.runtime.costs import Costs

Returned = TypeVar("Returned")
CountCalls = Callable[[int], None]
"""Is told of so many more oracle calls."""


class TimedMixer:
    def __init__(self, inner: Mixer, costs: Costs) -> None:
        self.segment_bytes = inner.segment_bytes
        self._inner = inner
        self._costs = costs

    def init(self) -> MixerState:
        return self._inner.init()

    def flow(
        self, state: MixerState, v: HostArray, round_: int, phase: int, span: slice, send: Send
    ) -> HostArray:
        began_at = time.monotonic()
        try:
            return self._inner.flow(state, v, round_, phase, span, send)
        finally:
            self._costs.count_exchange(began_at)

    def begin_flow(
        self, state: MixerState, v: HostArray, round_: int, span: slice, post: Post
    ) -> Callable[[], HostArray]:
        finish = _timed(self._costs, partial(self._inner.begin_flow, state, v, round_, span, post))
        return partial(_timed, self._costs, finish)


class TimedShareWires:
    def __init__(self, inner: ShareWires, costs: Costs) -> None:
        self._inner = inner
        self._costs = costs

    def share(self, peer: int, payload: bytes) -> None:
        _timed(self._costs, partial(self._inner.share, peer, payload))

    def take_share(self, peer: int) -> Frame:
        return _timed(self._costs, partial(self._inner.take_share, peer))


def _timed(costs: Costs, exchange: Callable[[], Returned]) -> Returned:
    began_at = time.monotonic()
    try:
        return exchange()
    finally:
        costs.count_exchange(began_at)


class _WrappedEstimator:
    """Passes on all but `update`, which each subclass defines."""

    def __init__(self, inner: Estimator) -> None:
        self._inner = inner
        self.init = inner.init
        self.is_refresh = inner.is_refresh
        self.joined = inner.joined


class CountedEstimator(_WrappedEstimator):
    def __init__(self, inner: NodeEstimator, count_calls: CountCalls) -> None:
        super().__init__(inner)
        self._update = inner.update
        self._count_calls = count_calls

    def update(self, state: Estimate, z: Array, round_: int, refresh: bool) -> Estimate:
        assert isinstance(state, NodeEstimate)
        updated = self._update(state, z, round_, refresh)
        self._count_calls(updated.grace.calls - state.grace.calls)
        return updated


class SlowedEstimator(_WrappedEstimator):
    """For an emulated device, whose estimates take `slowdown` times as long."""

    def __init__(self, inner: Estimator, slowdown: float, arrays: Arrays) -> None:
        super().__init__(inner)
        self._slowdown = slowdown
        self._arrays = arrays

    def update(self, state: Estimate, z: Array, round_: int, refresh: bool) -> Estimate:
        began_at = time.monotonic()
        updated = self._inner.update(state, z, round_, refresh)
        _slow_down(began_at, self._slowdown, self._arrays)
        return updated


@contextlib.contextmanager
def metering_trials(
    trials: Trials, count_calls: CountCalls, slowdown: float, arrays: Arrays
) -> Iterator[None]:
    """Counts the oracle calls that the tuner makes in this context, and slows them on an emulated device."""
    before = trials.calls
    began_at = time.monotonic()
    yield
    if slowdown > 1:
        _slow_down(began_at, slowdown, arrays)
    count_calls(trials.calls - before)


def _slow_down(began_at: float, slowdown: float, arrays: Arrays) -> None:
    arrays.get(arrays.zeros(1))  # waits for an accelerator, which may still be at work
    time.sleep((slowdown - 1) * (time.monotonic() - began_at))
