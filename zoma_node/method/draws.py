"""Randomness without state: every draw is a function of the seed and of what it is for.

A key is the 32-byte BLAKE2b digest of ASCII text:

    coin of a round      zoma/SEED/coin/ROUND
    stream of a node     zoma/SEED/PURPOSE/NODE/ROUND
"""

import functools
import hashlib
import statistics
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

Array = Any  # a NumPy array or a torch tensor
Purpose = Literal["samples", "directions", "rounding", "hold-out", "shards", "start", "folding", "tuning"]

_CACHE_SIZED = 1 << 15  # values looked up at a time


def key(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=32).digest()


def coin(seed: int, round_: int, p: float) -> bool:
    """π: whether the key's first 8 bytes, as a little-endian integer, are below p·2⁶⁴."""
    return int.from_bytes(key(f"zoma/{seed}/coin/{round_}")[:8], "little") < p * 2.0**64


class Stream(np.random.Generator):
    """A NumPy generator whose own draws use raw bits alone, so that NumPy versions agree on them."""

    def __init__(self, dtype: DTypeLike = np.float64) -> None:
        super().__init__(np.random.SFC64(0))
        self._dtype = np.dtype(dtype)

    def start(self, key: bytes) -> "Stream":
        """Begin again from `key`. Ten times quicker than making a generator."""
        state = {"state": np.frombuffer(key, "<u8")}
        self.bit_generator.state = {"bit_generator": "SFC64", "state": state, "has_uint32": 0, "uinteger": 0}
        return self

    def indices(self, size: int, count: int) -> Array:
        """`count` independent integers below `size`, on the problem's device."""
        return (self.bit_generator.random_raw(count) % size).view(np.int64)

    def subset(self, size: int, count: int) -> Array:
        """`count` different integers below `size`, in rising order."""
        if count >= size:
            return np.arange(size)
        return np.sort(np.argpartition(self.bit_generator.random_raw(size), count)[:count])

    def normals(self, count: int, width: int) -> Array:
        """Standard normal values, each one of 65,536 equally likely quantiles."""
        return self.normals_of(self.codes(count, width))

    def signs(self, count: int, width: int, size: Array) -> Array:
        """Rows of ±`size`, which has one entry a column."""
        values = self.signs_of(self.sign_codes(count, width), slice(0, width))
        values *= size
        return values

    def fractions(self, count: int) -> Array:
        """Uniform values inside (0, 1), in float32."""
        return (self.codes(1, count)[0] + np.float32(0.5)) * np.float32(2**-16)

    def codes(self, count: int, width: int, kind: str = "<u2") -> Array:
        """On the host. Each row takes whole words, so drawing rows in several calls gives the same rows."""
        words = -(-width * int(kind[-1]) // 8)
        return self.bit_generator.random_raw((count, words)).astype("<u8", copy=False).view(kind)[:, :width]

    def sign_codes(self, count: int, width: int) -> Array:
        return self.codes(count, -(-width // 8), "u1")

    def normals_of(self, codes: Array) -> Array:
        return self._look_up(_normal_quantiles(self._dtype), codes)

    def signs_of(self, codes: Array, columns: slice) -> Array:
        values = self._look_up(_byte_signs(self._dtype), codes[:, columns.start // 8 : -(-columns.stop // 8)])
        first = columns.start % 8
        return values.reshape(len(codes), -1)[:, first : first + columns.stop - columns.start]

    def _look_up(self, table: Array, codes: Array) -> Array:
        if table.ndim == 2 or codes.size <= _CACHE_SIZED:
            return table.take(codes, axis=0)
        values = np.empty(codes.shape, self._dtype)
        for rows, columns in _blocks(*codes.shape):
            table.take(codes[rows, columns], out=values[rows, columns], mode="wrap")
        return values


class Draws:
    """The streams of one node. Asking for a purpose again restarts that purpose's stream."""

    def __init__(self, seed: int, node: int, new_stream: Any = Stream) -> None:
        self.seed, self.node = seed, node
        self._stream = functools.cache(lambda purpose: new_stream())

    def stream(self, purpose: Purpose, round_: int = 0) -> Stream:
        stream: Stream = self._stream(purpose)
        return stream.start(key(f"zoma/{self.seed}/{purpose}/{self.node}/{round_}"))

    def first_indices(self, purpose: Purpose, rounds: range, size: int) -> Array:
        """A row for each round with its stream's `indices(size, 1)`. SFC64 begins with a sum of its key."""
        start = f"zoma/{self.seed}/{purpose}/{self.node}/"
        words = np.frombuffer(b"".join([key(f"{start}{at}") for at in rounds]), "<u8").reshape(-1, 4, 1)
        return ((words[:, 0] + words[:, 1] + words[:, 3]) % size).view(np.int64)


def shared_stream(seed: int, purpose: Purpose) -> Stream:
    """A stream that is the same on every node."""
    return Stream().start(key(f"zoma/{seed}/{purpose}/all/0"))


def _blocks(count: int, width: int) -> list[tuple[slice, slice]]:
    height = max(1, _CACHE_SIZED // width)
    return [
        (slice(row, row + height), slice(column, column + _CACHE_SIZED))
        for row in range(0, count, height)
        for column in range(0, width, _CACHE_SIZED)
    ]


@functools.cache
def _normal_quantiles(dtype: np.dtype[Any]) -> Array:
    quantile = statistics.NormalDist().inv_cdf
    # Rounding to float32 hides the last-bit differences between maths libraries.
    lower = np.array([quantile((code + 0.5) / 65536) for code in range(32768)], np.float32)
    return np.concatenate([lower, -lower[::-1]]).astype(dtype)


@functools.cache
def _byte_signs(dtype: np.dtype[Any]) -> Array:
    return np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(dtype) * 2 - 1
