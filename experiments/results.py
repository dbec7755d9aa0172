"""An experiment's figure and table, from its runs. Oracle calls are those of one node, as in the paper."""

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
from launcher.report.style import COLOURS, look
from zoma_node.store.space import size_text

_SPENT = ["rounds", "oracle calls a node", "wire bytes", "seconds"]


def chosen(groups: Sequence[Group], row: Row) -> list[Group]:
    """The row's groups, with short labels."""
    found = []
    for group in groups:
        parts = group.label.split(", ")
        if not row.only or row.only in parts:
            label = ", ".join(filter(None, (_short(part) for part in parts if part != row.only)))
            found.append(replace(group, label=label, runs=[_of_one_node(run) for run in group.runs]))
    return found


def figure(groups: Sequence[Group], rows: Sequence[Row]) -> Figure:
    panels = [(row, cost) for row in rows for cost in row.against]
    lines = -(-len(panels) // 2)
    made = Figure(figsize=(7.4, 2.3 * lines + 0.7))
    for axes, (row, cost) in zip(made.subplots(lines, 2).flat, panels, strict=True):
        drawn = [group for group in chosen(groups, row) if not group.label.endswith(row.table_only)]
        draw_curves(axes, drawn, row.target.metric, cost, looks=_paired if row.paired else look)
        axes.set_title(row.title, fontsize="medium")
        if cost in ("oracle_calls", *row.logarithmic):  # the methods are decades apart
            axes.set_xlim(left=min(getattr(run.rows[1], cost) for group in drawn for run in group.runs))
            axes.set_xscale("log", nonpositive="mask")
        if cost == "oracle_calls":
            axes.set_xlabel("oracle calls a node")
        if row.limits:
            axes.set_ylim(row.limits)
    handles, labels = made.axes[0].get_legend_handles_labels()
    made.legend(
        handles, labels, loc="outside lower center", ncols=3 if len(labels) % 3 == 0 else 4, fontsize=8
    )
    return made


def table(groups: Sequence[Group], row: Row) -> str:
    """In Markdown. Means over the seeds; a cost is given only if every seed met the target."""
    target, shown = row.target, chosen(groups, row)
    spent = _SPENT[: 2 if all(group.simulated for group in shown) else 4]
    lines = [[row.title, f"final {target.metric}", f"reached {target}", *spent], ["---"] * (3 + len(spent))]
    for group in shown:
        values = finals(group, target.metric)
        final = number(statistics.fmean(values))
        final += f" ± {statistics.stdev(values):.2g}" if len(values) > 1 else ""
        ends = [end for run in group.runs if (end := target.reached(run))]
        costs = ["-"] * len(spent)
        if len(ends) == len(group.runs):
            rounds, calls, wire, seconds = map(
                statistics.fmean,
                zip(*((e.round, e.oracle_calls, e.wire, e.seconds) for e in ends), strict=True),
            )
            costs = [f"{rounds:,.0f}", f"{calls:,.0f}", size_text(wire), f"{seconds:.2f}"][: len(spent)]
        lines.append([group.label, final, f"{len(ends)} of {len(group.runs)}", *costs])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _short(part: str) -> str:
    """`strategy=ed` becomes ED, and any other axis its value."""
    if " " in part or "=" not in part:
        return part
    key, _, value = part.partition("=")
    return value.upper() if key == "strategy" else "" if value == "none" else value


def _paired(index: int) -> tuple[str, str]:
    """Two groups share a colour. The second is darker and dashed, so that it shows where they coincide."""
    colour = COLOURS[index // 2 % len(COLOURS)]
    red, green, blue = (0.45 * part for part in to_rgb(colour))
    return (to_hex((red, green, blue)), "dashed") if index % 2 else (colour, "solid")


def _of_one_node(run: Run) -> Run:
    nodes = len(run.experiment.topology)
    rows = [row.model_copy(update={"oracle_calls": row.oracle_calls // nodes}) for row in run.rows]
    return replace(run, rows=rows)
