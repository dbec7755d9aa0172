"""A run's verdict in words: its evidence or remedy, and a warning for each way it may be useless."""

from typing import NamedTuple

from launcher.results.models import Cut, Row, Summary
from launcher.results.odd_nodes import odd_nodes
from launcher.results.trail import Waypoints
from launcher.results.verdict import Cause, Judge, Judgement
from zoma_node.config.experiment import Experiment
from zoma_node.config.level import Level
from zoma_node.method.divergence import DIVERGED
from zoma_node.runtime.figures import RULE, TUNED

_MOST_SKIPPED = 0.1
_EXACT_RULES = ("quasi-Newton", "saddle Newton")  # their values do not depend on the samples that they take


class _Advice(NamedTuple):
    cause: str
    remedy: str
    remedy_under_auto: str = ""  # if that is another


_FLAT = "the objective has the same value at all probes, as a count or a rounded value has"
_WIDEN = "Raise estimator.smoothing until a probe changes the value, or set `step_x: auto`."
_SMOOTHEN = "Return a value that varies smoothly and is not rounded, or set another problem.start_x."
_BOUND = "Set a start nearer to the answer, or bound the search with problem.constraint_x."
_ADVICE: dict[Cause, _Advice] = {
    "worse": _Advice(
        "the run got worse, as it does when the steps are too long or the players circle each other",
        "Set `step_x: auto`, or lower step_x and step_y. In a game, `optimism: 1` stops the circling.",
        "Check the objective's sign (x minimises and y maximises, unless problem.maximize is set), or "
        "bound the search with problem.constraint_x and constraint_y. If samples differ much, raise "
        "estimator.batch.",
    ),
    "flat": _Advice(f"the run never moved. Unless the start is a solution, {_FLAT}", _WIDEN, _SMOOTHEN),
    "ended flat": _Advice(f"the run got stuck where {_FLAT}", _WIDEN, _SMOOTHEN),
    "slow": _Advice(
        "the run has barely moved. Unless the start is a solution, the steps are far too short",
        "Set `step_x: auto`, or raise step_x and step_y.",
        "Allow more rounds or max_calls, leave step_y and estimator.smoothing unset, or set problem.scale_x.",
    ),
    "circling": _Advice(
        "the run moves but gets no nearer to a solution, as when the players circle each other",
        "Set `step_x: auto`.",
        "Allow more rounds or max_calls, leave step_y and optimism unset, or set another problem.start_x.",
    ),
    "plateau": _Advice(
        "{entry} has no effect on the objective where the run stands, so it may be far from its best value",
        f"{_BOUND} If the objective does not use it, leave it out.",
    ),
    "runaway": _Advice("{entry} has grown far beyond its start, along a valley that may have no end", _BOUND),
    "edge": _Advice(
        "the objective fails right beside where the run stands, so the result may lie at the edge of where "
        "it works, and not at a solution",
        "The nodes' logs have the error. Correct that, or state the edge in problem.constraint_x.",
    ),
    "no gain": _Advice(
        "no point has measured better than the start, so that is the result",
        "Unless it is a solution, allow more rounds or max_calls, or set problem.scale_x.",
    ),
    "above start": _Advice(
        "the samples that the run watches have clearly higher values than at its start, so it has done harm",
        "If the start is good already, keep it, or set keep_best. Otherwise raise estimator.batch, or the "
        "size of a minibatch.",
    ),
    "new members": _Advice(
        "the members changed so near the end that those who remain have hardly measured the result",
        "Resume with more rounds or max_calls.",
    ),
    "loose tolerance": _Advice(
        "the tolerance was met before every entry's slope had fallen, so it is too loose for this objective",
        "Lower it, or remove it.",
    ),
}
# These come without a warning, since the result may well be right.
_REMEDIES: dict[Cause, str] = {
    "unproven": "Allow more rounds or max_calls, so that a restart can confirm or beat the result.",
    "unfelt": "Probes of {entry} change nothing. Unless it is right, set `step_x: auto` or wider probes.",
    "saddle": "Allow more rounds or max_calls, so that a restart can leave this saddle point.",
}
_DROWNED_REMEDY = "Mend or remove the node whose noise drowns the others, and run again."
_STALLED_REMEDY = "Set `step_x: auto`. If samples differ much, raise estimator.batch."
_STALLED_REMEDY_UNDER_AUTO = (
    "Allow more rounds or max_calls, or set problem.scale_x. If samples differ much, raise estimator.batch."
)


def appraise(
    summary: Summary,
    experiment: Experiment,
    rows: list[Row],
    waypoints: Waypoints,
    cut: Cut | None,
    dims: tuple[int, int],
) -> None:
    """Gives the summary its verdict and what ended it, and adds to its warnings."""
    warnings: list[str] = []
    if cut and cut.by and summary.ended_by:
        summary.ended_by = cut.by
    overflowed = (
        rows and "grad_estimate" in rows[0].metrics and "objective returned inf" in str(summary.error)
    )
    if overflowed or DIVERGED in str(summary.error):
        summary.verdict = "diverging"  # the error has the remedy
    elif not rows:
        summary.verdict = "stalled"
    elif lacks_values(experiment, rows[-1]):
        summary.verdict = None
    elif summary.status == "completed" and _never_exchanged(summary, experiment):
        summary.verdict = "stalled"
        summary.remedy = "Lower local_steps, or let the run go on for longer."
        warnings.append(
            f"the run ended at round {summary.rounds:,}, before its first exchange, so each node has worked "
            f"on its own objective alone. {summary.remedy}"
        )
    else:
        judgement = Judge(experiment, rows, waypoints, dims).judgement()
        if judgement and summary.ended_by == "target" and not judgement.evidence:
            judgement = Judgement("improving")
        if judgement:
            warnings += _explain(
                judgement, summary, experiment.settings.auto, _entry_name(judgement.entry, dims[0])
            )
    for oddity in odd_nodes(rows, experiment.topology.names):
        warnings.append(oddity.warning)
        if oddity.drowns_the_rest and summary.verdict in ("converged", "improving", "stalled"):
            summary.verdict = "stalled"
            summary.evidence = None
            summary.remedy = _DROWNED_REMEDY
    is_exact = RULE.value_in(summary.figures) in _EXACT_RULES
    if not is_exact and summary.skipped > _MOST_SKIPPED * _samples_drawn(summary, experiment):
        warnings.append(
            f"over {_MOST_SKIPPED:.0%} of the samples failed and were left out, so the result is biased "
            "towards those that work. Have the objective return a penalty for them."
        )
    if summary.status == "completed":
        warnings += [*_unreached(summary, experiment, rows), *_no_better_than_guessing(summary, experiment)]
    summary.warnings = [*summary.warnings, *warnings]


def _explain(judgement: Judgement, summary: Summary, is_auto: bool, entry: str) -> list[str]:
    """Puts the judgement into the summary, and returns its warnings."""
    summary.verdict = judgement.verdict
    cause = judgement.cause
    if judgement.evidence:
        summary.evidence = judgement.evidence
    elif cause in _ADVICE:
        advice = _ADVICE[cause]
        summary.remedy = (is_auto and advice.remedy_under_auto) or advice.remedy
        return [f"{advice.cause.format(entry=entry)}. {summary.remedy}"]
    elif cause:
        summary.remedy = _REMEDIES[cause].format(entry=entry)
    elif judgement.verdict == "stalled":
        summary.remedy = _STALLED_REMEDY_UNDER_AUTO if is_auto else _STALLED_REMEDY
    elif summary.ended_by in ("rounds", "max_calls", "max_seconds"):
        how = "Repeat" if summary.backend == "simulation" else "Resume"  # a simulation saves no checkpoint
        summary.remedy = f"{how} it with a higher limit on {summary.ended_by}."
    return []


def _entry_name(entry: int | None, dim_x: int) -> str:
    if entry is None:
        return "an entry"
    return f"x[{entry}]" if entry < dim_x else f"y[{entry - dim_x}]"


def lacks_values(experiment: Experiment, row: Row) -> bool:
    """Whether some node's objective has only failed so far. Its gradient is then zero, and means nothing."""
    skips = getattr(experiment.problem, "on_failure", None) == "skip"
    uses_values = experiment.settings.estimator.directions != "gradient"
    return skips and uses_values and "objective" not in row.metrics


def _never_exchanged(summary: Summary, experiment: Experiment) -> bool:
    # A search pools values in every round.
    local_steps = 1 if summary.is_search else experiment.settings.local_steps or 1
    return len(experiment.topology) > 1 and 0 < summary.rounds < local_steps and summary.ended_by != "target"


def _samples_drawn(summary: Summary, experiment: Experiment) -> float:
    """Returns how many samples all nodes draw in so many rounds, on average."""
    used = (summary.estimator or {}) | (TUNED.value_in(summary.figures) or {})
    p, batch, large_batch = (float(used.get(key, 0)) for key in ("p", "batch", "large_batch"))
    return len(experiment.topology) * summary.rounds * ((1 - p) * batch + p * large_batch)


def _unreached(summary: Summary, experiment: Experiment, rows: list[Row]) -> list[str]:
    settings = experiment.settings
    missed = []
    if summary.ended_by not in ("rounds", "max_calls", "max_seconds"):
        return []
    if settings.tolerance and (summary.metrics.get("grad_estimate") or 0) > settings.tolerance:
        missed.append(f"the tolerance of {settings.tolerance:g}")
    if settings.target:
        target = Level.parse(settings.target)
        target = target.directed(rows[0].metrics.get(target.metric))
        if not any(target.is_met(row.round, row.metrics) for row in rows):
            missed.append(f"the target {target}")
    remedy = f"Raise {summary.ended_by}"
    if summary.verdict != "improving":
        remedy = "The run no longer improves, so ask for less, or raise estimator.batch if samples differ"
    return [f"{what} was not reached. {remedy}." for what in missed]


def _no_better_than_guessing(summary: Summary, experiment: Experiment) -> list[str]:
    accuracy, baseline = (summary.metrics.get(name) for name in ("test_accuracy", "majority_baseline"))
    if accuracy is None or baseline is None or accuracy > baseline:
        return []
    remedies = []
    if not getattr(experiment.problem, "standardize", True):
        remedies.append("set `problem.standardize: true`")
    if not experiment.settings.auto:
        remedies.append("set `step_x: auto`")
    remedy = ", ".join([*remedies, "run for longer, or check the labels."])
    cause = "test_accuracy does not beat always answering with the commonest class (majority_baseline)"
    return [f"{cause}. {remedy[0].upper()}{remedy[1:]}"]
