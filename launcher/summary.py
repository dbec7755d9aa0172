"""`summary.json`: a run's outcome and its cost, gathered from the nodes' folders."""

from collections.abc import Iterable
from typing import Any

from launcher.history import History, Row
from launcher.run_directory import RunDirectory
from zoma_node import __version__
from zoma_node.experiment import Experiment

Summary = dict[str, Any]
_OVERHEADS = ("protocol", "encryption", "headers", "retransmitted")


def outline(experiment: Experiment, status: str, history: list[Row], seconds: float) -> Summary:
    """What the summaries of networked and simulated runs share."""
    last = history[-1] if history else {}
    return {
        "status": status,
        "name": experiment.name,
        "version": __version__,
        "rounds": last.get("round", 0),
        "oracle_calls": last.get("oracle_calls", 0),
        "seconds": {"total": seconds, "rounds": last.get("seconds", 0.0)},
        "bytes": {"payload": last.get("payload", 0), "wire": 0},
        "metrics": last.get("metrics", {}),
    }


def gather(
    directory: RunDirectory,
    experiment: Experiment,
    history: History,
    rows: list[Row],
    status: str | None = None,
    seconds: float | None = None,
    error: str | None = None,
) -> Summary:
    """The summary, as the folders stand. Without `status`, the nodes' own word counts."""
    statuses = {name: directory.node(name).status() for name in experiment.topology.names}
    costs = {name: own["cost"] for name, own in statuses.items() if "cost" in own}
    launch, links = directory.launch(), _links(statuses)
    failures = [own["failure"] for own in statuses.values() if "failure" in own]
    if status is None:
        whole = bool(rows) and rows[-1]["round"] == experiment.settings.rounds
        status = "completed" if whole else "failed" if failures else "interrupted"
    if status == "failed" and not error and failures:
        error = f"node {failures[0]['node']}: {failures[0]['reason']}"
    longest = max((cost["seconds"]["total"] for cost in costs.values()), default=0.0)
    summary = outline(experiment, status, rows, max(seconds or 0, longest))
    summary["name"] = launch.get("name", experiment.name)
    summary["bytes"] |= {part: sum(link[part] for link in links) for part in ("wire", *_OVERHEADS)}
    summary["bytes"]["estimated"] = any(link["estimated"] for link in links)
    summary |= {
        "seed": history.agreed.get("seed", experiment.settings.seed),
        "estimator": history.agreed.get("estimator"),
        "labels": history.agreed.get("labels"),
        "backend": launch.get("backend", "by hand"),
        "restarts": sum(own.get("starts", 1) - 1 for own in statuses.values()),
        "repeated": {
            "rounds": _beyond(summary["rounds"], [max((c["rounds_run"] for c in costs.values()), default=0)]),
            "oracle_calls": _beyond(summary["oracle_calls"], (c["oracle_calls"] for c in costs.values())),
            "payload": _beyond(summary["bytes"]["payload"], (link["payload"] for link in links)),
        },
        "emulated": experiment.topology.emulation(),
        "not_enforced": launch.get("not_enforced", unenforced(experiment, ())),
        "warnings": _warnings(experiment, statuses, history),
        "nodes": {name: _node(statuses[name]) for name in costs},
        "links": links,
    }
    if status != "completed":
        held = [set(directory.node(name).checkpoints.listed()) for name in statuses]
        summary["resumes_from"] = max((mark.round for mark in set.intersection(*held)), default=0)
    return summary | ({"error": error} if error else {})


def conclude(
    directory: RunDirectory, experiment: Experiment, history: History, rows: list[Row], **outcome: Any
) -> Summary:
    """Write the summary, the history and the model. `outcome` is as for `gather`."""
    summary = gather(directory, experiment, history, rows, **outcome)
    latest = history.latest()
    directory.write_results(summary, rows, latest[1] if latest else None, history.agreed.get("dim_x", 0))
    if experiment.settings.seed == "random" and summary["seed"] != "random":
        experiment.changed(seed=summary["seed"]).save(directory.experiment_file)
    return summary


def unenforced(experiment: Experiment, enforced: Iterable[str]) -> list[str]:
    """The limits in the topology that only an engine can enforce, and that this one does not."""
    wanted = [
        limit for limit in ("cpus", "memory") if any(getattr(n, limit) for n in experiment.topology.nodes)
    ]
    return [limit for limit in wanted if limit not in enforced]


def _beyond(needed: int, spent: Iterable[int]) -> int:
    return max(0, sum(spent) - needed)


def _links(statuses: dict[str, Any]) -> list[dict[str, Any]]:
    """One entry for each link and direction."""
    ends = {
        (name, peer): end
        for name, own in statuses.items()
        for peer, end in own.get("cost", {}).get("links", {}).items()
    }
    links = []
    for (sender, receiver), end in ends.items():
        counts = end["sent"]
        # A node that was killed took its last moment's counts with it, but its neighbour saw that traffic.
        if statuses[sender]["starts"] > 1 and (other := ends.get((receiver, sender))):
            counts = max(counts, other["received"], key=lambda side: side["wire"])
        links.append(
            {"from": sender, "to": receiver} | counts | {k: end[k] for k in ("connections", "estimated")}
        )
    return links


def _node(status: dict[str, Any]) -> dict[str, Any]:
    cost = {key: value for key, value in status["cost"].items() if key != "links"}
    return (
        cost | {"starts": status["starts"]} | {key: status["run"].get(key) for key in ("arrays", "samples")}
    )


def _warnings(experiment: Experiment, statuses: dict[str, Any], history: History) -> list[str]:
    of_nodes = [warning for own in statuses.values() for warning in own.get("warnings", [])]
    return list(dict.fromkeys(filter(None, [*experiment.warnings, *of_nodes, history.warning])))
