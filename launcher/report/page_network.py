"""The part of the page that shows a run's graph, its nodes' time, its links' bytes and what was emulated."""

from collections.abc import Iterator, Mapping
from typing import Any

from launcher.report.bars import shown_links, shown_nodes
from launcher.report.contents import Contents
from launcher.report.markup import Content, Markup, collapsible, picture, table, tag
from launcher.report.network import topology_figure
from launcher.report.own_curves import has_own_curves, own_figure
from launcher.report.phrases import NOTHING, duration, share, whole, wire
from launcher.report.runs import Run
from launcher.report.style import FILLS, rendered
from launcher.report.waits import awaited, most_waited_on
from launcher.results.models import ACTIVITIES, PARTS, Bytes, Summary
from launcher.results.stragglers import advice_on_work, stragglers
from zoma_node.store.space import size_text
from zoma_node.wording import and_more, counted, first_few

_MOST_NAMED = 5


def network_section(contents: Contents) -> Content:
    if len(contents.runs) == 1:
        return _network(contents.runs[0])
    blocks = []
    for index, (group, run) in enumerate(contents.examples()):
        subtitle = tag("small", f"run {run.name}") if group.label != run.name else None
        blocks.append(collapsible([tag("h3", group.label), subtitle], _network(run), collapsed=index > 0))
    note = tag("p.note", "One run stands for each group. nodes.csv and links.csv cover all real runs.")
    return note, blocks


def _network(run: Run) -> Content:
    summary = run.summary
    topology = run.experiment.topology
    graph = f"{counted(len(topology), 'node')} and {counted(len(topology.edges), 'link')}"
    words = [tag("h4", "Graph"), tag("p", f"{graph}. ", " ".join(_findings(run)))]
    if summary.links:
        words += [tag("h4", "Bytes on the wire"), _wire_split(summary)]
    if summary.restarts or summary.repeated.rounds:
        words += [tag("h4", "Repeated work"), tag("p", _repeated(summary))]
    if summary.emulated:
        words += [tag("h4", "Emulated, not measured on real devices"), _emulated(summary)]
    drawing = (
        picture(rendered(topology_figure(run), "svg"), f"The topology: {graph}") if topology.edges else None
    )
    return (
        tag("div.pair", drawing, tag("div", words)),
        _own_curves(run) if has_own_curves(run) else None,
        _nodes(summary) if summary.costs else None,
        collapsible(tag("h4", "Each link's bytes"), _links(summary)) if summary.links else None,
    )


def _findings(run: Run) -> Iterator[str]:
    """Yield sentences on the run's stragglers and waits."""
    summary = run.summary
    slow = stragglers(summary)
    if run.simulated:
        yield "Simulated in one process, so there are no wire bytes and no times for each node."
    elif not run.experiment.topology.edges:
        yield "Nothing is sent."
    elif slow:
        named = first_few([f"{name} ({factor:.1f}×)" for name, factor in slow.items()], _MOST_NAMED)
        yield f"Stragglers, by computing time against the median node: {named}."
        if advice := advice_on_work(summary):
            yield f"So that the others need not wait, {advice.replace('`', '')}."
    elif len(summary.costs) > 1 and summary.rounds:
        yield "There is no straggler."
    total = sum(cost.seconds.in_rounds for cost in summary.costs.values())
    if summary.links and total:
        waiting = sum(cost.seconds.waiting for cost in summary.costs.values())
        yield f"The nodes spent {share(waiting, total)} of their time waiting."
    ends = most_waited_on(summary)
    if len(summary.links) > 2 and ends:  # each link is listed once for each direction
        yield f"The longest waits were between {' and '.join(ends)}."


def _wire_split(summary: Summary) -> Markup:
    amounts = {part: sum(getattr(link, part) for link in summary.links) for part in PARTS}
    total = summary.bytes.wire
    keys = [
        tag("li", _legend_key(part), tag("b", _part_size(part, amount, summary.bytes)), share(amount, total))
        for part, amount in amounts.items()
    ]
    source = "counted by the kernel"
    if summary.bytes.estimated:
        source = "an estimate, since not every node's system has the kernel's counters"
    return tag(
        "div",
        tag("p", tag("b", wire(total, summary.bytes)), f" in all, {source}."),
        _bar(amounts, total),
        tag("ul.split", keys),
    )


def _repeated(summary: Summary) -> str:
    again = summary.repeated
    work = f"{counted(again.rounds, 'round')}, {counted(again.oracle_calls, 'oracle call')}"
    cause = counted(summary.restarts, "node restart")
    if summary.presence:
        cause += " and the changes in presence"
    return (
        f"After {cause}, {work} and {size_text(again.payload)} of payload "
        "were repeated. They count in wire bytes, seconds and the nodes' and links' figures, "
        "but not in the results' rounds, oracle calls and payload."
    )


def _emulated(summary: Summary) -> Markup:
    """List each emulated profile once, with the nodes or links that have it."""

    def profile(entries: Mapping[str, Any]) -> str:
        return ", ".join(
            f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in entries.items()
            if key not in ("between", *summary.not_enforced)
        )

    emulated = summary.emulated
    alike: dict[str, list[str]] = {}
    for name, entries in emulated.get("nodes", {}).items():
        alike.setdefault(profile(entries), []).append(name)
    for link in emulated.get("links", []):
        alike.setdefault(profile(link) or "no limits", []).append(" ↔ ".join(link["between"]))
    if "link" in emulated:
        subject = "other links" if "links" in emulated else "all links"
        alike.setdefault(profile(emulated["link"]), []).append(subject)
    items = [
        tag("li", tag("b", ", ".join(names[:_MOST_NAMED])), and_more(len(names) - _MOST_NAMED), f": {text}")
        for text, names in alike.items()
        if text
    ]
    shown, rest = items[: 2 * _MOST_NAMED], items[2 * _MOST_NAMED :]
    ignored = f"The topology's {' and '.join(summary.not_enforced)} limits were not enforced."
    return tag(
        "div",
        tag("ul.plain", shown),
        collapsible(f"{len(rest):,} more", tag("ul.plain", rest)) if rest else None,
        tag("p.note", ignored) if summary.not_enforced else None,
    )


def _own_curves(run: Run) -> Content:
    note = "At a solution the nodes' gradients cancel, but need not vanish."
    return (
        tag("h4", "Each node's own objective"),
        picture(rendered(own_figure(run), "svg"), "Each node's objective and gradient against the rounds"),
        tag("p.note", note),
    )


def _nodes(summary: Summary) -> Content:
    nodes = shown_nodes(summary)
    slow = stragglers(summary)
    rows = []
    longest = max(cost.seconds.in_rounds for cost in nodes.values())
    for name, cost in nodes.items():
        times = {activity: getattr(cost.seconds, activity) for activity in ACTIVITIES}
        waits = [(peer, share(seconds, cost.seconds.waiting)) for peer, seconds in awaited(cost)[:2]]
        rows.append(
            [
                [name, " ", tag("span.badge", "straggler") if name in slow else None],
                _bar(times, longest),
                *map(duration, times.values()),
                ", ".join(f"{peer} ({part})" for peer, part in waits if part != "<1%") or NOTHING,
                duration(cost.seconds.cpu),
                size_text(cost.peak_memory),
            ]
        )
    note = f"The {len(nodes)} of {len(summary.costs):,} nodes that computed longest. nodes.csv has them all."
    return (
        tag("h4", "Each node's time"),
        tag("div.legend", map(_legend_key, ACTIVITIES)),
        table(["Node", "", *map(str.capitalize, ACTIVITIES), "Waited for", "CPU", "Peak memory"], rows),
        tag("p.note", note) if len(nodes) < len(summary.costs) else None,
    )


def _links(summary: Summary) -> Content:
    links = shown_links(summary)
    rows = []
    most = max(link.wire for link in links)
    for link in links:
        amounts = {part: getattr(link, part) for part in PARTS}
        parts = [_part_size(part, amount, link) for part, amount in amounts.items()]
        name = f"{link.sender} → {link.receiver}"
        rows.append([name, _bar(amounts, most), wire(link.wire, link), *parts, whole(link.messages)])
    note = f"The {len(links)} busiest of {len(summary.links):,} directions. links.csv has them all."
    return (
        tag("div.legend", map(_legend_key, PARTS)),
        table(["Link", "", "Wire", *map(str.capitalize, PARTS), "Messages"], rows, "wide"),
        tag("p.note", note) if len(links) < len(summary.links) else None,
    )


def _part_size(part: str, count: int, source: Bytes) -> str:
    """Write the size of one part of the traffic. Payload is exact even where the others are estimates."""
    return size_text(count) if part == "payload" else wire(count, source)


def _legend_key(part: str) -> Markup:
    return tag("span.key", tag("i.fill", style=f"background:{FILLS[part]}"), part.capitalize())


def _bar(amounts: Mapping[str, float], full: float) -> Markup:
    """Return a bar with a piece for each amount, in which `full` would take the whole width."""
    pieces = (
        tag("i", style=f"width:{amount / full:.2%};background:{FILLS[part]}", title=part)
        for part, amount in amounts.items()
        if amount > 0 and full
    )
    return tag("div.bar", pieces, aria_hidden="true")
