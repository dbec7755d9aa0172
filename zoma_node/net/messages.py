"""The two kinds of message, each one ZeroMQ frame.

A packet is a 16-byte msgpack array [version, epoch, number, round, draw], then a piece of a raw
little-endian array. A status is a msgpack map. Its keys `version`, `node`, `birth` and `knows` keep
their meaning in every version, so that two versions can name their difference.
"""

import struct
from typing import Annotated, Any

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from zoma_node.recovery import Holdings

VERSION = 2
HEADER_BYTES = 16
PACKET_MARK = 0x95  # msgpack's "array of five"
LARGEST_PIECE = 256 << 10
LARGEST_FRAME = HEADER_BYTES + LARGEST_PIECE
LONGEST_FAILURE = 16_000

Frame = bytes | memoryview
Settings = dict[str, str]
Natural = Annotated[int, Field(ge=0, lt=1 << 63)]
_Labels = tuple[float | str, ...]
_Candidate = tuple[Natural, Natural, bool, str, _Labels]

# Fixed-width msgpack integers keep the array aligned, and let one struct call read the header.
_HEADER = struct.Struct(">BBBHBIBIB")
_PREFIX = struct.Struct(">BBBHBIB")
PREFIX_BYTES = _PREFIX.size
_MOST_KINDS = 8


class Malformed(Exception):
    """The sender's fault: this frame is not a message."""


def pack_header(epoch: int, number: int, round_: int, draw: bool) -> bytes:
    return _HEADER.pack(
        PACKET_MARK, VERSION, 0xCD, epoch & 0xFFFF, 0xCE, number & 0xFFFFFFFF, 0xCE, round_, 0xC2 + draw
    )


def packet_prefix(epoch: int, number: int) -> bytes:
    """How the header of this packet begins, whatever its round and draw."""
    return _PREFIX.pack(PACKET_MARK, VERSION, 0xCD, epoch & 0xFFFF, 0xCE, number & 0xFFFFFFFF, 0xCE)


def round_and_draw(packet: Frame) -> tuple[int, int]:
    *_, round_, draw = _HEADER.unpack_from(packet)
    return round_, draw - 0xC2


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class Facts(_Strict):
    """What nodes pool before they run. Merging is idempotent, so order and repetition do not matter."""

    seed: Natural = 0
    features: Natural = 0
    zero_based: bool = False
    classes: _Labels = ()
    named: tuple[tuple[int, str], ...] = ()  # the fields up to `doubts` are those of a `Survey`
    candidates: tuple[_Candidate, ...] | None = None
    layouts: tuple[tuple[str, str, Natural, tuple[str, ...]], ...] = ()
    doubts: tuple[str, ...] = ()
    rows: Natural = 0
    shapes: tuple[tuple[Natural, Natural], ...] = ()  # (dim_x, dim_y)
    holdings: Holdings = Holdings()

    def merge(self, other: "Facts") -> "Facts":
        if other == self:
            return self
        # Each layout under one of its sources. Of any three layouts two conflict, so more are of no use.
        layouts = {each[0]: each for each in sorted({*self.layouts, *other.layouts}, reverse=True)}
        return Facts(
            seed=max(self.seed, other.seed),
            features=max(self.features, other.features),
            zero_based=self.zero_based or other.zero_based,
            classes=_in_order(self.classes + other.classes)[:_MOST_KINDS],
            named=tuple(sorted({*self.named, *other.named})[:1]),
            candidates=_common(self.candidates, other.candidates),
            layouts=tuple(sorted(layouts.values())[:3]),
            doubts=tuple(sorted({*self.doubts, *other.doubts})[:_MOST_KINDS]),
            rows=max(self.rows, other.rows),
            shapes=tuple(sorted({*self.shapes, *other.shapes})[:2]),
            holdings=self.holdings.merge(other.holdings),
        )


def _in_order(labels: _Labels) -> _Labels:
    return tuple(sorted(set(labels), key=lambda label: (isinstance(label, str), label)))


def _common(
    ours: tuple[_Candidate, ...] | None, theirs: tuple[_Candidate, ...] | None
) -> tuple[_Candidate, ...] | None:
    """The columns that have at most two values in all files together."""
    if ours is None or theirs is None:
        return theirs if ours is None else ours
    others = {each[0]: each for each in theirs}
    return tuple(
        (at, min(rank, other[1]), varies or other[2], max(heading, other[3]), both)
        for at, rank, varies, heading, values in ours
        if (other := others.get(at)) and len(both := _in_order(values + other[4])) <= 2
    )


class Envelope(_Strict):
    version: Natural
    node: Natural
    birth: Natural
    knows: Natural | None = None  # the receiver's birth, once the sender is bound to it


class Failure(_Strict):
    node: Natural  # where it began
    reason: Annotated[str, Field(max_length=LONGEST_FAILURE)]
    bad_input: bool = False


class Status(Envelope):
    """All that a neighbour needs to know of its sender. A newer one replaces all before it."""

    serial: Natural
    echo: Natural  # the newest serial heard from the receiver
    epoch: Natural
    settings: Settings | None = None
    polls: Annotated[tuple[tuple[Natural, Natural, Facts], ...], Field(max_length=3)] = ()  # index, level
    sent: Natural = 0
    resend_from: Natural | None = None
    finished: bool = False
    failure: Failure | None = None


def pack_status(status: Status) -> bytes:
    return msgpack.packb(status.model_dump(exclude_defaults=True))


def unpack_status(frame: Frame) -> Envelope:
    """A `Status`, or only its `Envelope` if another version wrote it."""
    try:
        content: Any = msgpack.unpackb(frame, use_list=False)
        ours = isinstance(content, dict) and content.get("version") == VERSION
        return (Status if ours else Envelope).model_validate(content)
    except (ValidationError, ValueError, TypeError, msgpack.UnpackException) as error:
        raise Malformed(type(error).__name__) from None
