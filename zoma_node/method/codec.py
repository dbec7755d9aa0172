"""Compression that keeps the exact solution, after LEAD (Liu et al., ICLR 2021).

A sender and its neighbours share a reference h. To send v, it sends v − h, stochastically rounded in
blocks that each have a scale. Both ends use v̂ = h + decoded in the flow, and set h += α(v̂ − h).
As the run settles, v − h shrinks, and the rounding error shrinks with it.

The payload is the blocks' scales as little-endian float32, then the codes: a byte each for int8, and
for int4 two to a byte, the earlier in the low half. A code is its level plus the largest level.
"""

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import Draws, Stream

BITS = {"int8": 8, "int4": 4}
_BLOCK = 128
_ALPHA = 0.5
_SCALES = np.finfo(np.float32)


class Quantizer:
    """Its state is one sender's reference for one phase. Any node's quantizer decodes any other's payload.

    A vector may come in segments of whole blocks, in order. That gives the same codes.
    """

    def __init__(self, bits: int, size: int, dtype: str, phases: int, draws: Draws) -> None:
        self._bits, self.size, self._dtype, self.phases = bits, size, dtype, phases
        self._top = 2 ** (bits - 1) - 1
        self._draws = [Draws(draws.seed, draws.node) for _ in range(phases)]  # the phases' segments alternate
        self._streams: dict[int, Stream] = {}

    def bytes_for(self, size: int) -> int:
        return 4 * -(-size // _BLOCK) + -(-size * self._bits // 8)

    def init(self) -> HostArray:
        return np.zeros(self.size, self._dtype)

    def encode(self, reference: HostArray, v: HostArray, round_: int, phase: int, start: int = 0) -> bytes:
        if not start:
            self._streams[phase] = self._draws[phase].stream("rounding", round_ * self.phases + phase)
        residual, size = v - reference, len(v)
        largest = np.maximum.reduceat(np.abs(residual), np.arange(0, size, _BLOCK))
        scales = (largest / self._top).clip(_SCALES.tiny, _SCALES.max).astype("<f4")
        levels = residual / scales.repeat(_BLOCK)[:size] + self._streams[phase].fractions(size)
        codes = (np.floor(levels).clip(-self._top, self._top) + self._top).astype(np.uint8)
        if self._bits == 4:
            low, high = codes[0::2], codes[1::2]
            low[: len(high)] |= high << 4
            codes = low
        return b"".join((scales.tobytes(), codes.tobytes()))

    def update(self, reference: HostArray, payload: bytes) -> HostArray:
        """Returns v̂, and moves the reference in place."""
        size = len(reference)
        scales = np.frombuffer(payload, "<f4", -(-size // _BLOCK))
        codes = np.frombuffer(payload, np.uint8, offset=scales.nbytes)
        if self._bits == 4:
            codes = np.stack([codes & 15, codes >> 4], axis=1).ravel()[:size]
        decoded = (codes.astype(reference.dtype) - self._top) * scales.repeat(_BLOCK)[:size]
        sent: HostArray = reference + decoded
        reference += _ALPHA * decoded
        return sent
