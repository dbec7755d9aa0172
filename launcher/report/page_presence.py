"""The part of the page that shows who was present in which rounds."""

from launcher.report.markup import Content, Markup, collapsible, table, tag
from launcher.report.phrases import NOTHING, whole
from launcher.report.presence import Span, absences, spans
from launcher.report.runs import Run
from zoma_node.wording import first_few, out_of

_MOST_RUNS = 24
_MOST_NODES = 20
_MOST_STAGES = 40
_MOST_EXPANDED = 12
_MOST_NAMED = 6
_TIMELINE_RESOLUTION = 200  # the eye tells about this many parts of a timeline apart


def presence_section(runs: list[Run]) -> Content:
    if len(runs) == 1:
        return _presence(runs[0])
    note = f"The first {_MOST_RUNS} of {len(runs):,} runs with absences. presence.csv has them all."
    return (
        tag("p.note", note) if len(runs) > _MOST_RUNS else None,
        [
            collapsible(tag("h3", run.name), _presence(run), collapsed=index > 0)
            for index, run in enumerate(runs[:_MOST_RUNS])
        ],
    )


def _presence(run: Run) -> Content:
    stages = spans(run)
    nodes = len(run.experiment.topology)
    present = out_of(nodes - len(stages[-1].absent), nodes)
    facts = f"At round {stages[-1].end:,} of run {run.name}, {present} nodes were present."
    return tag("p", facts), _timeline(stages), _stages(stages, nodes)


def _timeline(stages: list[Span]) -> Content:
    away = absences(stages)
    rounds = stages[-1].end
    if not away:
        return None
    missed = {name: sum(end - first for first, end in periods) for name, periods in away.items()}
    rows = [
        [name, _bar(away[name], rounds or 1), out_of(missed[name], rounds)]
        for name in sorted(away, key=lambda name: -missed[name])[:_MOST_NODES]
    ]
    note = "A node without a row was never absent."
    if len(rows) < len(away):
        note = f"The {len(rows)} of {len(away):,} nodes that were absent longest. presence.csv has them all."
    keys = (
        tag("span.key", tag(f"i.fill.{kind}"), text)
        for kind, text in (("here", "Present"), ("away", "Absent"))
    )
    listing = table(["Node", f"Rounds 0 to {rounds:,}", "Rounds absent"], rows, "cards.timeline")
    return tag("div.legend", keys), listing, tag("p.note", note)


def _bar(away: list[tuple[int, int]], rounds: int) -> Markup:
    """Return a node's timeline. Absences that lie closer than the eye can tell are drawn as one."""
    merged: list[list[int]] = []
    for first, end in away:
        if merged and (first - merged[-1][1]) * _TIMELINE_RESOLUTION < rounds:
            merged[-1][1] = end
        else:
            merged.append([first, end])
    pieces = (
        tag("i.away", style=f"right:{1 - end / rounds:.2%};width:{(end - first) / rounds:.2%}")
        for first, end in merged
    )
    return tag("div.bar.here", pieces, aria_hidden="true")


def _stages(stages: list[Span], nodes: int) -> Content:
    half = _MOST_STAGES // 2
    shown = stages if len(stages) <= _MOST_STAGES else [*stages[:half], *stages[-half:]]
    rows = [
        [
            f"{stage.first:,} to {stage.end:,}",
            whole(nodes - len(stage.absent)),
            first_few(stage.absent, _MOST_NAMED) or NOTHING,
            first_few([" ↔ ".join(ends) for ends in stage.cut], _MOST_NAMED) or NOTHING,
            first_few(stage.anew, _MOST_NAMED) or NOTHING,
        ]
        for stage in shown
    ]
    note = f"The first and the last {half} of {len(stages):,} stages. presence.csv has them all."
    return collapsible(
        tag("h4", "Stages"),
        table(["Rounds", "Present", "Absent", "Cut links", "Took a neighbour's model"], rows, "words"),
        tag("p.note", note) if len(shown) < len(stages) else None,
        collapsed=len(rows) > _MOST_EXPANDED,
    )
