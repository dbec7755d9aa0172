"""A metric against a cost, one line for each group.

groups = grouped(load_runs(["runs/study"]))
draw_curves(axes, groups, "grad_norm", "oracle_calls")
axes.legend()
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from launcher.report.groups import Group
from launcher.report.presence import spans
from launcher.report.series import COSTS, band, baselines, points
from launcher.report.style import MUTED, RULE, LineStyle, line_style, literal
from zoma_node.errors import InputError, suggestion

PANEL = (3.2, 2.5)  # inches
_LOG_RANGE = 10  # a metric that falls by more than this factor gets a logarithmic axis
_MOST_TICKS = 100  # that mark changes of presence
_ROUNDING = 1e-9  # of the greatest value: a gap that is this far below zero has only reached it
_LEAST_DECADE = -200  # the axis's own arithmetic would overflow beyond


def draw_curves(
    axes: Axes,
    groups: Sequence[Group],
    metric: str,
    against: str,
    style_of: Callable[[int], LineStyle] = line_style,
) -> None:
    """Draw each group's mean, with a band from its least to its greatest value.

    `against` is round, oracle_calls, wire, payload or seconds. `style_of` gives the line style for a
    place in `groups`. A run that did not complete gets a line of its own, ending in a cross. Simulations have
    no wire bytes, and their seconds are not drawn beside real nodes'. The values decide the scale.
    """
    if against not in COSTS:
        raise InputError(f"there is no cost {against!r}. {suggestion(against, COSTS)}")
    drawn = drawable(groups, metric, against)
    log = _spans_decades(groups, metric)
    for group in drawn:
        colour, dashes = style_of(groups.index(group))
        _draw_group(axes, group, metric, against, log, (colour, dashes))
        _mark_changes(axes, group, against, colour)
    levels = dict.fromkeys(round(baseline, 3) for baseline in baselines(drawn, metric))
    for index, level in enumerate(levels):
        label = "majority baseline" if index == 0 else None
        axes.axhline(level, color=MUTED, linewidth=1, linestyle="dotted", label=label)
    if log:
        _make_logarithmic(axes, drawn, metric)
    else:
        _keep_completed_in_view(axes, drawn, metric)
    axes.set_xlabel(_cost_label(drawn, against))
    axes.set_ylabel(literal(metric, 30))
    axes.set_xlim(left=0)
    in_bytes = against in ("wire", "payload")
    intervals = 4 if in_bytes else 5  # labels with a unit are wider
    axes.xaxis.set_major_locator(MaxNLocator(intervals, steps=[1, 2, 5, 10], integer=against != "seconds"))
    if against != "seconds":
        axes.xaxis.set_major_formatter(EngFormatter("B") if in_bytes else EngFormatter(sep=""))
    axes.grid(color=RULE, linewidth=0.6)


def drawable(groups: Sequence[Group], metric: str, against: str) -> list[Group]:
    """Return the groups that have a curve to draw. Simulations' seconds are not drawn beside real ones."""
    if against == "seconds" and not all(group.simulated for group in groups):
        groups = [group for group in groups if not group.simulated]
    return [group for group in groups if any(len(points(run, metric, against).x) for run in group.runs)]


def costs_to_draw(groups: Sequence[Group], metric: str) -> list[str]:
    """Return the costs that have a curve. Payload is drawn only for simulations, which have no wire bytes."""
    wanted = [cost for cost in COSTS if cost != "payload" or any(group.simulated for group in groups)]
    return [cost for cost in wanted if drawable(groups, metric, cost)]


def panel(groups: Sequence[Group], metric: str, against: str) -> Figure:
    """Draw one small panel for the page, which names the metric and the groups itself."""
    figure = Figure(figsize=PANEL)
    figure.set_layout_engine("none")  # fixed margins line the panels up, and are quicker
    axes = figure.add_axes((0.175, 0.18, 0.765, 0.78))
    draw_curves(axes, groups, metric, against)
    axes.set_ylabel("")
    return figure


def overview(groups: Sequence[Group], metric: str) -> Figure:
    """Draw one metric against every cost, with a legend."""
    costs = costs_to_draw(groups, metric)
    longest = max(len(group.label) for group in groups)
    # In inches. The legend may also have the 17 letters of "majority baseline", and labels wrap at 60.
    column_width = 0.8 + 0.075 * min(60, max(longest, 17))
    row_height = 0.2 if longest <= 60 else 0.35
    columns = max(1, int(PANEL[0] * len(costs) / column_width))
    legend_height = math.ceil((len(groups) + 1) / columns) * row_height
    figure = Figure(figsize=(PANEL[0] * len(costs), PANEL[1] + 0.2 + legend_height))
    panels = figure.subplots(1, len(costs), squeeze=False)[0]
    for axes, cost in zip(panels, costs, strict=True):
        draw_curves(axes, groups, metric, cost)
        if axes is not panels[0]:
            axes.set_ylabel("")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    return figure


def _draw_group(axes: Axes, group: Group, metric: str, against: str, log: bool, style: LineStyle) -> None:
    """Draw the band of the completed runs, and a line for each other run. Only the first gets the label."""
    colour, dashes = style
    plot = partial(axes.plot, color=colour, linestyle=dashes)
    label: str | None = literal(group.label)
    curve = band([run for run in group.runs if run.completed], metric, against, log)
    if curve:
        plot(curve.x, curve.mean, linewidth=1.5, marker="o" if len(curve.x) == 1 else None, label=label)
        if (curve.low < curve.high).any():
            axes.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=0.18, linewidth=0)
        label = None
    for run in group.runs:
        x, y = points(run, metric, against)
        if len(x) and not run.completed:
            end = np.flatnonzero(np.isfinite(y))[-1:].tolist()
            plot(x, y, linewidth=0.7 if curve else 1.2, marker="x", markevery=end, label=label)
            label = None


def _mark_changes(axes: Axes, group: Group, against: str, colour: str) -> None:
    """Put a tick where nodes or links came or went, in the run that stands for the group."""
    run = group.counted[0]
    rounds = [stage.first for stage in spans(run)[1:]]
    if run.rows and rounds:
        rounds = rounds[:: math.ceil(len(rounds) / _MOST_TICKS)]
        x = np.interp(rounds, [row.round for row in run.rows], [getattr(row, against) for row in run.rows])
        along = axes.get_xaxis_transform()
        axes.plot(x, np.full(len(x), 0.02), "|", color=colour, markersize=7, transform=along, scaley=False)


def _finite_values(groups: Sequence[Group], metric: str, *, completed: bool = False) -> list[float]:
    runs = [run for group in groups for run in group.runs if run.completed or not completed]
    return [float(y) for run in runs for y in points(run, metric, "round").y if np.isfinite(y)]


def _spans_decades(groups: Sequence[Group], metric: str) -> bool:
    """Whether a logarithmic axis would show more. A metric that climbs from near zero has to go further."""
    values = _finite_values(groups, metric, completed=True) or _finite_values(groups, metric)
    noise = _ROUNDING * max(values, default=0)
    values = [value for value in values if value > 0 or value < min(0, -noise)]
    if not values or "accuracy" in metric:
        return False
    factor = _LOG_RANGE if values[0] > values[-1] else _LOG_RANGE**4
    return 0 < factor * min(values) < max(values)


def _keep_completed_in_view(axes: Axes, groups: Sequence[Group], metric: str) -> None:
    """On a linear axis, let a run that diverged leave the picture, so that it cannot flatten the others."""
    values = [value for value in _finite_values(groups, metric, completed=True) if value]
    if not values:
        return
    bottom, top = axes.get_ylim()
    low, high = min(values), max(values)
    if top - bottom > 100 * max(abs(low), abs(high)):
        margin = (high - low) or abs(high)
        axes.set_ylim(low - margin / 2, high + margin / 2)


def _make_logarithmic(axes: Axes, groups: Sequence[Group], metric: str) -> None:
    """Make the axis logarithmic. As on a linear one, a run that diverged leaves the picture."""
    values = _finite_values(groups, metric)
    completed = _finite_values(groups, metric, completed=True)
    positive = [value for value in values if value > 0]
    if not positive:
        return
    least = min(positive)
    high = max(completed, default=0)
    has_diverged = max(positive) > 1000 * high > 0
    top = 10 * high if has_diverged else None
    if min(values) <= 0:
        _make_room_for_zero(axes, least, top or max(positive), min(completed or values))
        return
    axes.set_yscale("log")
    if top:
        axes.set_ylim(least / 2, top)
    _shorten_log_labels(axes)


def _make_room_for_zero(axes: Axes, least: float, top: float, bottom: float) -> None:
    """Turn the axis linear below the `least` positive value, so that a curve reaches zero unbroken."""
    first = max(math.floor(math.log10(least)), _LEAST_DECADE)
    last = max(math.log10(top), first + 1)
    decades = last - first
    edge = 10.0**first
    axes.set_yscale("symlog", linthresh=edge, linscale=decades / 8)
    axes.set_ylim(2 * min(bottom, 0) - edge / 3, 10 ** (last + decades / 20))
    powers = range(math.floor(last), first - 1, -math.ceil(decades / 6))
    axes.set_yticks([0, *(10.0**power for power in reversed(powers))])


def _shorten_log_labels(axes: Axes) -> None:
    """Write plain numbers over a short range, where matplotlib's 2 × 10⁻² is wider than a panel's margin."""
    axes.yaxis.set_minor_formatter(NullFormatter())
    bottom, top = axes.get_ylim()
    if top < 100 * bottom:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:.3g}")


def _cost_label(groups: Sequence[Group], against: str) -> str:
    if against == "wire" and any(run.summary.bytes.estimated for group in groups for run in group.runs):
        return "wire bytes (estimated)"
    if against == "seconds" and any(group.simulated for group in groups):
        return "seconds of simulation"
    if against == "seconds" and any(group.runs[0].summary.emulated for group in groups):
        return "seconds (with emulation)"
    return "payload bytes (not wire)" if against == "payload" else COSTS[against]
