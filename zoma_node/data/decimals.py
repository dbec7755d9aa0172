"""Many numbers out of text at once, each to the same bit as `float` would give."""

import numpy as np

from zoma_node.data.table import Array

ZERO = np.uint8(ord("0"))
_EXACT_DIGITS = 15  # as many as a float64 always holds
_POWERS_OF_TEN = np.array([10**power for power in range(_EXACT_DIGITS + 1)], np.float64)


def decimals_at(block: bytes, starts: Array, ends: Array) -> Array:
    """The numbers in the words `block[start:end]`. Raises ValueError unless all are finite numbers.

    A short decimal is an exact integer over an exact power of ten, so one division rounds it correctly.
    Longer words, and those with an exponent, go through `float` itself.
    """
    text = np.frombuffer(block, np.uint8)
    first = text.take(starts)
    negative = first == ord("-")
    begins = starts + (negative | (first == ord("+")))
    lengths = ends - begins
    numbers = np.zeros(len(starts))
    # Each word's count of digits, of decimal points, and of digits after the point.
    digits, points, decimals = np.zeros((3, len(starts)), np.uint8)
    longest_short_word = (lengths * (lengths <= _EXACT_DIGITS)).max(initial=0)
    # All words are read at once, a character at a time. Multiplying by a mask is faster than selecting.
    for place in range(longest_short_word):
        characters = text.take(begins + place, mode="clip") * (lengths > place)
        digit = characters - ZERO
        is_digit = digit < 10
        numbers *= is_digit * np.uint8(9) + np.uint8(1)  # by 10 at a digit, and by 1 elsewhere
        numbers += digit * is_digit
        digits += is_digit
        decimals += is_digit * points
        points += characters == ord(".")
    if decimals.any():
        numbers /= _POWERS_OF_TEN.take(decimals, mode="clip")
    np.negative(numbers, out=numbers, where=negative)
    others = np.flatnonzero((digits + points != lengths) | (points > 1) | (digits == 0))
    if len(others):
        spans = zip(starts[others].tolist(), ends[others].tolist(), strict=True)
        numbers[others] = [float(block[start:end]) for start, end in spans]
        if not np.isfinite(numbers).all():
            raise ValueError
    return numbers
