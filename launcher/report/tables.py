"""Every number of a report, for every run, as CSV. What was not measured is an empty cell."""

import json
from collections.abc import Iterator, Sequence

from launcher.report.groups import Group, differing
from launcher.report.presence import spans
from launcher.report.runs import Run
from launcher.report.series import metric_names
from launcher.report.targets import Target
from launcher.results.models import ACTIVITIES, PARTS, Bytes, LinkCost, Row
from launcher.results.stragglers import stragglers
from launcher.results.summarizing import link_cost

Lines = Iterator[list[object]]

_RUN_COLUMNS = ["run", "group", "seed"]
_SPENT = ["round", "oracle_calls", "payload_bytes", "wire_bytes", "wire_estimated", "seconds"]
_BYTES = [*(f"{part}_bytes" for part in PARTS), "wire_bytes", "wire_estimated"]
_CARRIED = ["from", "to", "messages", "packets", *_BYTES]


def tables(groups: Sequence[Group], targets: Sequence[Target]) -> dict[str, Lines]:
    """Return each table by file name. Lines are made as they are written, since a large run has many."""
    by_name = {"runs.csv": _runs(groups), "curves.csv": _curves(groups)}
    summaries = [run.summary for group in groups for run in group.runs]
    if targets:
        by_name["targets.csv"] = _targets(groups, targets)
    if any(summary.presence for summary in summaries):
        by_name["presence.csv"] = _presence(groups)
    if any(summary.costs for summary in summaries):
        by_name["nodes.csv"] = _nodes(groups)
    if any(summary.links for summary in summaries):
        by_name |= {"links.csv": _links(groups), "links-over-time.csv": _links_over_time(groups)}
    return by_name


def _named_runs(groups: Sequence[Group]) -> Iterator[tuple[list[object], Run]]:
    """Yield each run, after the cells that name it under `_RUN_COLUMNS`."""
    return (([run.name, group.label, run.summary.seed], run) for group in groups for run in group.runs)


def _spent(run: Run, row: Row) -> list[object]:
    wire = [None, None] if run.simulated else [row.wire, run.summary.bytes.estimated]
    return [row.round, row.oracle_calls, row.payload, *wire, row.seconds]


def _bytes(sent: Bytes) -> list[object]:
    return [*(getattr(sent, part) for part in PARTS), sent.wire, sent.estimated]


def _carried(link: LinkCost) -> list[object]:
    return [link.sender, link.receiver, link.messages, link.packets, *_bytes(link)]


def _runs(groups: Sequence[Group]) -> Lines:
    metrics = metric_names(run for _, run in _named_runs(groups))
    keys = differing([group.settings for group in groups])
    yield [
        *(*_RUN_COLUMNS, "status", "backend", "nodes", "rounds", "oracle_calls", "seconds", "total_seconds"),
        *(*_BYTES, "emulated", "restarts"),
        *("repeated_rounds", "repeated_oracle_calls", "repeated_payload_bytes", "error"),
        *("verdict", "ended_by", "skipped"),
        *(f"setting.{key}" for key in keys),
        *(f"metric.{name}" for name in metrics),
    ]
    for group in groups:
        for run_cells, run in _named_runs([group]):
            summary = run.summary
            repeated = summary.repeated
            payload, *wire = _bytes(summary.bytes)
            yield [
                *run_cells,
                *(summary.status, summary.backend, len(run.experiment.topology)),
                *(summary.rounds, summary.oracle_calls),
                *(summary.seconds.rounds, summary.seconds.total, payload),
                *([None] * len(wire) if run.simulated else wire),
                *(bool(summary.emulated), summary.restarts),
                *(repeated.rounds, repeated.oracle_calls, repeated.payload, summary.error),
                *(summary.verdict, summary.ended_by, summary.skipped),
                *(group.settings.get(key) for key in keys),
                *(summary.metrics.get(name) for name in metrics),
            ]


def _curves(groups: Sequence[Group]) -> Lines:
    has_absences = any(run.summary.presence for _, run in _named_runs(groups))
    header: list[object] = [*_RUN_COLUMNS, *_SPENT, "metric", "value"]
    yield [*header, "absent"] if has_absences else header
    for run_cells, run in _named_runs(groups):
        for row in run.rows:
            absent = [row.absent] if has_absences else []
            for metric, value in row.metrics.items():
                yield [*run_cells, *_spent(run, row), metric, value, *absent]


def _presence(groups: Sequence[Group]) -> Lines:
    yield [*_RUN_COLUMNS, "from_round", "to_round", "present", "absent", "cut", "anew"]
    for run_cells, run in _named_runs(groups):
        for stage in spans(run):
            present = len(run.experiment.topology) - len(stage.absent)
            # The lists are JSON, since a name may hold any separator.
            lists = (json.dumps(names, ensure_ascii=False) for names in (stage.absent, stage.cut, stage.anew))
            yield [*run_cells, stage.first, stage.end, present, *lists]


def _targets(groups: Sequence[Group], targets: Sequence[Target]) -> Lines:
    yield [*_RUN_COLUMNS, "metric", "direction", "level", "reached", *_SPENT]
    for target in targets:
        target_cells = [target.metric, "at least" if target.rising else "at most", target.level]
        for run_cells, run in _named_runs(groups):
            row = target.reached(run)
            yield [*run_cells, *target_cells, bool(row), *(_spent(run, row) if row else [None] * len(_SPENT))]


def _nodes(groups: Sequence[Group]) -> Lines:
    kinds = (*ACTIVITIES, "cpu")
    counts = ["rounds_run", "oracle_calls", "peak_memory_bytes", "starts", "straggler"]
    figures = ["objective", "grad_estimate"]
    yield [*_RUN_COLUMNS, "node", *(f"{kind}_seconds" for kind in kinds), *counts, *figures]
    for run_cells, run in _named_runs(groups):
        slow = stragglers(run.summary)
        for name, cost in run.summary.costs.items():
            counted = [cost.rounds_run, cost.oracle_calls, cost.peak_memory, cost.starts, name in slow]
            seconds = [getattr(cost.seconds, kind) for kind in kinds]
            yield [*run_cells, name, *seconds, *counted, cost.objective, cost.grad_estimate]


def _links(groups: Sequence[Group]) -> Lines:
    yield [*_RUN_COLUMNS, *_CARRIED, "connections", "receiver_waited_seconds"]
    for run_cells, run in _named_runs(groups):
        for link in run.summary.links:
            receiver = run.summary.nodes.get(link.receiver)
            waited = receiver.waited_for.get(link.sender) if receiver else None
            yield [*run_cells, *_carried(link), link.connections, waited]


def _links_over_time(groups: Sequence[Group]) -> Lines:
    yield [*_RUN_COLUMNS, "round", "seconds", *_CARRIED]
    for run_cells, run in _named_runs(groups):
        for name in run.summary.costs:
            for record in run.directory.node(name).records():
                when = [record.round, record.cost.seconds.rounds]
                for peer, end in record.cost.links.items():
                    yield [*run_cells, *when, *_carried(link_cost(name, peer, end))]
