"""The two kinds of message, each one ZeroMQ frame.

A packet is a 16-byte msgpack array [version, epoch, number, round, draw], then a piece of a raw
little-endian array. `number` counts an epoch's packets, and `draw` is the round's common coin. In a share,
which is a packet for pooling, the number counts down from −1, the round is 0 and the draw is nil.

A status is a msgpack map. Its keys `version`, `node`, `birth` and `knows` keep their meaning in every
version, so that two versions can name their difference.
"""

import struct
from typing import Annotated, NamedTuple, TypedDict

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from zoma_node.data.info import DataInfo
from zoma_node.net.presence import Claim, Veteran, merge_claims
from zoma_node.net.recovery import Holdings

VERSION = 9
HEADER_BYTES = 16
LARGEST_PIECE = 256 << 10  # bytes of payload. ZeroMQ buffers whole frames, so this bounds a link's memory.
LARGEST_FRAME = HEADER_BYTES + LARGEST_PIECE
LONGEST_FAILURE = 16_000  # characters: enough for a traceback, and far below the largest frame
MOST_AWAITED = 4  # nodes that a status names as holding its sender up
SERIAL_BITS = 32  # The low bits of a serial count a process's statuses, and the others hold its first epoch.

Frame = bytes | memoryview
Fingerprint = dict[str, str]  # the settings that all nodes must share, as text by key
Natural = Annotated[int, Field(ge=0, lt=1 << 63)]

# The first bytes of values, from msgpack's specification
_ARRAY_OF_FIVE = 0x95
_NIL = 0xC0
_FALSE = 0xC2  # True is the next.
_UINT16 = 0xCD
_UINT32 = 0xCE
_INT32 = 0xD2

PACKET_MARK = _ARRAY_OF_FIVE  # A status is a map, and so never begins with this byte.

# Fixed-width integers keep the payload aligned, and let one struct call write the header. Its fields are the
# array's marker, the version, then a marker and a value for each of epoch, number and round, and the draw.
# The epoch and the number wrap round.
_HEADER = struct.Struct(">BB BH BI BI B")
_PREFIX = struct.Struct(">BB BH BI B")  # up to the round's marker
PREFIX_BYTES = _PREFIX.size


class Malformed(Exception):
    """The sender's fault: this frame is not a message."""


def pack_header(epoch: int, number: int, round_: int, draw: bool) -> bytes:
    epoch &= 0xFFFF
    number &= 0xFFFFFFFF
    return _HEADER.pack(PACKET_MARK, VERSION, _UINT16, epoch, _UINT32, number, _UINT32, round_, _FALSE + draw)


def packet_prefix(epoch: int, number: int) -> bytes:
    """Return how the header of this packet begins, whatever its round and draw."""
    return _PREFIX.pack(PACKET_MARK, VERSION, _UINT16, epoch & 0xFFFF, _UINT32, number & 0xFFFFFFFF, _UINT32)


def share_header(epoch: int, number: int) -> bytes:
    """Return the header of a link's share of this number, counted from 0."""
    negative_number = (-1 - number) & 0xFFFFFFFF  # in two's complement
    return _HEADER.pack(
        PACKET_MARK, VERSION, _UINT16, epoch & 0xFFFF, _INT32, negative_number, _UINT32, 0, _NIL
    )


def round_and_draw(packet: Frame) -> tuple[int, int]:
    *_, round_, draw_marker = _HEADER.unpack_from(packet)
    return round_, draw_marker - _FALSE


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, populate_by_name=True)


class Remembered(BaseModel, frozen=True):
    """What a group has agreed on under `min_nodes`. It holds for later groups, whoever is in them."""

    epoch: Natural
    seed: Natural
    info: DataInfo


class Answers(_Strict):
    """What nodes pool in a poll. Merging is idempotent, so order and repetition do not matter."""

    seed: Natural = 0
    info: DataInfo = DataInfo()
    rows: Natural = 0  # in the largest shard of data
    shapes: tuple[tuple[Natural, Natural], ...] = ()  # the nodes' (dim_x, dim_y), which should be one pair
    holdings: Holdings = Holdings()  # the checkpoints that all can read
    # The rest is for `min_nodes`.
    cut: tuple[tuple[Natural, Natural], ...] = ()  # the links that are not used
    veterans: tuple[Veteran, ...] = ()  # the nodes whose folder has taken part in the run
    remembered: Remembered | None = None
    claims: tuple[Claim, ...] = ()  # the checkpoints, each with the nodes that can read it
    history: Natural = 0  # a digest of the stages that have led to the result

    def merge(self, other: "Answers") -> "Answers":
        if other == self:
            return self
        return Answers(
            seed=max(self.seed, other.seed),
            info=self.info.merge(other.info),
            rows=max(self.rows, other.rows),
            shapes=tuple(sorted({*self.shapes, *other.shapes})[:2]),  # Two are enough to show a mismatch.
            holdings=self.holdings.merge(other.holdings),
            cut=tuple(sorted({*self.cut, *other.cut})),
            veterans=tuple(sorted({*self.veterans, *other.veterans})),
            remembered=_newer(self.remembered, other.remembered),
            claims=merge_claims((*self.claims, *other.claims)),
            history=max(self.history, other.history),
        )


def _newer(first: Remembered | None, second: Remembered | None) -> Remembered | None:
    """Return the one of the later epoch. The seed breaks a tie, so that all nodes choose alike."""
    known = [remembered for remembered in (first, second) if remembered is not None]
    return max(known, key=lambda remembered: (remembered.epoch, remembered.seed), default=None)


class Barrier(_Strict):
    """What nodes pool to find a round at which all can save. Merging is idempotent here too."""

    round: Natural
    saved: Natural = 0  # the newest round of this epoch that they all have saved
    stopped: Natural | None = None  # a node that was asked to stop
    out_of_time: bool = False  # whether `max_seconds` are over on some node

    @property
    def is_final(self) -> bool:
        """Whether the rounds end at this barrier."""
        return self.out_of_time or self.stopped is not None

    def merge(self, other: "Barrier") -> "Barrier":
        return Barrier(
            round=max(self.round, other.round),
            saved=min(self.saved, other.saved),
            stopped=min((node for node in (self.stopped, other.stopped) if node is not None), default=None),
            out_of_time=self.out_of_time or other.out_of_time,
        )


# A node's state of one poll: the poll's number, the node's level in it, and what it has merged so far
PollNews = tuple[Natural, Natural, Answers]
BarrierNews = tuple[Natural, Natural, Barrier]


class Envelope(_Strict):
    """The part of a status that every version of the protocol can read."""

    version: Natural
    node: Natural  # the sender's index
    folder_id: Natural = Field(alias="birth")  # a random number that tells its folder from any other
    knows: Natural | None = None  # the receiver's folder_id, once the sender is bound to it


class Failure(_Strict):
    node: Natural  # where it began
    reason: Annotated[str, Field(max_length=LONGEST_FAILURE)]
    bad_input: bool = False  # whether the user's input is at fault
    alone: bool = False  # whether the others may go on without that node


def sendable_reason(reason: str) -> str:
    """Return a failure's reason as valid UTF-8 that fits in a status. A long one loses its middle."""
    if len(reason) > LONGEST_FAILURE:
        head = reason[: LONGEST_FAILURE // 4]
        tail = reason[-LONGEST_FAILURE // 2 :]
        reason = f"{head}\n...\n{tail}"
    return reason.encode(errors="backslashreplace").decode()[:LONGEST_FAILURE]


class ProcessId(NamedTuple):
    """What tells a process of a node from all its others."""

    folder_id: int
    first_epoch: int


class Status(Envelope):
    """All that a neighbour needs to know of its sender. A newer one replaces all before it."""

    serial: Natural  # It rises with each status of the sender, across restarts too.
    echo: Natural  # the newest serial heard from the receiver
    epoch: Natural
    settings: Fingerprint | None = None  # sent until the receiver has shown that it has heard them
    polls: Annotated[tuple[PollNews, ...], Field(max_length=4)] = ()  # An epoch has four.
    barriers: Annotated[tuple[BarrierNews, ...], Field(max_length=2)] = ()  # the open poll, and the last
    pause: Annotated[float, Field(ge=0)] = 0.0  # seconds within which the sender will speak again
    sent: Natural = 0  # how many packets it has sent in this epoch
    resend_from: Natural | None = None  # the number of the first packet that it has lost
    shares: Natural = 0  # how many shares it has received in this epoch
    finished: bool = False
    failure: Failure | None = None
    awaits: Annotated[tuple[Natural, ...], Field(max_length=MOST_AWAITED)] = ()  # the nodes that hold it up
    # The rest is for `min_nodes`.
    linked: bool | None = None  # whether it uses this link in its epoch, once it has decided
    ready: bool = False  # whether it is done waiting for its other neighbours to answer
    running: bool = False  # whether its process has begun any rounds
    result: Natural | None = None  # the digest of the history that it has finished

    @property
    def process(self) -> ProcessId:
        return ProcessId(self.folder_id, self.serial >> SERIAL_BITS)


class ElasticFields(TypedDict, total=False):
    """The fields of a `Status` that are set only under `min_nodes`."""

    linked: bool | None
    ready: bool
    running: bool
    result: int | None


def pack_status(status: Status) -> bytes:
    return msgpack.packb(status.model_dump(exclude_defaults=True, by_alias=True))


def unpack_status(frame: Frame) -> Envelope:
    """Return a `Status`, or only its `Envelope` if another version wrote it."""
    try:
        content = msgpack.unpackb(frame, use_list=False)
        is_our_version = isinstance(content, dict) and content.get("version") == VERSION
        model = Status if is_our_version else Envelope
        return model.model_validate(content)
    except (ValidationError, ValueError, TypeError, msgpack.UnpackException) as error:
        raise Malformed(type(error).__name__) from None
