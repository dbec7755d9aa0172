"""The two kinds of message, each one ZeroMQ frame.

A packet is a 16-byte msgpack array [version, epoch, number, round, draw], then a piece of a raw
little-endian array. In a share, which is a packet for pooling, the number counts down from −1.
A status is a msgpack map. Its keys `version`, `node`, `birth` and `knows` keep their meaning in every
version, so that two versions can name their difference.
"""

import struct
from typing import Annotated, Any

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from zoma_node.data.info import DataInfo
from zoma_node.net.presence import Claim, Veteran, merged
from zoma_node.net.recovery import Holdings

VERSION = 5
HEADER_BYTES = 16
PACKET_MARK = 0x95  # msgpack's "array of five"
LARGEST_PIECE = 256 << 10
LARGEST_FRAME = HEADER_BYTES + LARGEST_PIECE
LONGEST_FAILURE = 16_000
MOST_AWAITED = 4

Frame = bytes | memoryview
Fingerprint = dict[str, str]
Natural = Annotated[int, Field(ge=0, lt=1 << 63)]

# Fixed-width msgpack integers keep the array aligned, and let one struct call read the header.
_HEADER = struct.Struct(">BBBHBIBIB")
_PREFIX = struct.Struct(">BBBHBIB")
PREFIX_BYTES = _PREFIX.size


class Malformed(Exception):
    """The sender's fault: this frame is not a message."""


def pack_header(epoch: int, number: int, round_: int, draw: bool) -> bytes:
    return _HEADER.pack(
        PACKET_MARK, VERSION, 0xCD, epoch & 0xFFFF, 0xCE, number & 0xFFFFFFFF, 0xCE, round_, 0xC2 + draw
    )


def packet_prefix(epoch: int, number: int) -> bytes:
    """How the header of this packet begins, whatever its round and draw."""
    return _PREFIX.pack(PACKET_MARK, VERSION, 0xCD, epoch & 0xFFFF, 0xCE, number & 0xFFFFFFFF, 0xCE)


def share_header(epoch: int, number: int) -> bytes:
    return _HEADER.pack(PACKET_MARK, VERSION, 0xCD, epoch & 0xFFFF, 0xD2, ~number & 0xFFFFFFFF, 0xCE, 0, 0xC0)


def round_and_draw(packet: Frame) -> tuple[int, int]:
    *_, round_, draw = _HEADER.unpack_from(packet)
    return round_, draw - 0xC2


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, populate_by_name=True)


class Remembered(BaseModel, frozen=True):
    """What a group has agreed on. It holds for later groups, whoever is in them."""

    epoch: Natural
    seed: Natural
    info: DataInfo


class Answers(_Strict):
    """What nodes pool in a poll. Merging is idempotent, so order and repetition do not matter."""

    seed: Natural = 0
    info: DataInfo = DataInfo()
    rows: Natural = 0
    shapes: tuple[tuple[Natural, Natural], ...] = ()  # (dim_x, dim_y)
    holdings: Holdings = Holdings()
    # The rest is for `min_nodes`.
    cut: tuple[tuple[Natural, Natural], ...] = ()
    veterans: tuple[Veteran, ...] = ()
    remembered: Remembered | None = None
    claims: tuple[Claim, ...] = ()
    history: Natural = 0

    def merge(self, other: "Answers") -> "Answers":
        if other == self:
            return self
        return Answers(
            seed=max(self.seed, other.seed),
            info=self.info.merge(other.info),
            rows=max(self.rows, other.rows),
            shapes=tuple(sorted({*self.shapes, *other.shapes})[:2]),
            holdings=self.holdings.merge(other.holdings),
            cut=tuple(sorted({*self.cut, *other.cut})),
            veterans=tuple(sorted({*self.veterans, *other.veterans})),
            remembered=max(
                self.remembered, other.remembered, key=lambda own: (own.epoch, own.seed) if own else ()
            ),
            claims=merged((*self.claims, *other.claims)),
            history=max(self.history, other.history),
        )


class Barrier(_Strict):
    """What nodes pool to find a round at which all can save. Merging is idempotent here too."""

    round: Natural
    saved: Natural = 0  # the newest round of this epoch that they all have saved
    stopped: Natural | None = None  # a node that was asked to stop
    out_of_time: bool = False

    @property
    def is_final(self) -> bool:
        return self.out_of_time or self.stopped is not None

    def merge(self, other: "Barrier") -> "Barrier":
        return Barrier(
            round=max(self.round, other.round),
            saved=min(self.saved, other.saved),
            stopped=min((node for node in (self.stopped, other.stopped) if node is not None), default=None),
            out_of_time=self.out_of_time or other.out_of_time,
        )


class Envelope(_Strict):
    version: Natural
    node: Natural
    folder_id: Natural = Field(alias="birth")
    knows: Natural | None = None  # the receiver's folder_id, once the sender is bound to it


class Failure(_Strict):
    node: Natural  # where it began
    reason: Annotated[str, Field(max_length=LONGEST_FAILURE)]
    bad_input: bool = False
    alone: bool = False  # the others may go on without it


class Status(Envelope):
    """All that a neighbour needs to know of its sender. A newer one replaces all before it."""

    serial: Natural
    echo: Natural  # the newest serial heard from the receiver
    epoch: Natural
    settings: Fingerprint | None = None
    polls: Annotated[tuple[tuple[Natural, Natural, Answers], ...], Field(max_length=4)] = ()  # index, level
    barriers: Annotated[tuple[tuple[Natural, Natural, Barrier], ...], Field(max_length=2)] = ()  # likewise
    pause: Annotated[float, Field(ge=0)] = 0.0  # seconds within which the sender will speak again
    sent: Natural = 0
    resend_from: Natural | None = None
    shares: Natural = 0  # received
    finished: bool = False
    failure: Failure | None = None
    awaits: Annotated[tuple[Natural, ...], Field(max_length=MOST_AWAITED)] = ()  # the nodes that hold it up
    # The rest is for `min_nodes`.
    linked: bool | None = None  # whether it uses this link in its epoch
    ready: bool = False  # whether it is done waiting for its other neighbours to answer
    running: bool = False  # whether its process has begun any rounds
    result: Natural | None = None  # the history that it has finished

    @property
    def process(self) -> tuple[int, int]:
        return self.folder_id, self.serial >> 32


def pack_status(status: Status) -> bytes:
    return msgpack.packb(status.model_dump(exclude_defaults=True, by_alias=True))


def unpack_status(frame: Frame) -> Envelope:
    """A `Status`, or only its `Envelope` if another version wrote it."""
    try:
        content: Any = msgpack.unpackb(frame, use_list=False)
        ours = isinstance(content, dict) and content.get("version") == VERSION
        return (Status if ours else Envelope).model_validate(content)
    except (ValidationError, ValueError, TypeError, msgpack.UnpackException) as error:
        raise Malformed(type(error).__name__) from None
