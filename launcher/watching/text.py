"""An overview in words, for a terminal."""

from collections.abc import Iterator

from launcher.progress import number
from launcher.watching.overview import NodeOverview, Overview
from zoma_node.store.space import size_text
from zoma_node.wording import first_few, out_of

_MOST_NAMED = 8
_MOST_NODE_LINES = 20  # of more nodes, only those that stand out are listed
_UNITS = (("days", 86_400), ("h", 3600), ("min", 60))


def text_of(overview: Overview) -> str:
    facts = dict(_facts(overview))
    width = max(map(len, facts))
    return "\n".join(
        [
            f"{overview.run}: {overview.status}, at round {out_of(overview.round, overview.expected)}",
            *(f"  {name:<{width}}  {fact}" for name, fact in facts.items()),
            *_node_lines(overview),
            *(f"warning: {warning}" for warning in overview.warnings),
            *([f"error: {overview.error}"] if overview.error else []),
        ]
    )


def _facts(overview: Overview) -> Iterator[tuple[str, str]]:
    pace = overview.rounds_per_second
    if pace:
        yield "pace", f"{_rounded(pace)} rounds a second" if pace >= 1 else f"{_duration(1 / pace)} a round"
    if overview.seconds_left is not None:
        yield "time left", f"about {_duration(overview.seconds_left)}"
    node_count = len(overview.members) + len(overview.absent)
    without = f", without {first_few(overview.absent, _MOST_NAMED)}" if overview.absent else ""
    yield "members", f"{len(overview.members):,} of {node_count:,}{without}"
    if overview.waiting_for:
        yield "waiting for", f"node {first_few(overview.waiting_for, _MOST_NAMED)}"
    if overview.slow:
        named = [f"{name} ({factor:.1f}×)" for name, factor in overview.slow.items()]
        yield "held up by", f"node {first_few(named, _MOST_NAMED)}, by computing time against the median node"
    yield "oracle calls", f"{overview.oracle_calls:,}"
    on_wire = f", {size_text(overview.bytes.wire)} on the wire" if overview.bytes.wire else ""
    yield "sent", f"{size_text(overview.bytes.payload)} of payload{on_wire}"
    if overview.metrics:
        values = ", ".join(f"{name} {number(value)}" for name, value in overview.metrics.items())
        yield "metrics", f"at round {overview.metrics_round:,}: {values}"
    if overview.verdict:
        yield "verdict", overview.verdict


def _node_lines(overview: Overview) -> list[str]:
    nodes = overview.nodes
    if len(nodes) > _MOST_NODE_LINES:
        nodes = {name: node for name, node in nodes.items() if _stands_out(name, node, overview)}
    if not nodes:
        return []
    rows = [["node", "state", "round", "computing", "sent", ""]]
    rows += [_cells(name, node) for name, node in list(nodes.items())[:_MOST_NODE_LINES]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    unlisted = len(overview.nodes) - len(rows) + 1
    return ["", *lines, *([f"  and {unlisted:,} more. --json has them all."] if unlisted else [])]


def _stands_out(name: str, node: NodeOverview, overview: Overview) -> bool:
    is_named = name in overview.slow or name in overview.waiting_for
    return is_named or node.state != overview.status or node.silent_seconds is not None


def _cells(name: str, node: NodeOverview) -> list[str]:
    return [
        name,
        node.state,
        "" if node.round is None else f"{node.round:,}",
        "" if node.computing is None else f"{node.computing:.0%}",
        "" if node.wire is None else size_text(node.wire),
        node.detail if node.silent_seconds is None else f"silent for {_duration(node.silent_seconds)}",
    ]


def _duration(seconds: float) -> str:
    """In the greatest unit of which there are at least two."""
    unit, length = next(((unit, length) for unit, length in _UNITS if seconds >= 2 * length), ("s", 1))
    return f"{_rounded(seconds / length)} {unit}"


def _rounded(amount: float) -> str:
    return f"{amount:.1f}" if amount < 10 else f"{amount:,.0f}"
