"""What a node and a worker for a Python objective send each other, as MessagePack over a socket pair.

The node sends a `Setup`, and then a `Call` for each call of the function. The worker answers each of them
with a `Reply`. Nothing is pickled: an array travels as its bytes, and an error as its message.
"""

from typing import NamedTuple

import msgpack
import numpy as np

from zoma_node.errors import HostError, InputError, ObjectiveError, OutOfMemory, RunError, ZomaError
from zoma_node.method.arrays import HostArray, Native
from zoma_node.method.oracle_log import NotFinite
from zoma_node.problems.function import is_about_precision
from zoma_node.problems.user_code import failure

CHUNK_BYTES = 1 << 16  # read from the socket at a time: small enough to come from the heap
_ARRAY = 1  # the code of our extension type


class PrecisionRefused(ObjectiveError, RuntimeError):
    """Stands for an error that `is_about_precision`, and passes that test as well."""


# The kinds of error that a node tells apart. Each comes before those that it derives from.
_KINDS = (
    PrecisionRefused,
    NotFinite,
    ObjectiveError,
    OutOfMemory,
    HostError,
    RunError,
    InputError,
    ZomaError,
)


class Setup(NamedTuple):
    objective: str  # as in `game.py:loss`
    include: tuple[str, ...]
    batched: bool
    timeout: float | None
    node: int
    dtype: str
    torch_device: str | None  # None for NumPy


class Call(NamedTuple):
    """The arguments have a row for each point. Unless the function is batched, there is only one."""

    x: HostArray
    y: HostArray
    samples: HostArray  # seeds, or rows of the node's data
    first_row: int  # its place in the node's batch


class Reply(NamedTuple):
    values: HostArray | None = None
    error_kind: int | None = None  # an index into `_KINDS`
    message: str = ""

    @classmethod
    def of_error(cls, raised: BaseException) -> "Reply":
        """It has the words that the node would have found, had the function raised there."""
        error = raised if isinstance(raised, ZomaError) else failure("the objective", raised)
        if is_about_precision(raised):
            error = PrecisionRefused(error)
        kind = next(index for index, kind in enumerate(_KINDS) if isinstance(error, kind))
        return cls(error_kind=kind, message=str(error))

    def error(self) -> ZomaError | None:
        return None if self.error_kind is None else _KINDS[self.error_kind](self.message)


def packed(message: Setup | Call | Reply) -> bytes:
    # A path or a message may hold bytes that are not UTF-8.
    content: bytes = msgpack.packb(message, default=_packed_array, unicode_errors="surrogatepass")
    return content


def unpacker() -> "msgpack.Unpacker":
    """It is fed the bytes as they come, and yields the fields of each message that is complete."""
    return msgpack.Unpacker(
        ext_hook=_unpacked_array, use_list=False, unicode_errors="surrogatepass", max_buffer_size=0
    )


def _packed_array(array: Native) -> msgpack.ExtType:
    return msgpack.ExtType(_ARRAY, msgpack.packb([array.dtype.str, array.shape, array.tobytes()]))


def _unpacked_array(code: int, content: bytes) -> HostArray:
    dtype, shape, entries = msgpack.unpackb(content)
    return np.frombuffer(entries, dtype).reshape(shape)
