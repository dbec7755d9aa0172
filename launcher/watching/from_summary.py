"""The overview of a run that has ended, or of a simulation, from its summary."""

from launcher.results.models import Summary
from launcher.results.stragglers import stragglers
from launcher.watching.overview import NodeOverview, Overview, SentBytes
from zoma_node.config.experiment import Experiment
from zoma_node.config.settings import Settings


def from_summary(run: str, experiment: Experiment, summary: Summary) -> Overview:
    absent = list(summary.presence[-1]["absent"]) if summary.presence else []
    seconds = summary.seconds.rounds
    is_running = summary.status == "running"
    metrics_round = summary.best.round if summary.best else summary.rounds
    return Overview(
        run=run,
        status=summary.status,
        round=summary.rounds,
        expected=summary.rounds
        if summary.status == "completed"
        else _likely_end(experiment.settings, summary),
        rounds_per_second=summary.rounds / seconds if seconds else None,
        members=[name for name in experiment.topology.names if name not in absent],
        absent=absent,
        slow=stragglers(summary),
        oracle_calls=summary.oracle_calls,
        bytes=SentBytes(payload=summary.bytes.payload, wire=summary.bytes.wire),
        metrics=summary.metrics,
        metrics_round=metrics_round if summary.metrics else None,
        verdict=None if is_running else summary.verdict,
        error=summary.error,
        warnings=[] if is_running else summary.warnings,  # they would judge a run that is not over
        nodes={name: _node_overview(name, summary, name in absent) for name in summary.costs},
    ).with_time_left()


def _likely_end(settings: Settings, summary: Summary) -> int | None:
    """Returns the round at which the first limit is reached, at the rates so far."""
    used = [(settings.max_calls, summary.oracle_calls), (settings.max_seconds, summary.seconds.rounds)]
    ends = [round(summary.rounds * limit / spent) for limit, spent in used if limit and spent]
    return min(filter(None, [settings.most_rounds, *ends]), default=None)


def _node_overview(name: str, summary: Summary, is_absent: bool) -> NodeOverview:
    seconds = summary.nodes[name].seconds
    return NodeOverview(
        state="absent" if is_absent else summary.status,
        round=None if is_absent else summary.rounds,
        computing=seconds.computing / seconds.in_rounds if seconds.in_rounds else None,
        wire=sum(link.wire for link in summary.links if link.sender == name),
    )
