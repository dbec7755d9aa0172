"""A run's verdict, with a warning for each way in which its result may be useless."""

import itertools
import math

from launcher.results.models import Cut, Row, Summary
from launcher.results.verdict import Judgement, Trouble, judge
from zoma_node.config.experiment import Experiment
from zoma_node.config.level import Level
from zoma_node.config.settings import SMOOTHING
from zoma_node.method.divergence import DIVERGED
from zoma_node.runtime.figures import IS_FLAT, TUNED
from zoma_node.tuning.trace_rule import MANY_UNKNOWNS

_MOST_SKIPPED = 0.1
_FEWEST_ROWS = 5
_FLAT = "the objective has the same value at all probes, as a count or a rounded value has"
_WIDEN = "Raise estimator.smoothing until a probe changes the value, or set `step_x: auto`."
_SMOOTHEN = "Return a value that varies smoothly and is not rounded, or set another problem.start_x."
_CAUSES: dict[Trouble, tuple[str, str, str]] = {  # with the remedies for given steps, and under `auto`
    "worse": (
        "the run got worse, as it does when the steps are too long or the players circle each other",
        "Set `step_x: auto`, or lower step_x and step_y. In a game, `optimism: 1` stops the circling.",
        "Check the objective's sign (x minimises, y maximises), or bound the search with "
        "problem.constraint_x and constraint_y. If samples differ much, raise estimator.batch.",
    ),
    "flat": (f"the run never moved. Unless the start is a solution, {_FLAT}", _WIDEN, _SMOOTHEN),
    "ended flat": (f"the run got stuck where {_FLAT}", _WIDEN, _SMOOTHEN),
    "slow": (
        "the run has barely moved. Unless the start is a solution, the steps are far too short",
        "Set `step_x: auto`, or raise step_x and step_y.",
        "Allow more rounds or max_calls, leave step_y and estimator.smoothing unset, or set another "
        "problem.start_x.",
    ),
    "circling": (
        "the run moves but gets no nearer to a solution, as when the players circle each other",
        "Set `step_x: auto`.",
        "Allow more rounds or max_calls, leave step_y and optimism unset, or set another problem.start_x.",
    ),
}


def appraise(
    summary: Summary, experiment: Experiment, rows: list[Row], cut: Cut | None, dims: tuple[int, int]
) -> None:
    """Gives the summary its verdict and what ended it, and adds to its warnings."""
    settings = experiment.settings
    warnings: list[str] = []
    dim_x, dim_y = dims
    game = dim_y > 0
    blurred = settings.estimator.start == "directions" and dim_x + dim_y >= MANY_UNKNOWNS
    smoothing_x = settings.estimator.smoothings[0]
    probe = math.inf if smoothing_x == "auto" else smoothing_x
    if cut and cut.by and summary.ended_by:
        summary.ended_by = cut.by
    overflowed = (
        rows and "grad_estimate" in rows[0].metrics and "objective returned inf" in str(summary.error)
    )
    # The objective changes with the nodes, so the last stage is judged alone, if it is long enough.
    since = max((stage.round for stage in experiment.stages if stage.round < summary.rounds), default=0)
    last_stage = [row.model_copy(update={"round": row.round - since}) for row in rows if row.round > since]
    is_warm = bool(settings.start_from or (rows and rows[0].round))  # the first records may have been lost
    judged_rows = rows
    if since and len(last_stage) >= _FEWEST_ROWS:
        judged_rows = last_stage
        is_warm = True
    if settings.max_seconds:
        judged_rows = _evenly_spaced(judged_rows)
    if overflowed or DIVERGED in str(summary.error):
        summary.verdict = "diverging"  # the error has the remedy
    elif rows and lacks_values(experiment, rows[-1]):
        summary.verdict = None
    elif summary.status == "completed" and _never_exchanged(summary, experiment):
        summary.verdict = "stalled"
        warnings.append(
            f"the run ended at round {summary.rounds:,}, before its first exchange, so each node has worked "
            "on its own objective alone. Lower local_steps, or let the run go on for longer."
        )
    else:
        judgement = judge(judged_rows, game=game, warm=is_warm, probe=min(probe, SMOOTHING), blurred=blurred)
        if judgement:
            verdict, trouble = _in_context(judgement, summary, experiment, rows, game=game, probe=probe)
            summary.verdict = verdict
            if trouble:
                cause, remedy_for_given_steps, remedy_under_auto = _CAUSES[trouble]
                warnings.append(f"{cause}. {remedy_under_auto if settings.auto else remedy_for_given_steps}")
    if summary.skipped > _MOST_SKIPPED * _samples_drawn(summary, experiment):
        warnings.append(
            f"over {_MOST_SKIPPED:.0%} of the samples failed and were left out, so the result is biased "
            "towards those that work. Have the objective return a penalty for them."
        )
    if summary.status == "completed":
        warnings += [*_unreached(summary, experiment, rows), *_no_better_than_guessing(summary, experiment)]
    summary.warnings = [*summary.warnings, *warnings]


def _in_context(
    judgement: Judgement,
    summary: Summary,
    experiment: Experiment,
    rows: list[Row],
    *,
    game: bool,
    probe: float,
) -> Judgement:
    """Corrects the judgement of the rows by what the settings and the run's ending tell."""
    problem = experiment.problem
    is_held = problem.constraint_x or problem.constraint_y or (experiment.settings.auto and not game)
    if judgement.trouble == "flat" and is_held and not IS_FLAT.value_in(rows[-1].figures):
        return Judgement("converged")  # by a constraint, or because all points around are higher
    if judgement.trouble == "ended flat" and probe > SMOOTHING:  # as far as the values can lead
        return Judgement("converged")
    if summary.ended_by == "target" and judgement.verdict in ("stalled", "diverging"):
        return Judgement("improving" if summary.rounds else "converged")
    return judgement


def lacks_values(experiment: Experiment, row: Row) -> bool:
    """Whether some node's objective has only failed so far. Its gradient is then zero, and means nothing."""
    skips = getattr(experiment.problem, "on_failure", None) == "skip"
    uses_values = experiment.settings.estimator.directions != "gradient"
    return skips and uses_values and "objective" not in row.metrics


def _never_exchanged(summary: Summary, experiment: Experiment) -> bool:
    local_steps = experiment.settings.local_steps or 1
    return len(experiment.topology) > 1 and 0 < summary.rounds < local_steps and summary.ended_by != "target"


def _evenly_spaced(rows: list[Row]) -> list[Row]:
    """The verdict takes a share of the rows for that share of the run, but early rows may be denser."""
    widest_gap = max((later.round - earlier.round for earlier, later in itertools.pairwise(rows)), default=0)
    kept = rows[:1]
    for row in rows[1:]:
        if row.round - kept[-1].round >= widest_gap or row is rows[-1]:
            kept.append(row)
    return kept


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
