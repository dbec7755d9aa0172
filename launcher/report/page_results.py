"""The page's tables of groups: where each ended, and what it cost each to reach a target."""

import math
import statistics
from collections.abc import Callable, Sequence

from launcher.progress import number
from launcher.report.contents import Contents
from launcher.report.groups import Group
from launcher.report.markup import Content, Markup, collapsible, table, tag
from launcher.report.phrases import NOTHING, duration, whole, wire
from launcher.report.runs import Run
from launcher.report.series import BASELINE, baselines, finals, metric_names
from launcher.report.style import line_style
from launcher.report.targets import Target
from launcher.results.models import Row
from zoma_node.store.space import size_text
from zoma_node.wording import tally

_HEADLINE_METRICS = 3
_Writer = Callable[[float], str]


def group_key(contents: Contents, group: Group) -> Markup:
    """Return a group's label, after a sample of its line."""
    if group not in contents.drawn:
        return tag("span.key", tag("i.line.blank"), tag("span", group.label))
    colour, dashes = line_style(contents.drawn.index(group))
    return tag("span.key", tag(f"i.line.{dashes}", style=f"color:{colour}"), tag("span", group.label))


def verdict_of(text: str | None) -> Markup:
    is_bad = any(verdict in (text or "") for verdict in ("stalled", "diverging"))
    return tag("span.alert" if is_bad else "span", text or NOTHING)


def results_section(contents: Contents) -> Content:
    metrics = contents.metrics[:_HEADLINE_METRICS]
    rows = []
    for group in contents.groups:
        done = _out_of(sum(run.completed for run in group.runs), group)
        spent = _cost_cells(contents, [(run, _last_row(run)) for run in group.counted if run.rows])
        verdict = verdict_of(tally([run.summary.verdict for run in group.runs]))
        final_cells = (_final_cell(group, name) for name in metrics)
        rows.append([group_key(contents, group), done, *final_cells, *spent, verdict])
    notes = ["Costs are those of all nodes together. Seconds leave out the start-up."]
    if len(contents.runs) > len(contents.groups):
        notes.append("A group shows the mean ± the standard deviation of its completed runs, if it has any.")
    if any(group.simulated for group in contents.groups):
        notes.append("A simulation has no wire bytes, and its seconds are those of one process.")
    others = [name for name in metric_names(contents.runs) if name not in (*metrics, BASELINE)]
    other_rows = [
        [group_key(contents, group), *(_final_cell(group, name) for name in others)]
        for group in contents.groups
    ]
    return (
        table(["Group", "Completed", *metrics, *_cost_headings(contents), "Verdict"], rows),
        tag("p.note", " ".join(notes)),
        collapsible(tag("h3", "Other metrics"), table(["Group", *others], other_rows)) if others else None,
    )


def targets_section(contents: Contents) -> Content:
    how = tag("code", "--target METRIC=VALUE")
    if not contents.targets:
        return tag("p", "No metric has moved far enough to suggest a target. Set one with ", how, ".")
    note = ["The cost at the first recorded round that meets the target, over the runs that met it. "]
    if not contents.targets_given:
        note += ["The levels were chosen from the results: set your own with ", how, "."]
    return tag("p.note", note), [_target(contents, target) for target in contents.targets]


def _target(contents: Contents, target: Target) -> Content:
    rows = []
    for group in contents.groups:
        ends = []
        for run in group.runs:
            row = target.reached(run)
            if row:
                ends.append((run, row))
        rows.append([group_key(contents, group), _out_of(len(ends), group), *_cost_cells(contents, ends)])
    majority_scores = baselines(contents.groups, target.metric)
    trivial = target.rising and any(target.level <= score for score in majority_scores)
    return (
        tag("h3", str(target)),
        tag("p.note.alert", "Always answering with the commonest class meets this too.") if trivial else None,
        table(["Group", "Reached", *_cost_headings(contents)], rows),
    )


def _out_of(count: int, group: Group) -> Markup:
    return tag("span.alert" if count < len(group.runs) else "span", f"{count} of {len(group.runs)}")


def _last_row(run: Run) -> Row:
    """Return the last record. If the nodes ended there, its wire bytes include their goodbyes."""
    ended = run.completed and not run.summary.beyond.rounds
    return run.rows[-1].model_copy(update={"wire": run.summary.bytes.wire} if ended else {})


def _final_cell(group: Group, metric: str) -> Content:
    values = finals(group, metric)
    if not values:
        return NOTHING
    if not all(map(math.isfinite, values)):
        return tag("span.alert", "not finite")
    baseline_notes = [tag("small", f"majority {number(level)}") for level in baselines([group], metric)]
    return _averaged(values, number, "{:.2g}".format), baseline_notes


def _cost_headings(contents: Contents) -> list[str]:
    if all(group.simulated for group in contents.groups):
        return ["Rounds", "Oracle calls", "Payload", "Seconds"]
    return ["Rounds", "Oracle calls", "Payload", "Wire", "Seconds"]


def _cost_cells(contents: Contents, ends: list[tuple[Run, Row]]) -> list[Content]:
    """Return a cell under each cost's heading: what the runs had spent, on average, at these records."""
    if not ends:
        return [NOTHING for _ in _cost_headings(contents)]
    runs, rows = zip(*ends, strict=True)
    sources = [run.summary.bytes for run in runs]
    on_wire = _averaged([row.wire for row in rows], lambda amount: wire(amount, *sources), size_text)
    emulated = tag("small", "emulated") if runs[0].summary.emulated else None
    cells: dict[str, Content] = {
        "Rounds": _averaged([row.round for row in rows], whole),
        "Oracle calls": _averaged([row.oracle_calls for row in rows], whole),
        "Payload": _averaged([row.payload for row in rows], size_text),
        "Wire": tag("span.absent", "simulated") if runs[0].simulated else on_wire,
        "Seconds": [_averaged([row.seconds for row in rows], duration), emulated],
    }
    return [cells[cost] for cost in _cost_headings(contents)]


def _averaged(
    values: Sequence[float], write_mean: _Writer, write_deviation: _Writer | None = None
) -> Content:
    """Write the mean, and the standard deviation if values differ. By default, both are written alike."""
    mean = write_mean(statistics.mean(values))
    if len(set(values)) == 1:
        return mean
    deviation = (write_deviation or write_mean)(statistics.stdev(values))
    return mean, tag("small", f"± {deviation}")
