"""Every number of a report, for every run, as CSV. What was not measured is an empty cell."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from launcher.report.groups import Group, differing
from launcher.report.presence import spans
from launcher.report.runs import Run
from launcher.report.series import metric_names
from launcher.report.targets import Target
from launcher.report.waits import stragglers
from launcher.results.models import ACTIVITIES, PARTS, Bytes, LinkCost, Row
from launcher.results.summarizing import link_cost

Lines = Iterator[list[Any]]

_WHO = ["run", "group", "seed"]
_SPENT = ["round", "oracle_calls", "payload_bytes", "wire_bytes", "wire_estimated", "seconds"]
_BYTES = [*(f"{part}_bytes" for part in PARTS), "wire_bytes", "wire_estimated"]
_CARRIED = ["from", "to", "messages", "packets", *_BYTES]


def tables(groups: Sequence[Group], targets: Sequence[Target]) -> dict[str, Lines]:
    """By file name. The lines are made as they are written, since a large run has many."""
    made = {"runs.csv": _runs(groups), "curves.csv": _curves(groups)}
    summaries = [run.summary for group in groups for run in group.runs]
    if targets:
        made["targets.csv"] = _targets(groups, targets)
    if any(summary.presence for summary in summaries):
        made["presence.csv"] = _presence(groups)
    if any(summary.nodes for summary in summaries):
        made["nodes.csv"] = _nodes(groups)
    if any(summary.links for summary in summaries):
        made |= {"links.csv": _links(groups), "links-over-time.csv": _links_over_time(groups)}
    return made


def _each(groups: Sequence[Group]) -> Iterator[tuple[list[Any], Run]]:
    return (([run.name, group.label, run.summary.seed], run) for group in groups for run in group.runs)


def _spent(run: Run, row: Row) -> list[Any]:
    wire = [None, None] if run.simulated else [row.wire, run.summary.bytes.estimated]
    return [row.round, row.oracle_calls, row.payload, *wire, row.seconds]


def _bytes(sent: Bytes) -> list[Any]:
    return [*(getattr(sent, part) for part in PARTS), sent.wire, sent.estimated]


def _carried(link: LinkCost) -> list[Any]:
    return [link.sender, link.receiver, link.messages, link.packets, *_bytes(link)]


def _runs(groups: Sequence[Group]) -> Lines:
    metrics = metric_names(run for _, run in _each(groups))
    keys = differing([group.settings for group in groups])
    yield [
        *(*_WHO, "status", "backend", "nodes", "rounds", "oracle_calls", "seconds", "total_seconds"),
        *(*_BYTES, "emulated", "restarts"),
        *("repeated_rounds", "repeated_oracle_calls", "repeated_payload_bytes", "error"),
        *("verdict", "ended_by", "skipped"),
        *(f"setting.{key}" for key in keys),
        *(f"metric.{name}" for name in metrics),
    ]
    for group in groups:
        for who, run in _each([group]):
            own, again = run.summary, run.summary.repeated
            payload, *wire = _bytes(own.bytes)
            yield [
                *(*who, own.status, own.backend, len(run.experiment.topology), own.rounds, own.oracle_calls),
                *(own.seconds.rounds, own.seconds.total, payload),
                *([None] * len(wire) if run.simulated else wire),
                *(bool(own.emulated), own.restarts),
                *(again.rounds, again.oracle_calls, again.payload, own.error),
                *(own.verdict, own.ended_by, own.skipped),
                *(group.settings.get(key) for key in keys),
                *(own.metrics.get(name) for name in metrics),
            ]


def _curves(groups: Sequence[Group]) -> Lines:
    has_absences = any(run.summary.presence for _, run in _each(groups))
    yield [*_WHO, *_SPENT, "metric", "value", *["absent"] * has_absences]
    for who, run in _each(groups):
        for row in run.rows:
            absent = [row.absent] * has_absences
            yield from ([*who, *_spent(run, row), *metric, *absent] for metric in row.metrics.items())


def _presence(groups: Sequence[Group]) -> Lines:
    """The lists are JSON, since a name may hold any separator."""
    yield [*_WHO, "from_round", "to_round", "present", "absent", "cut", "anew"]
    for who, run in _each(groups):
        for stage in spans(run):
            lists = (json.dumps(own, ensure_ascii=False) for own in (stage.absent, stage.cut, stage.anew))
            yield [*who, stage.first, stage.end, len(run.experiment.topology) - len(stage.absent), *lists]


def _targets(groups: Sequence[Group], targets: Sequence[Target]) -> Lines:
    yield [*_WHO, "metric", "direction", "level", "reached", *_SPENT]
    for target in targets:
        what = [target.metric, "at least" if target.rising else "at most", target.level]
        for who, run in _each(groups):
            row = target.reached(run)
            yield [*who, *what, bool(row), *(_spent(run, row) if row else [None] * len(_SPENT))]


def _nodes(groups: Sequence[Group]) -> Lines:
    kinds = (*ACTIVITIES, "cpu")
    counts = ["rounds_run", "oracle_calls", "peak_memory_bytes", "starts", "straggler"]
    yield [*_WHO, "node", *(f"{kind}_seconds" for kind in kinds), *counts]
    for who, run in _each(groups):
        slow = stragglers(run.summary)
        for name, cost in run.summary.nodes.items():
            counted = [cost.rounds_run, cost.oracle_calls, cost.peak_memory, cost.starts, name in slow]
            yield [*who, name, *(getattr(cost.seconds, kind) for kind in kinds), *counted]


def _links(groups: Sequence[Group]) -> Lines:
    yield [*_WHO, *_CARRIED, "connections", "receiver_waited_seconds"]
    for who, run in _each(groups):
        for link in run.summary.links:
            receiver = run.summary.nodes.get(link.receiver)
            yield [*who, *_carried(link), link.connections, receiver and receiver.waited_for.get(link.sender)]


def _links_over_time(groups: Sequence[Group]) -> Lines:
    yield [*_WHO, "round", "seconds", *_CARRIED]
    for who, run in _each(groups):
        for name in run.summary.nodes:
            for record in run.directory.node(name).records():
                when = [record.round, record.cost.seconds.rounds]
                for peer, end in record.cost.links.items():
                    yield [*who, *when, *_carried(link_cost(name, peer, end))]
