"""What a record says of a state, and what it keeps. Nodes and the simulator share this.

Of a large model it keeps a sketch, so the nodes measure the problem's metrics themselves. They also do so
under `strategy: scalars`, where each has the mean model.
"""

import math

from zoma_node import log
from zoma_node.config.experiment import Experiment, models_in_budget
from zoma_node.errors import ZomaError
from zoma_node.method.draws import Array
from zoma_node.method.pieces import LARGE
from zoma_node.method.round import Method
from zoma_node.method.state import ENDINGS, State
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder
from zoma_node.problems.settings import UserSettings
from zoma_node.problems.user_builder import measured
from zoma_node.runtime.epoch import Schedule
from zoma_node.runtime.watching import FLAT
from zoma_node.store.models import Progress, Setup
from zoma_node.store.space import Need


def progress_of(method: Method, state: State, done: int, links: int, rounds: int, since: int) -> Progress:
    """`links` counts the neighbours of the nodes that `state` is of. Their stage began at round `since`."""
    course, each, steering, strategy = state.course, state.estimate.each, method.steering, method.strategy
    if course.ending:
        rounds = done
    elif limit := steering.limits.max_calls:
        rounds = min(
            rounds, since + (done - since + 1) * (limit - steering.limits.spent_before) // course.spent
        )
    exchanges = (done - since) // strategy.local_steps * strategy.phases
    return Progress(
        round=done,
        oracle_calls=state.calls,
        payload=exchanges * links * method.mixer.message_bytes + course.pooled_bytes,
        expected=rounds,
        ending=ENDINGS[course.ending],
        skipped=sum(own.failures.skipped for own in each),
        flat=all(own.flatness == FLAT for own in each),
        tuned=steering.tuner and steering.tuner.choices(course),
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
    z, rounds = state.position.z, experiment.settings.most_rounds or 100 * schedule.record_every
    saves, records = -(-rounds // schedule.checkpoint_every), 1 + -(-rounds // schedule.record_every)
    models = min(records, models_kept(experiment, len(z))) if len(z) >= LARGE else records
    return Need(
        min(saves, 2 + schedule.spares) * method.stored_bytes(state), models * z.nbytes + records * 4096
    )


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
