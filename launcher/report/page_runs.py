"""The parts of the page that say what was run, and what went wrong."""

from launcher.report.contents import Contents
from launcher.report.groups import differing
from launcher.report.markup import Content, collapsible, table, tag
from launcher.report.page_results import verdict_of
from launcher.report.phrases import NOTHING, duration, whole
from launcher.report.runs import Run
from zoma_node.wording import first_few, out_of

_MOST_NOTICES = 3
_MOST_NAMED = 3
_MOST_EXPANDED = 12
_MOST_LINES = 4


def troubles(contents: Contents) -> list[str]:
    """Return what a reader must know before trusting the numbers. What several runs share is said once."""
    affected: dict[str, list[str]] = {}  # the runs' names, by message
    for run in contents.runs:
        for warning in run.summary.warnings:
            affected.setdefault(warning, []).append(run.name)
    for run in contents.runs:
        if not run.completed:
            affected.setdefault(_ending(run), []).append(run.name)
    messages = [f"{first_few(names, _MOST_NAMED)}: {text}" for text, names in affected.items()]
    return [*contents.notes, *messages]


def notices(contents: Contents) -> Content:
    items = []
    for text in troubles(contents):
        first, *lines = text.splitlines()
        items.append(tag("li", collapsible(first, "\n".join(lines)) if len(lines) >= _MOST_LINES else text))
    if not items:
        return None
    shown, rest = items[:_MOST_NOTICES], items[_MOST_NOTICES:]
    return tag(
        "aside", tag("ul", shown), collapsible(f"{len(rest):,} more", tag("ul", rest)) if rest else None
    )


def runs_section(contents: Contents) -> Content:
    groups = contents.groups
    rows = [
        [
            run.name,
            group.label,
            str(run.summary.seed),
            tag("span" if run.completed else "span.alert", run.summary.status),
            verdict_of(run.summary.verdict),
            _rounds(run),
            run.summary.ended_by or NOTHING,
            whole(run.summary.restarts),
            duration(run.summary.seconds.total),
        ]
        for group in groups
        for run in group.runs
    ]
    headings = ["Run", "Group", "Seed", "Status", "Verdict", "Rounds", "Ended by", "Restarts", "Total time"]
    listing = table(headings, rows, "words")
    if len(rows) > _MOST_EXPANDED:
        listing = collapsible(tag("h3", f"All {len(rows):,} runs"), listing)
    keys = differing([group.settings for group in groups])
    differences = [[group.label, *(group.settings.get(key, NOTHING) for key in keys)] for group in groups]
    shared = [(key, value) for key, value in groups[0].settings.items() if key not in keys]
    settings = tag("dl", (tag("div", tag("dt", key), tag("dd", value)) for key, value in shared))
    if not keys:
        return listing, collapsible(tag("h3", "Settings"), settings)
    return (
        listing,
        collapsible(tag("h3", "Settings that differ"), table(["Group", *keys], differences, "words")),
        collapsible(tag("h3", "Settings in common"), settings),
    )


def _rounds(run: Run) -> str:
    return out_of(run.summary.rounds, run.experiment.settings.most_rounds)


def _ending(run: Run) -> str:
    summary = run.summary
    text = f"{summary.status}, with {_rounds(run)} rounds recorded"
    return f"{text}: {summary.error}" if summary.error else f"{text}."
