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


def parse_bandwidth(value: object) -> float:
    """Bits a second."""
    rate = _amount(value, _bits_a_second, '"10 Mbit/s" or "2 MB/s"')
    if not 1 <= rate <= 10**15:
        raise ValueError("should be from 1 bit/s to 1000 Tbit/s. Leave it out for no limit.")
    return float(rate)


def parse_duration(value: object) -> float:
    """Seconds. Zero needs no unit."""
    if value == 0 and value is not False:
        return 0.0
    nanoseconds = _amount(value, lambda unit: _NANOSECONDS.get(unit.casefold()), '"20 ms" or "0.5 s"')
    seconds = round(nanoseconds) / 10**9
    if seconds > 3600:
        raise ValueError("is over an hour. Check the unit.")
    return seconds


def parse_memory(value: object) -> int:
    """Bytes."""
    size = round(_amount(value, lambda unit: _BYTES.get(unit.lower()), '"512 MB" or "1 GiB"'))
    if not 10**6 <= size <= 1 << 50:
        raise ValueError("should be from 1 MB to 1024 TiB. Check the unit.")
    return size


def bandwidth_text(rate: float) -> str:
    prefix, scale = next((item for item in (("G", 10**9), ("M", 10**6)) if rate >= item[1]), ("k", 10**3))
    return _text(rate, Decimal(scale), f"{prefix}bit/s")


def duration_text(seconds: float) -> str:
    return _text(seconds, Decimal("0.001"), "ms")


def memory_text(size: int) -> str:
    units = (("GB", 10**9), ("GiB", 1 << 30), ("MB", 10**6), ("MiB", 1 << 20), ("B", 1))
    return next(f"{size // scale} {unit}" for unit, scale in units if size % scale == 0)


def _text(value: float, scale: Decimal, unit: str) -> str:
    return f"{(Decimal(repr(value)) / scale).normalize():f} {unit}"


def _amount(value: object, scale_of: Callable[[str], int | None], examples: str) -> Decimal:
    match = _QUANTITY.fullmatch(str(value).strip()) if isinstance(value, str | int | float) else None
    if not match:
        raise ValueError(f"should be an amount and its unit, like {examples}, not {reprlib.repr(value)}.")
    if not match[2]:
        raise ValueError(f"{match[1]} has no unit. Write it like {examples}.")
    if (scale := scale_of(match[2])) is None:
        raise ValueError(f"the unit {reprlib.repr(match[2])} is not known. Write it like {examples}.")
    return Decimal(match[1]) * scale


def _bits_a_second(unit: str) -> int | None:
    match = _RATE.fullmatch(unit)
    if not match or not unit.isascii() or unit.endswith("BPS"):  # in capitals it could be bits or bytes
        return None
    in_bytes = match[3] == "B" or (match[2] or "").lower() == "byte"
    return _PREFIXES[match[1].lower()] * (8 if in_bytes else 1)
