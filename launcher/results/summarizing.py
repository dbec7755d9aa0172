"""A run's summary, gathered from the nodes' folders."""

import contextlib
from collections.abc import Collection, Iterable
from typing import Any

from launcher.results.advice import appraise
from launcher.results.attendance import absence_warnings, gap_warnings
from launcher.results.directory import RunDirectory
from launcher.results.history import History
from launcher.results.models import PARTS, Bytes, LinkCost, NodeCost, Row, RunSeconds, Summary, Work
from zoma_node import __version__
from zoma_node.config.experiment import Experiment
from zoma_node.config.stages import most_stages, written
from zoma_node.errors import InputError, ZomaError
from zoma_node.net.presence import Stage
from zoma_node.store.models import Cost, LinkEnd, Status

Ending = ZomaError | KeyboardInterrupt | None
_OLDER_MODEL = "model.npz is that of the last checkpoint"
_TOO_MANY_STAGES = "the run has more stages than `presence` may list, so `zoma simulate` cannot repeat it."


def outline(experiment: Experiment, rows: list[Row], seconds: float, ending: Ending, **more: Any) -> Summary:
    """What the summaries of networked and simulated runs share."""
    last = rows[-1] if rows else Row(round=0, oracle_calls=0, payload=0, wire=0, seconds=0, metrics={})
    known = {
        "status": "failed" if isinstance(ending, ZomaError) else "interrupted" if ending else "completed",
        "name": experiment.name,
        "version": __version__,
        "rounds": last.round,
        "oracle_calls": last.oracle_calls,
        "seconds": RunSeconds(total=seconds, rounds=last.seconds),
        "bytes": Bytes(payload=last.payload, wire=0),
        "metrics": last.metrics,
        "seed": experiment.settings.seed,
    }
    optional = {
        "error": isinstance(ending, ZomaError) and ending.cause,
        "ended_by": not ending and (last.ending or "rounds"),
        "skipped": last.skipped,
        "tuned": last.tuned,
        "presence": experiment.stages != (Stage(),) and written(experiment.stages, experiment.topology.names),
    }
    return Summary.model_validate(known | {key: value for key, value in optional.items() if value} | more)


def is_complete(history: History, rows: list[Row]) -> bool:
    if history.cut:
        return bool(history.cut.by and rows and rows[-1].round == history.cut.round)
    return bool(rows and (rows[-1].ending or rows[-1].round == history.experiment.settings.rounds))


def gather(
    history: History, rows: list[Row], seconds: float = 0, ending: Ending = None, *, running: bool = False
) -> Summary:
    """The summary, as the folders stand. Unless the launcher saw an `ending`, the nodes' own word counts."""
    directory, experiment, setup = (
        history.directory,
        history.experiment.with_stages(history.stages),
        history.setup,
    )
    statuses = {
        name: own for name in experiment.topology.names if (own := directory.node(name).status()).starts
    }
    costs, launch, links = [own.cost for own in statuses.values()], directory.launch(), _links(statuses)
    if running:
        ending = KeyboardInterrupt()
    elif not ending and not is_complete(history, rows):
        faults = sorted((own.failure for own in statuses.values() if own.failure), key=lambda own: own.alone)
        ending = faults[0].error() if faults else KeyboardInterrupt()
    of_nodes = [warning for own in statuses.values() for warning in own.warnings]
    of_nodes += absence_warnings(history.stages, experiment.topology.names, history.missing)
    of_nodes += _departures(statuses, [experiment.topology.names[node] for node in history.stages[-1].absent])
    of_nodes += gap_warnings(history.unrecorded, experiment.topology.names)
    summary = outline(
        experiment,
        rows,
        max([seconds, *(cost.seconds.total for cost in costs)]),
        ending,
        name=launch.name or experiment.name,
        seed=experiment.settings.seed if setup.seed is None else setup.seed,
        estimator=setup.estimator,
        labels=setup.labels,
        backend=launch.backend or "by hand",
        restarts=sum(own.starts - 1 for own in statuses.values()),
        emulated=experiment.topology.emulation(),
        not_enforced=unenforced(experiment, ()) if launch.not_enforced is None else launch.not_enforced,
        warnings=list(dict.fromkeys(filter(None, [*experiment.warnings, *of_nodes, history.warning]))),
        nodes={name: _node(own) for name, own in statuses.items()},
        links=links,
    )
    appraise(summary, experiment, rows, history.cut, (setup.dim_x, setup.dim_y))
    if set(history.missing).difference(history.stages[-1].absent):
        summary.verdict = None  # the gradients of some nodes alone need not vanish
    for part in (*PARTS[1:], "wire"):
        setattr(summary.bytes, part, sum(getattr(link, part) for link in links))
    summary.bytes.estimated = any(link.estimated for link in links)
    summary.repeated = _excess(summary, costs, sum(link.payload for link in links))
    if history.cut and (at_cut := history.records(summary.rounds, summary.rounds).get(summary.rounds)):
        then, now = [own.cost for own in at_cut.records.values()], summary.repeated
        sent = sum(end.sent.payload for cost in then for end in cost.links.values())
        summary.repeated = _excess(summary, then, sent)
        summary.beyond = Work(**{key: max(0, dict(now)[key] - value) for key, value in summary.repeated})
    if running:
        summary.status = "running"
    elif ending:
        shared = directory.shared_marks(experiment.topology.names)
        summary.resumes_from = shared[-1].round if shared else 0
    return summary


def conclude(history: History, rows: list[Row], seconds: float = 0, ending: Ending = None) -> Summary:
    """Write the summary, the history and the model."""
    summary, (round_, model) = gather(history, rows, seconds, ending), history.model(rows) or (None, None)
    if round_ is not None and round_ != summary.rounds:
        summary.warnings = [*summary.warnings, f"{_OLDER_MODEL}, at round {round_:,}."]
    summary.warnings = [*summary.warnings, *_keep_later_result(history.directory, summary.rounds)]
    stages = history.stages
    if len(stages) > most_stages(history.experiment.topology):
        stages, summary.warnings = [Stage()], [*summary.warnings, _TOO_MANY_STAGES]
    history.snapshots.thin(round_)
    history.directory.write_results(summary, rows, model)
    # With these two, `zoma simulate` of the saved experiment repeats the run.
    if history.experiment.settings.seed != summary.seed or summary.presence:
        repeated = history.experiment.changed(seed=summary.seed).with_stages(stages)
        repeated.save(history.directory.experiment_file)
    return summary


def _keep_later_result(directory: RunDirectory, rounds: int) -> list[str]:
    """A resume goes on from a checkpoint, and may end before it is back at the stored result's round."""
    stored = None
    with contextlib.suppress(InputError):
        stored = directory.summary()
    if not stored or stored.rounds <= rounds or not directory.model_file.exists():
        return []
    warning = f"this result is of round {rounds:,}, and takes the place of one of round {stored.rounds:,}."
    if any(text.startswith(_OLDER_MODEL) for text in stored.warnings):  # that model was no later
        return [warning]
    kept = directory.set_model_aside(stored.rounds)
    return [f"{warning} That model is kept as {kept.name}. To get further, resume with higher limits."]


def _departures(statuses: dict[str, Status], absent: Collection[str]) -> list[str]:
    """Why nodes have left a run that went on without them."""
    faults = (status.failure for name, status in statuses.items() if name in absent)
    return [
        f"node {fault.node} has left the run: {fault.reason}" for fault in faults if fault and fault.alone
    ]


def unenforced(experiment: Experiment, enforced: Iterable[str]) -> list[str]:
    """The limits in the topology that only an engine can enforce, and that this one does not."""
    wanted = [
        limit for limit in ("cpus", "memory") if any(getattr(n, limit) for n in experiment.topology.nodes)
    ]
    return [limit for limit in wanted if limit not in enforced]


def link_cost(sender: str, receiver: str, end: LinkEnd) -> LinkCost:
    return LinkCost.model_validate(dict(end) | dict(end.sent) | {"from": sender, "to": receiver})


def _excess(summary: Summary, costs: list[Cost], payload: int) -> Work:
    """What the nodes have done that the results do not rest on."""
    return Work(
        rounds=max([0, *(cost.rounds_run - summary.rounds for cost in costs)]),
        oracle_calls=max(0, sum(cost.oracle_calls for cost in costs) - summary.oracle_calls),
        payload=max(0, payload - summary.bytes.payload),
    )


def _links(statuses: dict[str, Status]) -> list[LinkCost]:
    """One entry for each link and direction."""
    ends = {(name, peer): end for name, own in statuses.items() for peer, end in own.cost.links.items()}
    for (sender, receiver), end in ends.items():
        # A killed node took its last moment's counts with it, but its neighbour saw that traffic.
        if statuses[sender].starts > 1 and (other := ends.get((receiver, sender))):
            end.sent = max(end.sent, other.received, key=lambda side: side.wire)
    return [link_cost(*link, end) for link, end in ends.items()]


def _node(status: Status) -> NodeCost:
    cost = status.cost.model_dump(exclude={"links"})
    return NodeCost(**cost, starts=status.starts, arrays=status.run.arrays, samples=status.run.samples)
