"""Each node's time and each link's bytes, split into their parts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from launcher.report.style import FILLS, RULE, literal
from launcher.results.models import ACTIVITIES, PARTS, LinkCost, NodeCost, Summary

_MOST_ROWS = 40


def shown_nodes(summary: Summary) -> dict[str, NodeCost]:
    """Return all nodes, or if there are too many, those that computed longest."""
    nodes = list(summary.costs.items())
    if len(nodes) > _MOST_ROWS:
        nodes.sort(key=lambda item: -item[1].seconds.computing)
    return dict(nodes[:_MOST_ROWS])


def shown_links(summary: Summary) -> list[LinkCost]:
    """Return all links, or if there are too many, those that carried most."""
    links = summary.links
    return links if len(links) <= _MOST_ROWS else sorted(links, key=lambda link: -link.wire)[:_MOST_ROWS]


def time_figure(summary: Summary) -> Figure:
    nodes = shown_nodes(summary)
    figure = _stacked_bars(list(nodes), ACTIVITIES, [cost.seconds for cost in nodes.values()])
    label = "seconds"
    if len(nodes) < len(summary.costs):
        label += f", for the {len(nodes)} of {len(summary.costs):,} nodes that computed longest"
    figure.axes[0].set_xlabel(label)
    return figure


def traffic_figure(summary: Summary) -> Figure:
    links = shown_links(summary)
    figure = _stacked_bars([f"{link.sender} → {link.receiver}" for link in links], PARTS, links)
    label = "wire bytes (estimated)" if summary.bytes.estimated else "wire bytes"
    if len(links) < len(summary.links):
        label += f", for the {len(links)} busiest of {len(summary.links):,}"
    figure.axes[0].set_xlabel(label)
    figure.axes[0].xaxis.set_major_formatter(EngFormatter("B"))
    figure.axes[0].locator_params("x", nbins=6)
    return figure


def _stacked_bars(names: list[str], parts: Sequence[str], costs: Sequence[object]) -> Figure:
    """Draw a bar for each name, made of those attributes of its cost that `parts` lists."""
    amounts = [[getattr(cost, part) for part in parts] for cost in costs]
    figure = Figure(figsize=(6.8, 1 + 0.2 * len(names)))
    axes = figure.subplots()
    table = np.array(amounts, float)
    rows = range(len(names))
    for part, widths, ends in zip(parts, table.T, table.cumsum(axis=1).T, strict=True):
        axes.barh(rows, widths, 0.7, ends - widths, color=FILLS[part], label=part)
    axes.set_yticks(rows, [literal(name, 36, lines=1) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_xlim(0, 1.04 * table.sum(axis=1).max() or 1)
    axes.tick_params("y", length=0)
    axes.grid(axis="x", color=RULE, linewidth=0.6)
    figure.legend(loc="outside upper center", ncols=len(parts))
    return figure
