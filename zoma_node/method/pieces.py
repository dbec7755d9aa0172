"""From which size on a model is handled a piece at a time."""

LARGE = 500_000  # unknowns


def pieces(span: slice, width: int) -> list[slice]:
    return [slice(start, min(start + width, span.stop)) for start in range(span.start, span.stop, width)]


def segments(size: int) -> list[slice]:
    """The parts of a model that are exchanged in turn. Each costs a wait, so there are 16 at most."""
    return pieces(slice(0, size), size if size < LARGE else max(1 << 18, -(-size // 2048) * 128))
