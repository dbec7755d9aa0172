"""Which models count as large, and how a long vector is cut into pieces."""

# From this many unknowns on, a spare copy of the model costs enough memory to be worth avoiding.
LARGE = 500_000


def is_large(unknowns: int) -> bool:
    return unknowns >= LARGE


def pieces(span: slice, width: int) -> list[slice]:
    """The span, cut into consecutive slices of that width. The last may be narrower."""
    return [slice(start, min(start + width, span.stop)) for start in range(span.start, span.stop, width)]
