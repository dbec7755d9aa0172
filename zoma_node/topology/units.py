"""Bandwidths, durations and sizes with their units. What is written here reads back to the same bits."""

import re
import reprlib
from collections.abc import Callable
from decimal import Decimal

_QUANTITY = re.compile(r"((?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][-+]?[0-9]{1,2})?)\s*(.*)")
_RATE = re.compile(r"([kmgt]i?|)(?:(bit|byte)s?(?:/s|/sec|ps)?|(b)(?:/s|/sec|ps))", re.IGNORECASE)
_DECIMAL = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BINARY = {"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
_PREFIXES = _DECIMAL | {f"{prefix}i": scale for prefix, scale in _BINARY.items()}
# A lone letter is binary, as it is for Docker and Slurm.
_BYTES = {f"{prefix}b": scale for prefix, scale in _PREFIXES.items()} | _PREFIXES | _BINARY | {"bytes": 1}
_NANOSECONDS = {"ns": 1, "us": 10**3, "μs": 10**3, "ms": 10**6, "msec": 10**6, "s": 10**9, "sec": 10**9}

# A value outside these bounds most likely has the wrong unit.
_MOST_BITS_A_SECOND = 10**15
_MOST_SECONDS = 3600
_LEAST_MEMORY = 10**6
_MOST_MEMORY = 1 << 50


def parse_bandwidth(value: object) -> float:
    """The bandwidth in bits a second."""
    rate = _amount(value, _bits_a_second, '"10 Mbit/s" or "2 MB/s"')
    if not 1 <= rate <= _MOST_BITS_A_SECOND:
        raise ValueError("should be from 1 bit/s to 1000 Tbit/s. Leave it out for no limit.")
    return float(rate)


def parse_duration(value: object) -> float:
    """The duration in seconds. Zero needs no unit."""
    if value == 0 and value is not False:
        return 0.0
    nanoseconds = _amount(value, lambda unit: _NANOSECONDS.get(unit.casefold()), '"20 ms" or "0.5 s"')
    seconds = round(nanoseconds) / 10**9
    if seconds > _MOST_SECONDS:
        raise ValueError("is over an hour. Check the unit.")
    return seconds


def parse_memory(value: object) -> int:
    """The size in bytes."""
    size = round(_amount(value, lambda unit: _BYTES.get(unit.lower()), '"512 MB" or "1 GiB"'))
    if not _LEAST_MEMORY <= size <= _MOST_MEMORY:
        raise ValueError("should be from 1 MB to 1024 TiB. Check the unit.")
    return size


def bandwidth_text(rate: float) -> str:
    if rate >= 10**9:
        return _text(rate, Decimal(10**9), "Gbit/s")
    if rate >= 10**6:
        return _text(rate, Decimal(10**6), "Mbit/s")
    return _text(rate, Decimal(10**3), "kbit/s")


def duration_text(seconds: float) -> str:
    return _text(seconds, Decimal("0.001"), "ms")


def memory_text(size: int) -> str:
    units = (("GB", 10**9), ("GiB", 1 << 30), ("MB", 10**6), ("MiB", 1 << 20), ("B", 1))
    return next(f"{size // scale} {unit}" for unit, scale in units if size % scale == 0)


def _text(value: float, scale: Decimal, unit: str) -> str:
    return f"{(Decimal(repr(value)) / scale).normalize():f} {unit}"


def _amount(value: object, scale_of: Callable[[str], int | None], examples: str) -> Decimal:
    """The quantity in its base unit. `scale_of` gives the size of a unit, or None for an unknown one."""
    match = _QUANTITY.fullmatch(str(value).strip()) if isinstance(value, str | int | float) else None
    if not match:
        raise ValueError(f"should be an amount and its unit, like {examples}, not {reprlib.repr(value)}.")
    number, unit = match.groups()
    if not unit:
        raise ValueError(f"{number} has no unit. Write it like {examples}.")
    scale = scale_of(unit)
    if scale is None:
        raise ValueError(f"the unit {reprlib.repr(unit)} is not known. Write it like {examples}.")
    return Decimal(number) * scale


def _bits_a_second(unit: str) -> int | None:
    match = _RATE.fullmatch(unit)
    if not match or not unit.isascii() or unit.endswith("BPS"):  # in capitals it could be bits or bytes
        return None
    prefix, word, letter = match.groups("")
    in_bytes = letter == "B" or word.lower() == "byte"
    return _PREFIXES[prefix.lower()] * (8 if in_bytes else 1)
