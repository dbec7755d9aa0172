"""Messages between the launcher and its agent: a line of JSON, then as many bytes as that line announces."""

import json
from typing import IO, Any

Message = tuple[dict[str, Any], bytes]  # a header, and its content

PIECE = 256 << 10  # the most bytes of content in one message
_LONGEST_LINE = 64 << 20


class Refusal(Exception):
    """A request cannot be met. The text is for the user."""


def send(stream: IO[bytes], header: dict[str, Any], content: bytes = b"") -> None:
    stream.write(json.dumps(header | {"bytes": len(content)}).encode() + b"\n" + content)
    stream.flush()


def pulse(stream: IO[bytes]) -> None:
    """Send a byte that means nothing. Only by sending does a host learn that a connection has broken."""
    stream.write(b" ")  # JSON allows it before the next message's line
    stream.flush()


def receive(stream: IO[bytes]) -> Message:
    """Return the next message. Raise `EOFError` once the stream has ended or makes no sense."""
    try:
        header = json.loads(stream.readline(_LONGEST_LINE))
        size = header.pop("bytes")
        if 0 <= size <= PIECE:
            content = stream.read(size)
            if len(content) == size:
                return header, content
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        pass
    raise EOFError
