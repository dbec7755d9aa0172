"""An experiment's figure and table, from its runs. Oracle calls are those of one node, as in the paper."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

from experiments.studies import Row
from launcher.progress import number
from launcher.report.curves import draw_curves
from launcher.report.groups import Group
from launcher.report.runs import Run
from launcher.report.series import finals
from launcher.report.style import COLOURS, LineStyle, line_style
from zoma_node.store.space import size_text

_SPENT = ["rounds", "oracle calls a node", "wire bytes", "seconds"]


def chosen(groups: Sequence[Group], row: Row) -> list[Group]:
    """Return the row's groups, with short labels and with the oracle calls of one node."""
    relabelled = []
    for group in groups:
        parts = group.label.split(", ")
        if not row.only or row.only in parts:
            label = ", ".join(filter(None, (_shortened(part) for part in parts if part != row.only)))
            relabelled.append(
                replace(group, label=label, runs=[_with_calls_per_node(run) for run in group.runs])
            )
    return relabelled


def figure(groups: Sequence[Group], rows: Sequence[Row]) -> Figure:
    panels = [(row, cost) for row in rows for cost in row.against]
    lines = math.ceil(len(panels) / 2)
    drawing = Figure(figsize=(7.4, 2.3 * lines + 0.7))
    for axes, (row, cost) in zip(drawing.subplots(lines, 2).flat, panels, strict=True):
        drawn = [group for group in chosen(groups, row) if not group.label.endswith(row.table_only)]
        draw_curves(axes, drawn, row.target.metric, cost, _paired_style if row.paired else line_style)
        axes.set_title(row.title, fontsize="medium")
        if cost in ("oracle_calls", *row.logarithmic):  # the methods are decades apart
            axes.set_xlim(left=min(getattr(run.rows[1], cost) for group in drawn for run in group.runs))
            axes.set_xscale("log", nonpositive="mask")
        if cost == "oracle_calls":
            axes.set_xlabel("oracle calls a node")
        if row.limits:
            axes.set_ylim(row.limits)
    handles, labels = drawing.axes[0].get_legend_handles_labels()
    drawing.legend(
        handles, labels, loc="outside lower center", ncols=3 if len(labels) % 3 == 0 else 4, fontsize=8
    )
    return drawing


def table(groups: Sequence[Group], row: Row) -> str:
    """Return a Markdown table of means over the seeds. Costs are given only if every seed met the target."""
    target = row.target
    shown = chosen(groups, row)
    all_simulated = all(group.simulated for group in shown)
    spent = _SPENT[:2] if all_simulated else _SPENT  # a simulation has no wire bytes, nor real seconds
    lines = [[row.title, f"final {target.metric}", f"reached {target}", *spent], ["---"] * (3 + len(spent))]
    for group in shown:
        values = finals(group, target.metric)
        final = number(statistics.fmean(values))
        if len(values) > 1:
            final += f" ± {statistics.stdev(values):.2g}"
        ends = [end for end in map(target.reached, group.runs) if end]
        if len(ends) == len(group.runs):
            costs = [
                f"{statistics.fmean(end.round for end in ends):,.0f}",
                f"{statistics.fmean(end.oracle_calls for end in ends):,.0f}",
                size_text(statistics.fmean(end.wire for end in ends)),
                f"{statistics.fmean(end.seconds for end in ends):.2f}",
            ][: len(spent)]
        else:
            costs = ["-"] * len(spent)
        lines.append([group.label, final, f"{len(ends)} of {len(group.runs)}", *costs])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _shortened(part: str) -> str:
    """Shorten a part of a label: `strategy=ed` becomes ED, and any other axis its value."""
    if " " in part or "=" not in part:
        return part
    key, _, value = part.partition("=")
    if key == "strategy":
        return value.upper()
    return "" if value == "none" else value


def _paired_style(index: int) -> LineStyle:
    """Give two groups one colour. The second is darker and dashed, so that it shows where they coincide."""
    colour = COLOURS[index // 2 % len(COLOURS)]
    red, green, blue = (0.45 * part for part in to_rgb(colour))
    return (to_hex((red, green, blue)), "dashed") if index % 2 else (colour, "solid")


def _with_calls_per_node(run: Run) -> Run:
    nodes = len(run.experiment.topology)
    rows = [row.model_copy(update={"oracle_calls": row.oracle_calls // nodes}) for row in run.rows]
    return replace(run, rows=rows)
