"""The built-in compressors, int8 and int4: stochastic rounding in blocks that each have a scale.

An entry becomes a whole level from −top to top, times its block's scale. It is rounded up or down at random,
so that its mean is right (as in QSGD: Alistarh et al., 2017).

The payload is the blocks' scales as little-endian float32, and then the codes: a byte each for int8, and
for int4 two to a byte, the earlier in the low half. A code is its level plus top.
"""

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.compressor import Compressor
from zoma_node.method.draws import Stream, ceil_divide

BITS = {"int8": 8, "int4": 4}
BLOCK = 128  # entries. Their scale then adds a quarter of a bit to each
_FLOAT32 = np.finfo(np.float32)


class Quantizer(Compressor):
    def __init__(self, bits: int, dtype: str) -> None:
        """It decodes to `dtype`."""
        self._is_packed = bits == 4
        self._top = 2 ** (bits - 1) - 1
        self._dtype = dtype

    def encode(self, v: HostArray, rng: Stream) -> bytes:
        size = len(v)
        largest = np.maximum.reduceat(np.abs(v), np.arange(0, size, BLOCK))
        scales = (largest / self._top).clip(_FLOAT32.tiny, _FLOAT32.max).astype("<f4")
        levels = np.floor(v / scales.repeat(BLOCK)[:size] + rng.fractions(size))
        codes = (levels.clip(-self._top, self._top) + self._top).astype(np.uint8)
        if self._is_packed:
            low, high = codes[0::2], codes[1::2]
            low[: len(high)] |= high << 4
            codes = low
        return b"".join((scales.tobytes(), codes.tobytes()))

    def decode(self, data: bytes, size: int) -> HostArray:
        scales = np.frombuffer(data, "<f4", count=ceil_divide(size, BLOCK))
        codes = np.frombuffer(data, np.uint8, offset=scales.nbytes)
        if self._is_packed:
            codes = np.stack([codes & 0x0F, codes >> 4], axis=1).ravel()[:size]
        decoded: HostArray = (codes.astype(self._dtype) - self._top) * scales.repeat(BLOCK)[:size]
        return decoded
