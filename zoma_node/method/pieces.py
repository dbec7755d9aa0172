"""From which size on a model is handled a piece at a time."""

LARGE = 500_000  # unknowns


def pieces(span: slice, width: int) -> list[slice]:
    return [slice(start, min(start + width, span.stop)) for start in range(span.start, span.stop, width)]
