"""Randomness without state: every draw is a function of the seed and of what it is for.

So a node can repeat any round after a restart, and can draw what any other node draws. A generator starts
from a key, which is the 32-byte BLAKE2b digest of ASCII text:

    coin of a round      zoma/SEED/coin/ROUND
    stream of a node     zoma/SEED/PURPOSE/NODE/ROUND

Random signs and normal values are first drawn as codes, which are raw bits, and then looked up in a table.
"""

import functools
import hashlib
import statistics
from typing import Literal

import numpy as np

from zoma_node.method.arrays import Array, Arrays, HostArray

Purpose = Literal["samples", "directions", "rounding", "hold-out", "shards", "start", "folding", "tuning"]

_NORMAL_CODES = 1 << 16  # a normal value is drawn from 16 bits
SIGNS_PER_CODE = 8  # and a sign from one bit of a byte
_WORD_BYTES = 8  # in which the generator gives its bits
_HOST = Arrays()


def key(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=32).digest()


def stream_key(seed: int, purpose: Purpose, node: int | Literal["all"], round_: int) -> bytes:
    return key(f"zoma/{seed}/{purpose}/{node}/{round_}")


def coin(seed: int, round_: int, p: float) -> bool:
    """A Bernoulli draw: whether the key's first 8 bytes, as a little-endian integer, are below p·2⁶⁴."""
    return int.from_bytes(key(f"zoma/{seed}/coin/{round_}")[:8], "little") < p * 2.0**64


class Stream(np.random.Generator):
    """A NumPy generator. The draws that it adds use raw bits alone, so all NumPy versions agree on them."""

    def __init__(self) -> None:
        super().__init__(np.random.SFC64(0))

    def start(self, key: bytes) -> "Stream":
        """Begin again from `key`. That is ten times quicker than making a generator."""
        state = {"state": np.frombuffer(key, "<u8")}
        self.bit_generator.state = {"bit_generator": "SFC64", "state": state, "has_uint32": 0, "uinteger": 0}
        return self

    def indices(self, size: int, count: int) -> HostArray:
        """`count` independent integers below `size`."""
        return (self.bit_generator.random_raw(count) % size).view(np.int64)

    def subset(self, size: int, count: int) -> HostArray:
        """`count` different integers below `size`, in rising order."""
        if count >= size:
            return np.arange(size)
        return np.sort(np.argpartition(self.bit_generator.random_raw(size), count)[:count])

    def normals(self, count: int, width: int) -> HostArray:
        """A matrix of standard normal values."""
        return _HOST.get(normals_of(self.normal_codes(count, width), _HOST))

    def signs(self, count: int, width: int) -> HostArray:
        """A matrix of ±1."""
        return _HOST.get(signs_of(self.sign_codes(count, width), slice(0, width), _HOST))

    def fractions(self, count: int) -> HostArray:
        """Uniform values inside (0, 1), in float32."""
        codes: HostArray = self.normal_codes(1, count)[0]
        return (codes + np.float32(0.5)) * np.float32(1 / _NORMAL_CODES)

    def normal_codes(self, count: int, width: int) -> HostArray:
        """The codes of `count` rows of `width` normal values."""
        return self._codes(count, width, 2)

    def sign_codes(self, count: int, width: int) -> HostArray:
        """The codes of `count` rows of `width` signs."""
        return self._codes(count, ceil_divide(width, SIGNS_PER_CODE), 1)

    def _codes(self, count: int, width: int, code_bytes: int) -> HostArray:
        # Each row takes whole words, so drawing the rows in several calls gives the same rows.
        words = self.bit_generator.random_raw((count, ceil_divide(width * code_bytes, _WORD_BYTES)))
        return words.astype("<u8", copy=False).view(f"<u{code_bytes}")[:, :width]


class Draws:
    """The streams of one node. Asking for a purpose again restarts that purpose's stream."""

    def __init__(self, seed: int, node: int) -> None:
        self.seed = seed
        self.node = node
        self._streams: dict[Purpose, Stream] = {}

    def stream(self, purpose: Purpose, round_: int = 0) -> Stream:
        if purpose not in self._streams:
            self._streams[purpose] = Stream()
        return self._streams[purpose].start(stream_key(self.seed, purpose, self.node, round_))

    def first_indices(self, purpose: Purpose, rounds: range, size: int) -> HostArray:
        """A row for each round, with what `indices(size, 1)` of its stream gives, but much quicker."""
        keys = b"".join([stream_key(self.seed, purpose, self.node, round_) for round_ in rounds])
        words = np.frombuffer(keys, "<u8").reshape(-1, 4, 1)
        # The first output of SFC64 is this sum of the words of its state.
        first_outputs: HostArray = words[:, 0] + words[:, 1] + words[:, 3]
        return (first_outputs % size).view(np.int64)


def shared_stream(seed: int, purpose: Purpose) -> Stream:
    """A stream that is the same on every node."""
    return Stream().start(stream_key(seed, purpose, "all", 0))


def normals_of(codes: Array, arrays: Arrays) -> Array:
    """The standard normal values that the codes stand for: each is one of 65,536 equally likely quantiles."""
    return arrays.look_up(_normal_quantiles(arrays.host_dtype), codes)


def signs_of(codes: Array, columns: slice, arrays: Arrays) -> Array:
    """Some columns of the matrix of ±1 that the codes stand for."""
    first_code, skipped = divmod(columns.start, SIGNS_PER_CODE)
    needed = codes[:, first_code : ceil_divide(columns.stop, SIGNS_PER_CODE)]
    signs = arrays.look_up(_byte_signs(arrays.host_dtype), needed).reshape((len(codes), -1))
    return signs[:, skipped : skipped + columns.stop - columns.start]


def ceil_divide(top: int, bottom: int) -> int:
    return -(-top // bottom)


@functools.cache
def _normal_quantiles(dtype: np.dtype[np.floating]) -> HostArray:
    quantile = statistics.NormalDist().inv_cdf
    lower_half = [quantile((code + 0.5) / _NORMAL_CODES) for code in range(_NORMAL_CODES // 2)]
    # Rounding to float32 hides the last-bit differences between maths libraries.
    rounded = np.array(lower_half, np.float32)
    return np.concatenate([rounded, -rounded[::-1]]).astype(dtype)


@functools.cache
def _byte_signs(dtype: np.dtype[np.floating]) -> HostArray:
    """A row for each byte, with its bits as ±1."""
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    return np.where(bits, 1, -1).astype(dtype)
