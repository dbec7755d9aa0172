"""A run's summary, made from its history and from the status that each node has left in its folder.

A key that the launcher derives needs a line in this file alone, since `Summary` and `NodeCost` keep keys that
they do not declare. Set it in `outline` if simulations have it too, and else in `gather` or `_node_cost`.
What only the nodes know is declared in zoma_node/runtime/figures.py.
"""

import contextlib
from collections.abc import Collection, Iterable, Sequence

from launcher.results.advice import appraise
from launcher.results.attendance import absence_warnings, gap_warnings
from launcher.results.directory import RunDirectory
from launcher.results.history import History
from launcher.results.models import PARTS, ByNode, Bytes, LinkCost, NodeCost, Row, RunSeconds, Summary, Work
from launcher.results.stragglers import note_stragglers
from zoma_node import __version__
from zoma_node.config.experiment import Experiment
from zoma_node.config.stages import most_stages, written
from zoma_node.data.info import Gaps
from zoma_node.errors import InputError, ZomaError
from zoma_node.net.presence import Stage
from zoma_node.runtime.figures import for_summary
from zoma_node.store.models import Cost, LinkEnd, Status

Ending = ZomaError | KeyboardInterrupt | None
"""How a run has ended: with an error, by an interruption, or as completed."""

_OLDER_MODEL = "model.npz is that of the last checkpoint"
_TOO_MANY_STAGES = "the run has more stages than `presence` may list, so `zoma simulate` cannot repeat it."


def outline(
    experiment: Experiment, rows: list[Row], seconds: float, ending: Ending, **more: object
) -> Summary:
    """Returns a summary with the keys that networked and simulated runs share. `more` adds or replaces."""
    last = rows[-1] if rows else Row(round=0, oracle_calls=0, payload=0, wire=0, seconds=0, metrics={})
    content: dict[str, object] = {
        "status": _status_after(ending),
        "name": experiment.name,
        "version": __version__,
        "rounds": last.round,
        "oracle_calls": last.oracle_calls,
        "seconds": RunSeconds(total=seconds, rounds=last.seconds),
        "bytes": Bytes(payload=last.payload, wire=0),
        "metrics": last.metrics,
        "seed": experiment.settings.seed,
        "figures": for_summary(last.figures),
    }
    if isinstance(ending, ZomaError) and ending.cause:
        content["error"] = ending.cause
    if not ending:
        content["ended_by"] = last.ending or "rounds"
    if experiment.stages != (Stage(),):
        content["presence"] = written(experiment.stages, experiment.topology.names)
    summary = Summary.model_validate(content | more)
    if last.nodes:
        _add_own_figures(summary, experiment.topology.names, last.nodes)
    return summary


def is_complete(history: History, rows: list[Row]) -> bool:
    """Whether the rows reach the end of the run: its last round, a limit, or a target that was met."""
    if not rows:
        return False
    last = rows[-1]
    if history.cut:
        return bool(history.cut.by) and last.round == history.cut.round
    return bool(last.ending) or last.round == history.experiment.settings.rounds


def gather(
    history: History, rows: list[Row], seconds: float = 0, ending: Ending = None, *, running: bool = False
) -> Summary:
    """Returns the summary of a networked run, as its nodes' folders stand.

    `seconds` and `ending` are what the launcher has seen, if there was one. Otherwise the folders tell.
    """
    directory = history.directory
    experiment = history.experiment.with_stages(history.stages)
    setup = history.setup
    statuses = _started_nodes(directory, experiment.topology.names)
    launch = directory.launch()
    if running:
        ending = KeyboardInterrupt()  # a run under way is summarised as if it were interrupted here
    elif not ending and not is_complete(history, rows):
        ending = _why_unfinished(statuses.values())
    summary = outline(
        experiment,
        rows,
        max([seconds, *(status.cost.seconds.total for status in statuses.values())]),
        ending,
        name=launch.name or experiment.name,
        seed=experiment.settings.seed if setup.seed is None else setup.seed,
        estimator=setup.estimator,
        labels=setup.labels,
        missing=Gaps.of_all(
            (status.run.missing for status in statuses.values()), experiment.problem.file_per_node
        ),
        backend=launch.backend or "by hand",
        restarts=sum(status.starts - 1 for status in statuses.values()),
        emulated=experiment.topology.emulation(),
        not_enforced=unenforced(experiment, ()) if launch.not_enforced is None else launch.not_enforced,
        warnings=_warnings(history, experiment, statuses),
        nodes={name: _node_cost(status) for name, status in statuses.items()},
        links=_link_costs(statuses),
    )
    appraise(summary, experiment, rows, history.waypoint, history.cut, (setup.dim_x, setup.dim_y))
    if set(history.missing).difference(history.stages[-1].absent):
        summary.verdict = None  # the gradients of some nodes alone need not vanish
        summary.evidence = None
    note_stragglers(summary, experiment)
    _add_bytes_of_links(summary)
    _add_unused_work(summary, history, [status.cost for status in statuses.values()])
    if running:
        summary.status = "running"
    elif ending:
        shared_checkpoints = directory.shared_marks(experiment.topology.names)
        summary.resumes_from = shared_checkpoints[-1].round if shared_checkpoints else 0
    return summary


def conclude(history: History, rows: list[Row], seconds: float = 0, ending: Ending = None) -> Summary:
    """Writes the summary, the history and the model of a run whose nodes have ended."""
    directory, experiment = history.directory, history.experiment
    summary = gather(history, rows, seconds, ending)
    model_round, model = history.result_model(summary, rows)
    if model_round is not None and model_round != summary.rounds and not summary.best:
        summary.warnings.append(f"{_OLDER_MODEL}, at round {model_round:,}.")
    summary.warnings += _keep_later_result(directory, summary.rounds)
    stages = history.stages
    if len(stages) > most_stages(experiment.topology):
        stages = [Stage()]
        summary.warnings.append(_TOO_MANY_STAGES)
    history.snapshots.thin(history.latest_whole_round(rows) if summary.best else model_round)
    directory.write_results(summary, rows, model)
    # With the seed that was drawn and the stages that came about, `zoma simulate` repeats the run.
    if experiment.settings.seed != summary.seed or summary.presence:
        experiment.changed(seed=summary.seed).with_stages(stages).save(directory.experiment_file)
    return summary


def unenforced(experiment: Experiment, enforced: Iterable[str]) -> list[str]:
    """Returns the topology's limits that only a container engine can enforce, less those `enforced`."""
    nodes = experiment.topology.nodes
    wanted = [limit for limit in ("cpus", "memory") if any(getattr(node, limit) for node in nodes)]
    return [limit for limit in wanted if limit not in enforced]


def link_cost(sender: str, receiver: str, end: LinkEnd) -> LinkCost:
    """Returns what went one way over a link, from the counts at the sender's end."""
    return LinkCost.model_validate(dict(end) | dict(end.sent) | {"from": sender, "to": receiver})


def _status_after(ending: Ending) -> str:
    if isinstance(ending, ZomaError):
        return "failed"
    return "interrupted" if ending else "completed"


def _started_nodes(directory: RunDirectory, names: Iterable[str]) -> dict[str, Status]:
    statuses = {name: directory.node(name).status() for name in names}
    return {name: status for name, status in statuses.items() if status.starts}


def _why_unfinished(statuses: Iterable[Status]) -> Ending:
    """Returns a node's error, preferring one that ended the whole run. With none, the run was interrupted."""
    faults = [status.failure for status in statuses if status.failure]
    return min(faults, key=lambda fault: fault.alone).error() if faults else KeyboardInterrupt()


def _warnings(history: History, experiment: Experiment, statuses: dict[str, Status]) -> list[str]:
    """Returns the warnings of the experiment, the nodes and the history, each only once."""
    names = experiment.topology.names
    warnings = [
        *experiment.warnings,
        *(warning for status in statuses.values() for warning in status.warnings),
        *absence_warnings(history.stages, names, history.missing),
        *_departure_warnings(statuses, [names[node] for node in history.stages[-1].absent]),
        *gap_warnings(history.unrecorded, names),
        history.warning,
    ]
    return list(dict.fromkeys(warning for warning in warnings if warning))


def _departure_warnings(statuses: dict[str, Status], absent: Collection[str]) -> list[str]:
    """Says why nodes have left a run that went on without them."""
    faults = (status.failure for name, status in statuses.items() if name in absent)
    return [
        f"node {fault.node} has left the run: {fault.reason}" for fault in faults if fault and fault.alone
    ]


def _add_own_figures(summary: Summary, names: Sequence[str], by_node: ByNode) -> None:
    nodes = dict(summary.nodes)
    for name, objective, slope in zip(names, by_node.objective, by_node.grad_estimate, strict=False):
        if objective is not None or slope is not None:
            node = nodes.setdefault(name, NodeCost())
            node.objective = objective
            node.grad_estimate = slope
    summary.nodes = nodes


def _node_cost(status: Status) -> NodeCost:
    cost = status.cost.model_dump(exclude={"links"})
    return NodeCost(**cost, starts=status.starts, arrays=status.run.arrays, samples=status.run.samples)


def _link_costs(statuses: dict[str, Status]) -> list[LinkCost]:
    """Returns an entry for each link and direction."""
    ends = {(name, peer): end for name, status in statuses.items() for peer, end in status.cost.links.items()}
    for (sender, receiver), end in ends.items():
        # A killed node took its last moment's counts with it, but its neighbour saw that traffic.
        far_end = ends.get((receiver, sender))
        if far_end and statuses[sender].starts > 1:
            end.sent = max(end.sent, far_end.received, key=lambda traffic: traffic.wire)
    return [link_cost(sender, receiver, end) for (sender, receiver), end in ends.items()]


def _add_bytes_of_links(summary: Summary) -> None:
    """Sums all but the payload, which stays that of the last row, and so leaves out repeated rounds."""
    for part in (*PARTS, "wire"):
        if part != "payload":
            setattr(summary.bytes, part, sum(getattr(link, part) for link in summary.links))
    summary.bytes.estimated = any(link.estimated for link in summary.links)


def _add_unused_work(summary: Summary, history: History, final_costs: list[Cost]) -> None:
    """Sets the work that the result does not rest on.

    That is `repeated` if a recovery did it twice, and `beyond` if it came after the results' last round.
    """
    unused = _excess(summary, final_costs, sum(link.payload for link in summary.links))
    last_round = history.records(summary.rounds, summary.rounds).get(summary.rounds) if history.cut else None
    if not last_round:
        summary.repeated = unused
        return
    costs_then = [record.cost for record in last_round.records.values()]
    payload_then = sum(end.sent.payload for cost in costs_then for end in cost.links.values())
    summary.repeated = _excess(summary, costs_then, payload_then)
    summary.beyond = Work(
        rounds=max(0, unused.rounds - summary.repeated.rounds),
        oracle_calls=max(0, unused.oracle_calls - summary.repeated.oracle_calls),
        payload=max(0, unused.payload - summary.repeated.payload),
    )


def _excess(summary: Summary, costs: list[Cost], payload: int) -> Work:
    """Returns by how much the nodes' costs and the payload that they sent exceed the summary's."""
    return Work(
        rounds=max([0, *(cost.rounds_run - summary.rounds for cost in costs)]),
        oracle_calls=max(0, sum(cost.oracle_calls for cost in costs) - summary.oracle_calls),
        payload=max(0, payload - summary.bytes.payload),
    )


def _keep_later_result(directory: RunDirectory, rounds: int) -> list[str]:
    """Sets the stored model aside if it is of a later round than the new one, and returns a warning.

    This happens because a resume goes on from a checkpoint, and may end before it has caught up.
    """
    stored = None
    with contextlib.suppress(InputError):
        stored = directory.summary()
    if not stored or stored.rounds <= rounds or not directory.model_file.exists():
        return []
    warning = f"this result is of round {rounds:,}, and takes the place of one of round {stored.rounds:,}."
    is_older = any(text.startswith(_OLDER_MODEL) for text in stored.warnings)
    if is_older or (stored.best and stored.best.round <= rounds):  # that model was no later
        return [warning]
    kept = directory.set_model_aside(stored.rounds)
    return [f"{warning} That model is kept as {kept.name}. To get further, resume with higher limits."]
