"""The flow of one node: its vector goes out as bytes, and its neighbours' come back in pieces."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.codec import Quantizer
from zoma_node.method.pieces import segments

Frame = bytes | memoryview
Exchange = Callable[[int, bool, Frame], list[list[Frame]]]
"""exchange(round, draw, payload) sends to every neighbour, and returns the pieces of each one's payload."""


class MixerState(NamedTuple):
    references: list[Any]  # for each phase, the codec's state for this node and then for each neighbour


Mixed = tuple[HostArray, MixerState]
WHOLE = slice(0, None)


class Mixer:
    """Sends vectors as they are."""

    def __init__(self, weights: Sequence[float], size: int, dtype: str) -> None:
        # NumPy multiplies by its own scalars faster than by Python's.
        self._weights = [np.array(weight, dtype) for weight in weights]
        self._wire_dtype = np.dtype(dtype).newbyteorder("<")
        self.segment_bytes = [self._bytes_for(span.stop - span.start) for span in segments(size)]
        self.message_bytes = sum(self.segment_bytes)

    def init(self) -> MixerState:
        return MixerState([])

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
        dtype = self._wire_dtype
        arrived = exchange(round_, draw, np.ascontiguousarray(v, dtype).data.cast("B"))
        if arrived and len(arrived[0]) == 1:
            total = self._differences(v, [np.frombuffer(whole, dtype) for (whole,) in arrived])
        else:  # piece by piece, so that a large message is never put together and each stays in the cache
            total, start = np.empty_like(v) if arrived else np.zeros_like(v), 0
            for pieces in zip(*arrived, strict=True):
                theirs = [np.frombuffer(piece, dtype) for piece in pieces]
                part = slice(start, start := start + len(theirs[0]))
                self._differences(v[part], theirs, total[part])
        return total, state

    def _bytes_for(self, size: int) -> int:
        return size * self._wire_dtype.itemsize

    def _differences(
        self, ours: HostArray, theirs: Sequence[HostArray], out: HostArray | None = None
    ) -> HostArray:
        """Σ wₗ(vₗ − v), in node order, so that the bits do not depend on who answered first."""
        total: HostArray = np.subtract(theirs[0], ours, out)
        total *= self._weights[0]
        for at in range(1, len(theirs)):
            difference = theirs[at] - ours
            difference *= self._weights[at]
            total += difference
        return total


class CompressingMixer(Mixer):
    """Sends them through a codec, and mirrors each neighbour's state of it."""

    def __init__(self, weights: Sequence[float], dtype: str, codec: Quantizer) -> None:
        self.codec = codec
        super().__init__(weights, codec.size, dtype)

    def init(self) -> MixerState:
        senders, codec = range(1 + len(self._weights)), self.codec
        return MixerState([[codec.init() for _ in senders] for _ in range(codec.phases)])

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
        references = [reference[span] for reference in state.references[phase]]
        payload = self.codec.encode(references[0], v, round_, phase, span.start)
        payloads = [payload, *map(b"".join, exchange(round_, draw, payload))]
        ours, *theirs = map(self.codec.update, references, payloads)
        return self._differences(ours, theirs) if theirs else np.zeros_like(v), state

    def _bytes_for(self, size: int) -> int:
        return self.codec.bytes_for(size)
