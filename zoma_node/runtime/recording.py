"""What a record says of a state, and what it keeps. Nodes and the simulator share this.

Of a large model it keeps a sketch, so the nodes measure the problem's metrics themselves. They also do so
under `strategy: scalars`, where each has the mean model.
"""

import math

from zoma_node import log
from zoma_node.config.experiment import Experiment, models_in_budget
from zoma_node.errors import ObjectiveError, ZomaError
from zoma_node.method.arrays import Array
from zoma_node.method.pieces import LARGE
from zoma_node.method.round import Method
from zoma_node.method.state import ENDINGS, State
from zoma_node.method.steering import Steering
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder
from zoma_node.problems.settings import UserSettings
from zoma_node.problems.user_builder import measured
from zoma_node.runtime.bookkeeping import Schedule
from zoma_node.runtime.figures import read_figures
from zoma_node.runtime.watching import Watch, Watched
from zoma_node.store.models import Progress, Setup
from zoma_node.store.space import Need

_ROUNDS_FOR_A_PACE = 4  # the first ones are unlike the rest


def progress_of(
    method: Method, state: State, done: int, links: int, rounds: int, since: int, seconds: float
) -> Progress:
    """`links` counts the neighbours of the nodes that `state` is of. Their stage began at round `since`.

    The run has at most so many `rounds`, and those that are `done` took so many `seconds`.
    """
    course, steering, strategy = state.course, method.steering, method.strategy
    exchanges = (done - since) // strategy.local_steps * strategy.phases
    return Progress(
        round=done,
        oracle_calls=state.calls,
        payload=exchanges * links * method.mixer.message_bytes + course.pooled_bytes,
        expected=_expected_end(steering, state, done, rounds, since, seconds),
        ending=ENDINGS[course.ending],
        figures=read_figures(method, state),
    )


def _expected_end(
    steering: Steering, state: State, done: int, rounds: int, since: int, seconds: float
) -> int:
    """The round at which the run is likely to end, or 0 while that cannot be told."""
    if state.course.ending or done == rounds:
        return done
    limits, ends = steering.limits, [float(rounds)]
    is_measured = limits.max_seconds or (limits.max_calls and steering.tuner)
    if is_measured and done - since < _ROUNDS_FOR_A_PACE:
        return 0
    if limits.max_seconds and seconds:
        ends.append(done * limits.max_seconds / seconds)
    if limits.max_calls:
        budget = (limits.max_calls - limits.spent_before) / steering.crew.pool.nodes
        ends.append(since + _rounds_within(budget, steering, state, done - since))
    return max(done + 1, int(min(ends)))


def _rounds_within(budget: float, steering: Steering, state: State, done: int) -> float:
    """For a `budget` of calls on each node."""
    grace = steering.crew.estimators[0].grace
    samples, calls_each = grace.cost(0)
    opening = samples * calls_each
    made = max(opening, state.calls / len(state.estimate.each))
    pace = grace.calls_a_round
    if steering.tuner and made > opening:  # `auto` decides for itself what a round takes
        pace = (made - opening) / (done - 1)
    return float(max(1, done) + (budget - made) / pace)


def check_some_value(estimator: Watched, estimate: Watch, done: int) -> None:
    """At the end of a run, which may be too short for `on_failure: skip` to have lost patience."""
    if estimate.has_only_failed(done):
        raise ObjectiveError(
            f"the objective failed on every sample, so the run has no result. {estimator.last_failure}"
        )


def nodes_measure(experiment: Experiment, dimension: int) -> bool:
    is_theirs = isinstance(experiment.problem, UserSettings)
    return is_theirs and (dimension >= LARGE or experiment.settings.strategy == "scalars")


def models_kept(experiment: Experiment, dimension: int) -> int:
    """How many of a large model's latest records keep it whole."""
    settings = experiment.settings
    is_needed = not nodes_measure(experiment, dimension) or settings.keeps_result_apart
    return models_in_budget(dimension) * (dimension >= LARGE and bool(settings.keep_models or is_needed))


def disk_needed(experiment: Experiment, method: Method, state: State, schedule: Schedule) -> Need:
    """By one node."""
    z, rounds = state.position.z, experiment.settings.most_rounds or 100 * schedule.records.every
    records = 1 + schedule.records.most_in(rounds)
    # A barrier may come so soon after another checkpoint that not all nodes are known to hold that one.
    checkpoints = min(rounds, 2 + max(schedule.spares, schedule.lag > 1))
    models = min(records, models_kept(experiment, len(z))) if len(z) >= LARGE else records
    return Need(checkpoints * method.stored_bytes(state), models * z.nbytes + records * 4096)


class Measurer:
    """A node's own metrics. A fault in them costs the run only those."""

    def __init__(self, experiment: Experiment, builder: AnyBuilder, problem: Problem, is_first: bool) -> None:
        """The first of the nodes that are present also measures `problem.metrics`."""
        dimension = problem.dim_x + problem.dim_y
        self._builder, self._problem, self._is_on = builder, problem, nodes_measure(experiment, dimension)
        self._has_overall = is_first and dimension >= LARGE and getattr(experiment.problem, "metrics", None)

    def figures(self, z: Array, setup: Setup) -> dict[str, dict[str, float | None]]:
        """The record's `metrics` and `overall`, if they are the node's to give."""
        if not self._is_on:
            return {}
        problem = self._problem
        x, y = z[: problem.dim_x], z[problem.dim_x :]
        try:
            found = {"metrics": measured(problem, x, y)}
            if self._has_overall:
                overall = self._builder.remaining_metrics(setup.seed or 0, setup.info, ())
                found["overall"] = overall(problem.arrays.get(x), problem.arrays.get(y))
        except ZomaError as error:
            log.warning("the problem's metrics could not be computed: %s", error)
            self._is_on = False
            return {}
        return {key: finite(own) for key, own in found.items()}


def finite(metrics: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}
