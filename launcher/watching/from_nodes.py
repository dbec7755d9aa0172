"""The overview of a run that has no summary of its present state, from what its nodes' folders say."""

from collections.abc import Collection, Mapping

from launcher.results.models import Latest
from launcher.results.statuses import absent_nodes, awaited_nodes, likely_rounds
from launcher.results.stragglers import slower_than_the_rest
from launcher.watching.overview import ACTIVE, NodeOverview, Overview, SentBytes
from launcher.watching.sightings import Sighting, Sightings, latest_metrics
from zoma_node.config.experiment import Experiment
from zoma_node.runtime.status import status_seconds
from zoma_node.store.models import Cost

_MISSED_STATUSES = 3  # in a row, before a node counts as silent
_LATE_SECONDS = 3.0  # more, for a busy host, or a copy that lags
_PACE_SECONDS = 30.0  # the pace is that of at least so many, where the records at hand go back that far
_NOT_SEEN = "not seen"
_GONE = "gone"


def from_nodes(
    run: str, experiment: Experiment, sightings: Sightings, of_launcher: Latest | None
) -> Overview:
    """`of_launcher` has the metrics that only a launcher computes, if there is one."""
    names = experiment.topology.names
    seen = sightings.by_node
    patience = _MISSED_STATUSES * status_seconds(experiment) + _LATE_SECONDS
    nodes = {name: _node_overview(seen.get(name), patience) for name in names}
    absent = absent_nodes(names, (sighting.status for sighting in seen.values()))
    members = [name for name in names if name not in absent]
    present = {name: seen[name] for name in members if name in seen}
    statuses = {name: sighting.status for name, sighting in present.items()}
    live = {name: status for name, status in statuses.items() if nodes[name].state in ACTIVE}
    costs = [sighting.status.cost for sighting in seen.values()]
    faults = [status.failure for status in statuses.values() if status.failure]
    overview = Overview(
        run=run,
        status=_status_of({nodes[name].state for name in members}),
        round=min((status.round for status in statuses.values()), default=0),
        expected=likely_rounds(experiment.settings, statuses.values()),
        rounds_per_second=min(filter(None, map(_pace, present.values())), default=None),
        members=members,
        absent=absent,
        waiting_for=awaited_nodes(live),
        slow=_slow_nodes({name: status.cost for name, status in statuses.items()}),
        oracle_calls=sum(cost.oracle_calls for cost in costs),
        bytes=SentBytes(
            payload=sum(end.sent.payload for cost in costs for end in cost.links.values()),
            wire=sum(map(_wire_bytes, costs)),
        ),
        error=faults[0].error().cause if faults else None,
        warnings=[
            *sightings.faults,
            *dict.fromkeys(warning for status in statuses.values() for warning in status.warnings),
        ],
        nodes=nodes,
    )
    # The gradients of some nodes alone need not vanish, so their mean would mislead.
    latest = of_launcher or (latest_metrics(present) if len(present) == len(members) else None)
    if latest:
        overview.metrics = latest.metrics
        overview.metrics_round = latest.round
    return overview.with_time_left()


def _node_overview(seen: Sighting | None, patience: float) -> NodeOverview:
    if seen is None:
        return NodeOverview(state=_NOT_SEEN)
    status = seen.status
    seconds = status.cost.seconds
    is_silent = status.state in ACTIVE and seen.age > patience
    return NodeOverview(
        state=_GONE if is_silent and not seen.is_locked else status.state,
        round=status.round,
        silent_seconds=seen.age if is_silent else None,
        computing=seconds.computing / seconds.in_rounds if seconds.in_rounds else None,
        wire=_wire_bytes(status.cost),
        detail=status.detail,
    )


def _status_of(states: Collection[str]) -> str:
    """Returns the run's status, from the states that its members are in."""
    if "running" in states:
        return "running"
    if "starting" in states or "joining" in states:
        return "starting"
    for state in ("failed", "interrupted"):
        if state in states:
            return state
    if _GONE in states:
        return "unfinished"
    return "completed" if "completed" in states else "unknown"


def _pace(seen: Sighting) -> float | None:
    """Returns the node's rounds a second, of late."""
    now = seen.status.cost
    earlier = [record.cost for record in seen.records if 0 < record.cost.rounds_run < now.rounds_run]
    long_enough = [cost for cost in earlier if now.seconds.rounds - cost.seconds.rounds >= _PACE_SECONDS]
    then = long_enough[-1] if long_enough else next(iter(earlier), Cost())
    seconds = now.seconds.rounds - then.seconds.rounds
    return (now.rounds_run - then.rounds_run) / seconds if seconds > 0 else None


def _slow_nodes(costs: Mapping[str, Cost]) -> dict[str, float]:
    """Goes by the time of one round, since a node is not fast for having been away."""
    ran = {name: cost for name, cost in costs.items() if cost.rounds_run}
    computing = {name: cost.seconds.computing / cost.rounds_run for name, cost in ran.items()}
    a_round = max((cost.seconds.in_rounds / cost.rounds_run for cost in ran.values()), default=0.0)
    return slower_than_the_rest(computing, a_round)


def _wire_bytes(cost: Cost) -> int:
    return sum(end.sent.wire for end in cost.links.values())
