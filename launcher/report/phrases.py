"""Amounts as the page writes them."""

from launcher.results.models import Bytes
from zoma_node.store.space import size_text

NOTHING = "–"


def whole(number: float) -> str:
    return f"{number:,.0f}"


def duration(seconds: float) -> str:
    if 0 < seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms" if seconds >= 1e-4 else "<0.1 ms"
    return f"{seconds:.3g} s" if seconds < 999.5 else f"{seconds:,.0f} s"


def share(part: float, total: float) -> str:
    return "<1%" if 0 < part < total / 200 else f"{part / (total or 1):.0%}"


def wire(amount: float, *sources: Bytes) -> str:
    """Marked as an estimate if any of its sources is one."""
    return "≈ " * any(source.estimated for source in sources) + size_text(amount)
