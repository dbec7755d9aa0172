"""A user's compressor, behind checks of all that the nodes rely on."""

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.compressor import Compressor
from zoma_node.method.draws import Stream
from zoma_node.parts.user_part import UserPart


class CheckedCompressor(Compressor):
    def __init__(self, part: UserPart[Compressor], dtype: str) -> None:
        """It decodes to `dtype`."""
        self._part = part
        self._dtype = np.dtype(dtype)
        self._payload_bytes: dict[int, int] = {}  # by the size of the vector

    def encode(self, v: HostArray, rng: Stream) -> bytes:
        size = len(v)
        if size not in self._payload_bytes:
            self._payload_bytes[size] = len(self._repeatable_payload(size))
        payload = self._encode(v, rng)
        # A node knows the length of each message ahead, and refuses any other.
        if len(payload) != self._payload_bytes[size]:
            raise self._part.error(
                f"encode gave {self._payload_bytes[size]:,} bytes for one vector of {size:,} entries, and "
                f"{len(payload):,} for another. Give as many for every vector of one length, with padding."
            )
        return payload

    def decode(self, data: bytes, size: int) -> HostArray:
        with self._part.calling("decode"):
            returned = self._part.instance.decode(data, size)
        decoded = self._part.vector(returned, size, self._dtype, "what decode returned")
        if not np.isfinite(decoded).all():
            raise self._part.error(
                "decode returned NaN or infinity. Make it finite for every finite vector. "
                "If the run is diverging, lower step_x and step_y."
            )
        return decoded

    def _encode(self, v: HostArray, rng: Stream) -> bytes:
        with self._part.calling("encode"):
            returned: object = self._part.instance.encode(v, rng)
        if not isinstance(returned, bytes | bytearray | memoryview):
            raise self._part.error(
                f"encode returned {type(returned).__name__}, not bytes. For an array, use its tobytes()."
            )
        payload = bytes(returned)
        if not payload:
            raise self._part.error(f"encode returned no bytes for {len(v):,} entries. Send at least one.")
        return payload

    def _repeatable_payload(self, size: int) -> bytes:
        """The payload of a trial vector, after a check that the compressor has no memory or dice of its own.

        With either, the two ends of a link would hold different references, or a resumed run would differ.
        """
        v = Stream().normals(1, size)[0].astype(self._dtype)
        payload = self._encode(v.copy(), Stream())
        if self._encode(v, Stream()) != payload:
            raise self._part.error(
                "encode gave two results for one vector and one `rng`. Draw anything random from `rng`, "
                "and keep nothing between calls."
            )
        if not np.array_equal(self.decode(payload, size), self.decode(payload, size)):
            raise self._part.error(
                "decode gave two results for the same bytes. Let it depend on those alone."
            )
        return payload
