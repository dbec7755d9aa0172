"""The report's page: the results, their curves, the cost of reaching a target, and the runs behind them."""

from collections import Counter
from collections.abc import Iterator
from importlib import resources

from launcher.report import curves
from launcher.report.contents import Contents
from launcher.report.groups import Group
from launcher.report.markup import Content, Markup, collapsible, picture, tag
from launcher.report.page_network import network_section
from launcher.report.page_presence import presence_section
from launcher.report.page_results import group_key, results_section, targets_section
from launcher.report.page_runs import notices, runs_section
from launcher.report.presence import spans
from launcher.report.series import COSTS, baselines
from launcher.report.style import rendered
from zoma_node import __version__
from zoma_node.wording import counted

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OPEN_METRICS = 2


def page(contents: Contents, title: str) -> str:
    runs_with_absences = [run for run in contents.runs if spans(run)]
    sections = {"Results": results_section(contents), "Curves": _curves(contents)}
    if runs_with_absences:
        sections["Presence"] = presence_section(runs_with_absences)
    sections["Cost to target"] = targets_section(contents)
    sections["Network"] = network_section(contents)
    sections["Runs"] = runs_section(contents)
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"{title} · ZOMA report"),
        tag("style", Markup((resources.files(__package__) / "page.css").read_text(encoding="utf-8"))),
    )
    header = tag(
        "header",
        tag("p.kicker", "ZOMA report"),
        tag("h1", title),
        tag("p.facts", _facts(contents)),
        tag("nav", (tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())),
    )
    main = (tag("section", tag("h2", name), body, id=anchors[name]) for name, body in sections.items())
    footer = tag("footer", f"Made by ZOMA {__version__}. The CSV files made with it hold every number.")
    body = tag("body", header, tag("main", notices(contents), main), footer)
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _facts(contents: Contents) -> str:
    """Return the line under the title: the kinds of problem, the nodes, the runs and how they ended."""
    runs = contents.runs
    kinds = ", ".join(dict.fromkeys(run.experiment.problem.kind for run in runs))
    sizes = [len(run.experiment.topology) for run in runs]
    nodes_text = counted(max(sizes), "node")
    if min(sizes) < max(sizes):
        nodes_text = f"{min(sizes):,} to {nodes_text}"
    runs_text = counted(len(runs), "run")
    if len(runs) > 1:
        runs_text += f" in {counted(len(contents.groups), 'group')}"
    statuses = Counter(run.summary.status for run in runs)
    statuses_text = ", ".join(
        f"{count:,} {status}" if len(statuses) > 1 else status for status, count in statuses.items()
    )
    return " · ".join([kinds, nodes_text, runs_text, statuses_text])


def _curves(contents: Contents) -> Content:
    if not contents.metrics:
        return tag("p", "There are no metrics to draw yet.")
    groups = contents.drawn
    blocks = []
    for index, metric in enumerate(contents.metrics):
        panels = [
            picture(rendered(curves.panel(groups, metric, cost), "svg"), f"{metric} against {COSTS[cost]}")
            for cost in curves.costs_to_draw(groups, metric)
        ]
        named = curves.drawable(groups, metric, "round") if len(contents.groups) > 1 else []
        keys = [group_key(contents, group) for group in named]
        if baselines(groups, metric):
            keys.append(tag("span.key", tag("i.line.dotted.absent"), "majority baseline"))
        body = tag("div.legend", keys), tag("div.panels", panels)
        blocks.append(collapsible(tag("h3", metric), body, collapsed=index >= _OPEN_METRICS))
    return tag("p.note", " ".join(_curve_notes(groups))), blocks


def _curve_notes(groups: list[Group]) -> Iterator[str]:
    yield "Metrics are taken at the mean of the nodes' models."
    if any(run.summary.presence for group in groups for run in group.runs):
        yield "The mean covers only the nodes that were present. Coloured ticks mark the changes."
    if any(len(group.runs) > 1 for group in groups):
        yield "A line is the mean over seeds at equal cost, and its band spans the least and the greatest."
    if not all(run.completed for group in groups for run in group.runs):
        yield "A run that did not complete has its own line, which ends in ×."
    if any(group.simulated for group in groups):
        yield "Simulated runs have no wire bytes: their payload is drawn apart, and leaves out all overhead."
        if not all(group.simulated for group in groups):
            yield "Their seconds, those of one process, are left out."
