"""The sizes that packets may have, and the packets that are kept in case a link loses them.

A message of a round is cut into pieces, and each piece travels in one packet. Packets are numbered from 0
in each epoch. See rules 4 and 5 in `protocol.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class PieceSizes:
    """How a round's messages are cut. With the defaults, no packet is expected at all."""

    largest: int = 0
    """The most bytes in one piece."""
    in_round: tuple[int, ...] = ()
    """The bytes of each piece of a round, in the order of sending. Every round repeats them."""
    most_per_message: int = 0
    """The number of pieces in the longest message."""


def piece_sizes(message_bytes: Sequence[int], piece_bytes: int) -> PieceSizes:
    """Cut messages of the given sizes into pieces of at most `piece_bytes`."""
    in_round: list[int] = []
    most_per_message = 0
    for size in message_bytes:
        pieces = [min(piece_bytes, size - start) for start in range(0, size, piece_bytes)]
        in_round += pieces
        most_per_message = max(most_per_message, len(pieces))
    return PieceSizes(piece_bytes, tuple(in_round), most_per_message)


@dataclass(slots=True)
class ResendBuffer:
    """The packets of this node's last two messages.

    No older one can be missing: the node sent the latest only after every neighbour had sent its
    counterpart to the previous, and a neighbour does that only once it has all the messages before.
    """

    previous: list[bytes] = field(default_factory=list)
    latest: list[bytes] = field(default_factory=list)

    def packets_from(self, first_missing: int, sent: int) -> list[bytes]:
        """Return the kept packets from number `first_missing` on, given how many were `sent` in all."""
        kept = self.previous + self.latest
        oldest_number = sent - len(kept)
        return kept[max(0, first_missing - oldest_number) :]
