"""Under `min_nodes`: a node that joins a stage, or has lost its checkpoint, takes a neighbour's model.

The donor sends three arrays: a header, the run's `Past`, and the model. They go as shares, the messages of
pooling. A link holds only a few of those, so an empty one asks for each piece.
"""

from typing import NamedTuple

import numpy as np

from zoma_node.errors import RunError
from zoma_node.method.arrays import HostArray
from zoma_node.method.pieces import pieces
from zoma_node.method.pooling import ShareWires
from zoma_node.net.presence import Stage
from zoma_node.runtime.past import Past
from zoma_node.topology import Topology


class StageStart(NamedTuple):
    """All that a new stage takes over from the one before."""

    past: Past  # which ends with the new stage
    z: HostArray
    ending: int  # these two are as in `Decisions`: the run may have ended while the taker was away
    ended_at: float


class Handover:
    def __init__(
        self, stage: Stage, topology: Topology, me: int, wires: ShareWires, piece_bytes: int
    ) -> None:
        donors = stage.donors(topology)
        self.donor = donors.get(me)
        """The neighbour that gives this node its model, if it needs one."""
        self._takers = [taker for taker, donor in donors.items() if donor == me]
        self._wires = wires
        self._piece_bytes = piece_bytes

    def take(self, empty_model: HostArray) -> StageStart:
        donor = self.donor
        assert donor is not None
        past_bytes, ending, ended_at = self._receive(donor, into=np.zeros(3))
        past = Past.unpacked(self._receive(donor, into=np.zeros(int(past_bytes), np.uint8)))
        z = self._receive(donor, into=empty_model)
        return StageStart(past, z, int(ending), float(ended_at))

    def give(self, start: StageStart) -> int:
        """Pass it on to every neighbour whose donor this node is. Returns the bytes of those models."""
        packed_past = start.past.packed()
        header = np.array([len(packed_past), start.ending, start.ended_at], float)
        for taker in self._takers:
            for array in (header, packed_past, start.z):
                self._send(taker, array)
        return len(self._takers) * start.z.nbytes

    def _receive(self, donor: int, into: HostArray) -> HostArray:
        content = into.view(np.uint8)
        for piece in pieces(slice(0, len(content)), self._piece_bytes):
            self._wires.share(donor, b"")
            payload = self._wires.take_share(donor)
            if len(payload) != piece.stop - piece.start:
                raise RunError("a neighbour's model has another size. Give every node the same problem.")
            content[piece] = np.frombuffer(payload, np.uint8)
        return into

    def _send(self, taker: int, array: HostArray) -> None:
        content = array.view(np.uint8)
        for piece in pieces(slice(0, len(content)), self._piece_bytes):
            self._wires.take_share(taker)
            self._wires.share(taker, content[piece].tobytes())
