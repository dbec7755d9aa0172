"""`zoma.Compressor`, and the way in which it is applied, after LEAD (Liu et al., ICLR 2021).

A sender and its neighbours share a reference h. To send v, the sender compresses v − h. Both ends then use
v̂ = h + decoded in the flow, and set h += α·decoded. As the run settles, v − h shrinks, and the error of the
compression shrinks with it. So the run keeps its exact solution.
"""

import numpy as np

from zoma_node.method.arrays import HostArray
from zoma_node.method.draws import Draws, Stream

_ALPHA = 0.5  # as in LEAD's experiments


class Compressor:
    """Turns a vector into fewer bytes, and back. In a subclass, define `encode` and `decode`.

    Name the class in an experiment as `compression: "FILE:NAME"`. It is given the difference between a vector
    and a reference that the neighbours share, so its error shrinks as the run settles. It must keep nothing
    between calls. See docs/guides/own-parts.md.
    """

    def encode(self, v: HostArray, rng: Stream) -> bytes:
        """Return the bytes for the vector `v`. Their number must be the same for every `v` of this length.

        Anything random must come from the NumPy generator `rng`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define encode(self, v, rng)")

    def decode(self, data: bytes, size: int) -> HostArray:
        """Return an array of `size` numbers that is near the vector which gave `data`."""
        raise NotImplementedError(f"{type(self).__name__} must define decode(self, data, size)")


class Codec:
    """One node's use of a compressor. It encodes what that node sends, and decodes what any node sends."""

    def __init__(self, compressor: Compressor, dtype: str, phases: int, seed: int, node: int) -> None:
        """`phases` is the number of exchanges in a round."""
        self.phases = phases
        self._compressor = compressor
        self._dtype = dtype
        # The segments of a large model's phases take turns, so each phase needs a generator of its own.
        self._draws = [Draws(seed, node) for _ in range(phases)]
        self._streams: dict[int, Stream] = {}

    def bytes_for(self, size: int) -> int:
        """The length of the payload for so many entries, as found by encoding some."""
        return len(self._compressor.encode(np.linspace(1, 2, size, dtype=self._dtype), Stream()))

    def encode(self, v: HostArray, reference: HostArray, round_: int, phase: int, span: slice) -> bytes:
        """The payload for that span of a vector. The spans of one round and phase must come in order."""
        if span.start == 0:
            self._streams[phase] = self._draws[phase].stream("rounding", round_ * self.phases + phase)
        return self._compressor.encode(v - reference, self._streams[phase])

    def decode(self, payload: bytes, reference: HostArray) -> HostArray:
        """Returns v̂, and moves the sender's reference in place."""
        decoded = self._compressor.decode(payload, len(reference))
        received: HostArray = reference + decoded
        reference += _ALPHA * decoded
        return received
