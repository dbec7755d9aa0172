"""What a record says of a state, and how much disk the records need. Nodes and the simulator share this."""

import math
from typing import NamedTuple

from zoma_node import log
from zoma_node.config.experiment import Experiment
from zoma_node.errors import ObjectiveError, ZomaError
from zoma_node.method.arrays import Array
from zoma_node.method.node_estimator import NodeEstimate, NodeEstimator
from zoma_node.method.round import Method
from zoma_node.method.state import ENDINGS, State
from zoma_node.method.steering import Steering
from zoma_node.method.storing import stored_bytes
from zoma_node.problems.base import Problem
from zoma_node.problems.builder import AnyBuilder
from zoma_node.problems.user_builder import measured
from zoma_node.runtime.bookkeeping import Schedule
from zoma_node.runtime.figures import read_figures
from zoma_node.runtime.handling import Handling
from zoma_node.store.models import Progress, Setup
from zoma_node.store.space import Need

MetricValues = dict[str, float | None]
"""A metric that is not finite is None, which JSON can hold."""

_ROUNDS_FOR_A_PACE = 4  # the first ones are unlike the rest
_USUAL_RECORDS = 100  # assumed for a run whose rounds are not known ahead
_RECORD_BYTES = 4096  # a block of the disk, for each record's file and lines


class Elapsed(NamedTuple):
    rounds: int  # of the whole run
    stage_round: int  # at which the present stage began. Without `min_nodes` that is 0
    seconds: float  # that those rounds took

    @property
    def rounds_in_stage(self) -> int:
        return self.rounds - self.stage_round


def progress_of(method: Method, state: State, elapsed: Elapsed, links: int, most_rounds: int) -> Progress:
    """`links` counts the neighbours of each node that the state holds, in all."""
    stepper = method.stepper
    exchanges = (
        (elapsed.rounds_in_stage - state.decisions.searches) // stepper.local_steps * stepper.exchanges
    )
    return Progress(
        round=elapsed.rounds,
        oracle_calls=state.calls,
        payload=exchanges * links * sum(method.mixer.segment_bytes) + state.decisions.pooled_bytes,
        expected=_expected_end(method.steering, state, elapsed, most_rounds),
        ending=ENDINGS[state.decisions.ending],
        figures=read_figures(method, state),
    )


def _expected_end(steering: Steering, state: State, elapsed: Elapsed, most_rounds: int) -> int:
    """The round at which the run is likely to end, or 0 while that cannot be told."""
    if state.decisions.ending or elapsed.rounds == most_rounds:
        return elapsed.rounds
    limits = steering.limits
    needs_a_pace = limits.max_seconds or (limits.max_calls and steering.tuner.is_adaptive)
    if needs_a_pace and elapsed.rounds_in_stage < _ROUNDS_FOR_A_PACE:
        return 0
    ends = [float(most_rounds)]
    if limits.max_seconds and elapsed.seconds:
        ends.append(elapsed.rounds * limits.max_seconds / elapsed.seconds)
    if limits.max_calls:
        budget = (limits.max_calls - limits.spent_before) / steering.nodes.pool.nodes
        ends.append(elapsed.stage_round + _rounds_within(budget, steering, state, elapsed.rounds_in_stage))
    return max(elapsed.rounds + 1, int(min(ends)))


def _rounds_within(budget: float, steering: Steering, state: State, done: int) -> float:
    """The rounds of this stage that a mean `budget` of calls a node buys, when `done` of them are done."""
    grace = steering.nodes.estimators[0].grace
    first_plan = grace.plan(0, refresh=False)
    first_calls = first_plan.samples * first_plan.calls_each
    local_work = sum(estimator.grace.work.of_node for estimator in steering.nodes.estimators)
    calls_made = max(first_calls, state.calls / local_work * grace.work.mean)
    calls_a_round = grace.work.mean * grace.parameters.calls_a_round(grace.oracle.dim_x, grace.oracle.dim_y)
    # `auto` decides for itself what a round takes.
    if steering.tuner.is_adaptive and calls_made > first_calls:
        calls_a_round = (calls_made - first_calls) / (done - 1)
    return max(1, done) + (budget - calls_made) / calls_a_round


def check_objective_has_worked(estimator: NodeEstimator, estimate: NodeEstimate, done: int) -> None:
    """For the end of a run, which may be too short for `on_failure: skip` to have lost patience."""
    if estimate.has_only_failed(done):
        raise ObjectiveError(
            f"the objective failed on every sample, so the run has no result. {estimator.policy.last_failure}"
        )


def disk_needed(experiment: Experiment, handling: Handling, state: State, schedule: Schedule) -> Need:
    """By one node."""
    rounds = experiment.settings.most_rounds or _USUAL_RECORDS * schedule.records.every
    records = 1 + schedule.records.most_in(rounds)
    # A barrier may come so soon after another checkpoint that not all nodes are known to hold that one.
    extra_checkpoints = max(schedule.spares, 1 if schedule.lag > 1 else 0)
    checkpoints = min(rounds, 2 + extra_checkpoints)  # the one being written, and the one before it
    model_bytes = (handling.whole_models_in(records) + handling.nodes_keep_best) * state.position.z.nbytes
    return Need(checkpoints * stored_bytes(state), model_bytes + records * _RECORD_BYTES)


class Measured(NamedTuple):
    """The fields of a record that are None unless the node computes metrics itself."""

    metrics: MetricValues | None = None
    overall: MetricValues | None = None


class Measurer:
    """Computes the metrics that `handling` leaves to a node. A fault in them costs the run only those."""

    def __init__(
        self,
        experiment: Experiment,
        handling: Handling,
        builder: AnyBuilder,
        problem: Problem,
        is_first: bool,
    ) -> None:
        """`is_first` tells whether this is the first of the nodes that are present."""
        self._builder = builder
        self._problem = problem
        self._is_on = handling.nodes_measure
        has_overall = bool(getattr(experiment.problem, "metrics", None))
        self._measures_overall = has_overall and is_first and handling.first_node_measures_overall

    def measure(self, z: Array, setup: Setup) -> Measured:
        if not self._is_on:
            return Measured()
        problem = self._problem
        x, y = z[: problem.dim_x], z[problem.dim_x :]
        try:
            metrics = finite(measured(problem, x, y))
            if not self._measures_overall:
                return Measured(metrics)
            overall = self._builder.remaining_metrics(setup.seed or 0, setup.info, {})
            return Measured(metrics, finite(overall(problem.arrays.get(x), problem.arrays.get(y))))
        except ZomaError as error:
            log.warning("the problem's metrics could not be computed: %s", error)
            self._is_on = False
            return Measured()


def finite(metrics: dict[str, float]) -> MetricValues:
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}
