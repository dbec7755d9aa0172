"""Telling points apart by one number, which is the same on every host."""

import zlib

from zoma_node.tuning.common.algebra import Vector


def checksum_of(*points: Vector) -> int:
    # Adding 0 turns −0 into 0. Hosts differ in which of the two they keep in a maximum.
    return zlib.crc32(b"".join((point + 0.0).astype("<f8").tobytes() for point in points))
