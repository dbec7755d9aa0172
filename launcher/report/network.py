"""The topology, drawn with its traffic, its stragglers and who waited for whom."""

import math
from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from launcher.report.layout import positions
from launcher.report.runs import Run
from launcher.report.style import ALERT, FILLS, INK, MUTED, literal
from launcher.report.waits import held_up_by
from launcher.results.stragglers import stragglers
from zoma_node.store.space import size_text
from zoma_node.topology.mixing import Floats

_MOST_NAMES = 40  # with more nodes, only stragglers are named, and no waits are drawn
_MOST_AMOUNTS = 12  # with more links, their bytes are not written on them
_MOST_VECTOR_LINES = 3000
_MOST_LINES = 20_000  # more would only be a darker blot
_LINK_COLOUR = "#b4bcc6"
_WAIT_COLOUR = "#c98500"
_BUSY_COLOURS = LinearSegmentedColormap.from_list("busy", ["#eef5fa", FILLS["computing"], "#00324f"])


def topology_figure(run: Run) -> Figure:
    topology = run.experiment.topology
    places = positions(topology)
    height = float(np.abs(places[:, 1]).max()) + 0.22
    room_for_legend = 0.8 if run.summary.costs else 0.0
    figure = Figure(figsize=(4.6, min(3.2, 3.6 * height) + room_for_legend))
    axes = figure.subplots()
    axes.set(xlim=(-1.3, 1.3), ylim=(-height, height), aspect="equal")
    axes.set_axis_off()
    area = float(np.clip(3600 / len(topology), 5, 260))
    legend_keys = [*_draw_links(axes, run, places), *_draw_waits(axes, run, places)]
    legend_keys += _draw_nodes(axes, run, places, area)
    if legend_keys:
        figure.legend(handles=legend_keys, loc="outside lower center", ncols=3, fontsize=8, columnspacing=1)
    return figure


def _draw_links(axes: Axes, run: Run, places: Floats) -> list[Line2D]:
    """Draw each link as wide as its traffic in both directions, and return the keys for the legend."""
    topology = run.experiment.topology
    traffic = Counter[frozenset[str]]()
    for link in run.summary.links:
        traffic[frozenset((link.sender, link.receiver))] += link.wire
    edges = np.array(topology.edges, int).reshape(-1, 2)
    edges = edges[:: max(1, math.ceil(len(edges) / _MOST_LINES))]
    amounts = np.array([traffic[frozenset((topology.names[i], topology.names[j]))] for i, j in edges])
    most = amounts.max(initial=0)
    widest = float(np.clip(25 / np.sqrt(len(edges) + 1), 0.3, 5))
    widths = widest * (amounts / most).clip(0.1) if most else min(widest, 1.5)
    lines = LineCollection(list(places[edges]), colors=_LINK_COLOUR, linewidths=widths, zorder=1)
    lines.set_rasterized(len(edges) > _MOST_VECTOR_LINES)
    axes.add_collection(lines)
    if not most:
        return []
    about = "≈" if run.summary.bytes.estimated else ""
    if len(edges) <= _MOST_AMOUNTS:
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
        for (x, y), amount in zip(places[edges].mean(axis=1), amounts, strict=True):
            axes.text(
                x, y, about + size_text(amount), ha="center", va="center", size=7.5, color=MUTED, bbox=box
            )
    return [
        Line2D([], [], color=_LINK_COLOUR, linewidth=widest, label=f"{about}{size_text(most)} on the wire")
    ]


def _draw_waits(axes: Axes, run: Run, places: Floats) -> list[Line2D]:
    """Draw an arrow from each node to the neighbour that held it up, and return the keys for the legend."""
    names = run.experiment.topology.names
    if len(names) > _MOST_NAMES:
        return []
    arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.3", "shrinkA": 10, "shrinkB": 10}
    legend_keys = []
    for name, cost in run.summary.costs.items():
        peer = held_up_by(cost)
        if name in names and peer in names:
            start, end = places[names.index(name)], places[names.index(peer)]
            axes.annotate(
                "", end, start, arrowprops=arrow | {"color": _WAIT_COLOUR, "linewidth": 1.1}, zorder=2
            )
            legend_keys = [
                Line2D([], [], color=_WAIT_COLOUR, marker=">", linewidth=1.1, label="mostly waits for")
            ]
    return legend_keys


def _draw_nodes(axes: Axes, run: Run, places: Floats, area: float) -> list[Line2D]:
    """Draw each node, shaded by its share of time spent computing, and return the keys for the legend."""
    names = run.experiment.topology.names
    slow = stragglers(run.summary)
    shares = {
        name: cost.seconds.computing / cost.seconds.in_rounds
        for name, cost in run.summary.costs.items()
        if cost.seconds.in_rounds
    }
    rims = {
        "edgecolors": [ALERT if name in slow else MUTED for name in names],
        "linewidths": [(2.5 if name in slow else 0.7) * min(1, area / 60 + 0.3) for name in names],
    }
    dots = axes.scatter(places[:, 0], places[:, 1], area, zorder=3, **rims)  # type: ignore[arg-type]
    if shares:
        dots.set(cmap=_BUSY_COLOURS.with_extremes(bad="white"), norm=Normalize(0, max(0.1, *shares.values())))
        dots.set(facecolor=None, array=np.array([shares.get(name, np.nan) for name in names]))
        bar = axes.figure.colorbar(dots, ax=axes, location="bottom", shrink=0.5, aspect=30, pad=0)
        bar.ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        bar.set_ticks(MaxNLocator(4, steps=[1, 2, 5, 10]))
        bar.ax.tick_params(labelsize=8)
        bar.set_label("share of a node's time spent computing", size=8)
    else:
        dots.set_facecolor(FILLS["computing"] if run.simulated else "white")
    named = set(names if len(names) <= _MOST_NAMES else list(slow)[:5])
    for name, (x, y) in zip(names, places, strict=True):
        if name in named:
            side = 1 if y >= 0 else -1
            axes.annotate(
                literal(name, 16, lines=1),
                (x, y),
                (0, side * (np.sqrt(area) / 2 + 3)),
                textcoords="offset points",
                ha="center",
                va="bottom" if side > 0 else "top",
                size=9 if len(names) <= 20 else 7,
                color=ALERT if name in slow else INK,
                bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.75},
            )
    ring = Line2D([], [], linestyle="", marker="o", ms=9, mfc="white", mec=ALERT, mew=2, label="straggler")
    return [ring] if slow else []
