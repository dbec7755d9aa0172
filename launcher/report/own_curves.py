"""Each node's own objective and gradient over the rounds, in which a faulty node stands out."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from launcher.report.runs import Run
from launcher.report.style import COLOURS, MUTED, RULE, line_style, literal
from launcher.results.rows import figures_by_round
from zoma_node.method.arrays import HostArray

_MOST_LINES = 100
_MOST_POINTS = 400  # on a line
_LOGARITHMIC_RANGE = 100.0  # of the values, from which on a logarithmic axis shows more


def has_own_curves(run: Run) -> bool:
    node_count = len(run.experiment.topology)
    return node_count > 1 and bool(figures_by_round(run.rows, node_count))


def own_figure(run: Run) -> Figure:
    """With many nodes, only those that stand out most have a colour and a name."""
    names = run.experiment.topology.names
    by_round = figures_by_round(run.rows, len(names))
    *earlier_rounds, last_round = by_round
    stride = 1 + len(by_round) // _MOST_POINTS
    rounds = [*earlier_rounds[::stride], last_round]
    tables = {
        "objective": np.array([by_round[round_].objective for round_ in rounds], float),
        "grad_estimate": np.array([by_round[round_].grad_estimate for round_ in rounds], float),
    }
    ranked = _most_unusual_first(tables["grad_estimate"])[:_MOST_LINES]
    named = sorted(ranked[: len(COLOURS)])
    unnamed = ranked[len(COLOURS) :]
    tables = {metric: table for metric, table in tables.items() if not np.isnan(table).all()} or tables

    figure = Figure(figsize=(8.4, 2.9))
    (panels,) = figure.subplots(1, len(tables), squeeze=False)
    marker = "o" if len(rounds) == 1 else ""
    for axes, (metric, table) in zip(panels, tables.items(), strict=True):
        for place, node in enumerate(unnamed):
            label = f"{len(names) - len(named):,} more" if place == 0 else None
            axes.plot(rounds, table[:, node], color=MUTED, alpha=0.3, linewidth=0.8, label=label)
        for place, node in enumerate(named):
            colour, dashes = line_style(place)
            label = literal(names[node], 20, lines=1)
            axes.plot(rounds, table[:, node], color=colour, linestyle=dashes, marker=marker, label=label)
        _label(axes, metric, table)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", title="node")
    return figure


def _most_unusual_first(slopes: HostArray) -> list[int]:
    """Return the nodes by how many times their greatest gradient is above or below the median one."""
    greatest = np.log(np.nan_to_num(slopes).max(0).clip(np.finfo(float).tiny))
    return list(np.argsort(-np.abs(greatest - np.median(greatest)), kind="stable"))


def _label(axes: Axes, metric: str, table: HostArray) -> None:
    known = table[np.isfinite(table)]
    sizes = np.abs(known[known != 0])
    if len(sizes) and sizes.max() > _LOGARITHMIC_RANGE * sizes.min():
        if known.min() > 0:
            axes.set_yscale("log")
        elif sizes.max() > _LOGARITHMIC_RANGE * np.median(sizes):  # zeros and signs must stay in sight
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.median(sizes))))
            axes.set_ylim(bottom=None if known.min() < 0 else 0)
    axes.set_xlabel("round")
    axes.set_ylabel(f"own {metric}")
    axes.grid(color=RULE, linewidth=0.6)
