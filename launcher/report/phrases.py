"""Amounts as the page writes them."""

from launcher.results.models import Bytes
from zoma_node.store.space import size_text

NOTHING = "–"


def whole(number: float) -> str:
    return f"{number:,.0f}"


def duration(seconds: float) -> str:
    if 0 < seconds < 1e-4:
        return "<0.1 ms"
    # From 999.5 on, three digits would round to 1e+03.
    if 0 < seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 999.5 else f"{seconds:,.0f} s"


def share(part: float, total: float) -> str:
    return "<1%" if 0 < part < total / 200 else f"{part / (total or 1):.0%}"


def wire(amount: float, *sources: Bytes) -> str:
    """Write a number of wire bytes, marked as an estimate if any of its sources is one."""
    text = size_text(amount)
    return f"≈ {text}" if any(source.estimated for source in sources) else text
