"""A mixer computes a node's flow: it sends a vector v as bytes, and sums Σ wₗ(vₗ − v) over the neighbours ℓ.

A large model is sent in segments, each a message of its own. A long message arrives in several pieces.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.compressor import Codec

Frame = bytes | memoryview
Send = Callable[[Frame], list[list[Frame]]]
"""Sends a payload to every neighbour. Returns the pieces of each one's payload, in node order."""
Post = Callable[[Frame], Callable[[], list[list[Frame]]]]
"""Sends without waiting. What it returns then waits for the neighbours' payloads, as `Send` does."""


class MixerState(NamedTuple):
    # Under compression, the reference for each phase and sender. A node's own comes before its neighbours'.
    references: list[list[HostArray]]


class Mixer(Protocol):
    @property
    def segment_bytes(self) -> Sequence[int]:
        """The payload of each segment of one vector."""

    def init(self) -> MixerState: ...

    def flow(
        self, state: MixerState, v: HostArray, round_: int, phase: int, span: slice, send: Send
    ) -> HostArray:
        """The flow of v, which is that span of the vector of that round and phase. It updates the state."""

    def begin_flow(
        self, state: MixerState, v: HostArray, round_: int, span: slice, post: Post
    ) -> Callable[[], HostArray]:
        """Send the v of phase 0 now. What it returns gives the `flow`. Until then, v must stay as it is."""


class PlainMixer:
    """Sends vectors as they are, in little-endian order."""

    def __init__(self, weights: Sequence[float], segments: Sequence[slice], dtype: str) -> None:
        """`weights` are those of the links to the neighbours, in node order."""
        self._weights = _as_scalars(weights, dtype)
        self._wire_dtype = np.dtype(dtype).newbyteorder("<")
        self.segment_bytes = [(span.stop - span.start) * self._wire_dtype.itemsize for span in segments]

    def init(self) -> MixerState:
        return MixerState([])

    def flow(
        self, state: MixerState, v: HostArray, round_: int, phase: int, span: slice, send: Send
    ) -> HostArray:
        dtype = self._wire_dtype
        messages = send(np.ascontiguousarray(v, dtype).data.cast("B"))
        if not messages:
            return np.zeros_like(v)
        if len(messages[0]) == 1:
            received = []
            for (whole,) in messages:  # this runs in every round, and a comprehension would cost a call
                received.append(np.frombuffer(whole, dtype))
            return _weighted_differences(v, received, self._weights)
        # Piece by piece, so that a long message is never put together, and each piece stays in the cache.
        total = np.empty_like(v)
        start = 0
        for pieces in zip(*messages, strict=True):
            received = [np.frombuffer(piece, dtype) for piece in pieces]
            part = slice(start, start + len(received[0]))
            _weighted_differences(v[part], received, self._weights, out=total[part])
            start = part.stop
        return total

    def begin_flow(
        self, state: MixerState, v: HostArray, round_: int, span: slice, post: Post
    ) -> Callable[[], HostArray]:
        collect = post(np.ascontiguousarray(v, self._wire_dtype).data.cast("B"))
        return lambda: self.flow(state, v, round_, 0, span, send=lambda _sent_already: collect())


class CompressingMixer:
    """Sends vectors through a codec. The node's own enters the flow as its neighbours decode it."""

    def __init__(self, weights: Sequence[float], segments: Sequence[slice], dtype: str, codec: Codec) -> None:
        self._weights = _as_scalars(weights, dtype)
        self._size = segments[-1].stop
        self._dtype = dtype
        self._codec = codec
        self.segment_bytes = [codec.bytes_for(span.stop - span.start) for span in segments]

    def init(self) -> MixerState:
        senders = range(1 + len(self._weights))
        phases = range(self._codec.phases)
        return MixerState([[np.zeros(self._size, self._dtype) for _ in senders] for _ in phases])

    def flow(
        self, state: MixerState, v: HostArray, round_: int, phase: int, span: slice, send: Send
    ) -> HostArray:
        references = [reference[span] for reference in state.references[phase]]
        payload = self._codec.encode(v, references[0], round_, phase, span)
        return self._decoded_flow(v, references, payload, send(payload))

    def begin_flow(
        self, state: MixerState, v: HostArray, round_: int, span: slice, post: Post
    ) -> Callable[[], HostArray]:
        references = [reference[span] for reference in state.references[0]]
        payload = self._codec.encode(v, references[0], round_, 0, span)
        collect = post(payload)
        return lambda: self._decoded_flow(v, references, payload, collect())

    def _decoded_flow(
        self, v: HostArray, references: Sequence[HostArray], payload: bytes, messages: list[list[Frame]]
    ) -> HostArray:
        payloads = [payload, *(b"".join(pieces) for pieces in messages)]
        sent, *received = map(self._codec.decode, payloads, references)
        return _weighted_differences(sent, received, self._weights) if received else np.zeros_like(v)


def _as_scalars(weights: Sequence[float], dtype: str) -> list[HostArray]:
    """NumPy multiplies by its own scalars faster than by Python's."""
    return [np.array(weight, dtype) for weight in weights]


def _weighted_differences(
    v: HostArray, received: Sequence[HostArray], weights: Sequence[HostArray], out: HostArray | None = None
) -> HostArray:
    """Σ wₗ(vₗ − v), in node order, so that the bits do not depend on who answered first."""
    total: HostArray = np.subtract(received[0], v, out)
    total *= weights[0]
    for neighbour in range(1, len(received)):
        difference = received[neighbour] - v
        difference *= weights[neighbour]
        total += difference
    return total
