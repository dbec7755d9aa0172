"""How figures look, and how they become files."""

import contextlib
import io
import re
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

LineStyle = tuple[str, Any]  # a group's colour, and its dashes in any form that matplotlib takes
INK = "#1c2430"
MUTED = "#5b6675"
RULE = "#dfe3e8"
ALERT = "#c2362b"
# Okabe and Ito's colours, which readers with colour blindness can tell apart, without the yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
# Dashes keep lines that coincide in sight, as two strategies often do by rounds.
DASHES = ("solid", "dashed", "dashdot")
FILLS = {
    "computing": "#0072b2",
    "communicating": "#009e73",
    "waiting": "#f0c36a",
    "payload": "#0072b2",
    "protocol": "#56b4e9",
    "encryption": "#cc79a7",
    "headers": "#b4bcc6",
    "retransmitted": "#d55e00",
}

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": MUTED,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",  # the browser has fonts for every script
    "svg.hashsalt": "zoma",
    "pdf.fonttype": 42,  # publishers refuse Type 3
}
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": None}


def line_style(index: int) -> LineStyle:
    return COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]


def literal(text: str, width: int = 60, lines: int = 2) -> str:
    """Wrap a user's text, such that matplotlib neither reads it as mathematics nor drops it from a legend."""
    wrapped = textwrap.wrap(_UNPRINTABLE.sub(" ", text), width)
    text = "\n".join(wrapped[:lines])
    if len(wrapped) > lines:
        text += "…"
    if text.startswith("_"):  # a legend leaves such labels out
        text = "\N{ZERO WIDTH SPACE}" + text
    return text.replace("$", r"\$")


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Draw in our style within the block, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def rendered(figure: Figure, kind: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=160, metadata=_UNDATED[kind])
    return file.getvalue()
