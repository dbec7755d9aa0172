"""`keep_best`: the result is the recorded model that is best by a metric, and not the last."""

from collections.abc import Callable, Collection

from launcher.results.models import ALWAYS_RECORDED, Best, Row, Summary
from zoma_node.config.experiment import Experiment
from zoma_node.config.settings import BestSettings
from zoma_node.errors import InputError, suggestion
from zoma_node.runtime.handling import Handling

# Names under which more is better. Without `mode: max`, they are likely a slip.
_RISING_WORDS = {"accuracy", "acc", "reward", "f1", "auc"}


def ranked(rows: list[Row], settings: BestSettings) -> list[Row]:
    """The rows that have a finite value of the metric, the best first. Of equal ones, the earlier."""
    measured = [row for row in rows if row.metrics.get(settings.metric) is not None]
    return sorted(measured, key=lambda row: settings.score(row.metrics[settings.metric]))


def note_best(summary: Summary, rows: list[Row], settings: BestSettings, model_round: int | None) -> None:
    """Makes the summary describe the model of that round, which is the best one that was at hand."""
    metric = settings.metric
    ranking = ranked(rows, settings)
    chosen = next((row for row in ranking if row.round == model_round), None)
    if chosen is None:
        if rows:
            summary.warnings.append(
                f"keep_best: no model with a value of {metric} is at hand, so this is the last."
            )
        return
    summary.best = Best(metric=metric, mode=settings.mode, round=chosen.round)
    summary.metrics = chosen.metrics
    if chosen.metrics[metric] != ranking[0].metrics[metric]:
        summary.warnings.append(
            f"keep_best: round {ranking[0].round:,} was better by {metric}, but its model is no longer at "
            f"hand. The result is that of round {chosen.round:,}."
        )
    elif not chosen.round and summary.rounds:
        summary.warnings.append(
            f"keep_best: no recorded model has beaten the start by {metric}, so the start is the result."
        )
    if settings.mode == "min" and _RISING_WORDS.intersection(metric.lower().split("_")):
        summary.warnings.append(
            f"keep_best has chosen the least {metric}. If more is better, "
            f"write `keep_best: {{metric: {metric}, mode: max}}`."
        )


def check_best(experiment: Experiment, handling: Handling, names: Callable[[], Collection[str]]) -> None:
    """Raises InputError if `keep_best` cannot go by its metric. `names` returns the problem's metrics."""
    settings = experiment.settings.keep_best
    if settings is None:
        return
    always = () if handling.nodes_keep_best else ALWAYS_RECORDED
    if settings.metric in always:
        return
    if handling.nodes_keep_best and (settings.metric in ALWAYS_RECORDED or not handling.nodes_measure):
        raise InputError(
            f"keep_best: the nodes of so large a model must compare {settings.metric} themselves, and they "
            "can only do so with a metric of your own problem. Define one, such as a held-out loss."
        )
    recorded = [*names(), *always]
    if settings.metric not in recorded:
        remedy = suggestion(settings.metric, recorded) if recorded else "Give the problem a metrics function."
        raise InputError(f"keep_best: this run records no metric {settings.metric!r}. {remedy}")
