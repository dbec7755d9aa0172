"""What all nodes decide between rounds, from numbers that they pool: the steps, and whether to end.

Every node runs this after the same rounds and gets the same pooled numbers, so all decide alike.

`done` is the number of rounds that are complete, and `stepped` that of those with the paper's update.
`state.deciding(...)` is the state with those of its
decisions changed. Within a budget, `decisions.spent` looks ahead: it bounds the oracle calls of all nodes
up to the end of the next round.
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node.method.agreement import Agreement
from zoma_node.method.arrays import Array, HostArray
from zoma_node.method.budget import CallBudget
from zoma_node.method.cadence import Cadence
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.node_estimator import NodeEstimator
from zoma_node.method.readings import GradientSketches, OwnReading, projected_gradients
from zoma_node.method.sketch import length, sketch
from zoma_node.method.state import ENDINGS, NOT_ENDED, Decisions, State
from zoma_node.method.step_rule import StepRule
from zoma_node.method.stepper import Stepper
from zoma_node.method.tuner import Tuner

_EACH_ROUND = Cadence(1)


@dataclass(frozen=True)
class Limits:
    """A run may end by any of the first three, whose names `ENDINGS` lists."""

    max_calls: int | None = None
    tolerance: float | None = None
    max_seconds: float | None = None
    checks: Cadence = _EACH_ROUND  # of the tolerance
    spent_before: int = 0  # oracle calls of earlier stages, under `min_nodes`


@dataclass(frozen=True)
class Steering:
    nodes: LocalNodes
    stepper: Stepper  # with the steps that the run begins with
    tuner: Tuner
    limits: Limits = Limits()
    agreement: Agreement | None = None  # where all nodes must hold one model
    gradient_sketches: GradientSketches = projected_gradients
    records_pool: bool = False  # whether records use the pool too, whose bytes are then counted here

    @property
    def is_idle(self) -> bool:
        """Whether `update` would never change anything."""
        has_limit = self.limits.max_calls or self.limits.tolerance
        return not (self.tuner.is_adaptive or self.agreement or has_limit or self.records_pool)

    def init(self, z: Array) -> Decisions:
        step_x, step_y = self.stepper.steps
        return Decisions(step_x, step_y, pooled_bytes=self.nodes.pool.sent, tuning=self.tuner.init(z))

    def begin(self, state: State, done: int) -> State:
        """Fit a state to this run's steps and limits, which need not be those that it was saved with."""
        pool = self.nodes.pool
        pool.ignore_sent()  # the state already counts what was sent to set the run up
        if self.agreement:
            state = self.agreement.check(state, done)
            if done > 0:
                pool.ignore_sent()  # a resumed run must count the same bytes as an unbroken one
            state = self._with_pooled_bytes(state)
        state = self.tuner.begin(state, done - state.decisions.searches, self.stepper)
        # This is called for its effect on the estimators, whose batches the budget below goes by.
        self.step_rule(state)
        # A run stays ended unless the user has changed the limit that ended it.
        ended_by = ENDINGS[state.decisions.ending]
        if ended_by and getattr(self.limits, ended_by) == state.decisions.ended_at:
            return state
        state = self._keep_to_budget(state.deciding(ending=NOT_ENDED), done, is_start=True)
        return self._with_pooled_bytes(state)

    def step_rule(self, state: State) -> StepRule | None:
        """How the next rounds step. This also sets the estimators to what the tuner has decided."""
        return self.tuner.step_rule(state.decisions, self.nodes, self.stepper)

    def search(self, state: State, done: int) -> tuple[State, StepRule | None]:
        """Let the tuner make the round. If it gives a step rule, the round still needs the paper's update."""
        calls_before = self.nodes.trial_calls
        state = self._with_calls_since(calls_before, self.tuner.search(state, done, self.nodes, self.stepper))
        rule = self.step_rule(state)
        return (state if rule else state.deciding(searches=state.decisions.searches + 1)), rule

    def update(self, state: State, done: int, rule: StepRule | None) -> tuple[State, StepRule | None]:
        """The state and the step rule to go on with, once so many rounds are done."""
        if rule and state.decisions.tuning:
            stepped = done - state.decisions.searches
            calls_before = self.nodes.trial_calls
            state = self.tuner.update(state, stepped, self.nodes, rule.stepper)
            state = self._with_calls_since(calls_before, state)
            if state.decisions.tuning and state.decisions.tuning.began == stepped:
                rule = self.step_rule(state)
        if self._meets_tolerance(state, done):
            state = self._ended(state, "tolerance")
        if self.limits.max_calls and not state.decisions.ending:
            state = self._keep_to_budget(state, done)
        if self.agreement and self.agreement.is_due(state, done):
            state = self.agreement.check(state, done)
        return self._with_pooled_bytes(state), rule

    def end_by_time(self, state: State, done: int) -> State:
        """End the run by `max_seconds`. All nodes must do so after the same round."""
        # The last round's models must be compared. If that was due anyway, `update` has done it.
        if self.agreement and not self.agreement.is_due(state, done):
            state = self._with_pooled_bytes(self.agreement.check(state, done))
        return self._ended(state, "max_seconds")

    def model(self, state: State) -> Array:
        """What the run would give as its result now."""
        return self.tuner.model(state)

    def readings(self, state: State) -> HostArray:
        """A row for each local node: its objective's value, and then a sketch of its gradient estimate.

        Both have the node's weight, and the value has the user's sign. If the tuner has measured the
        result, each row has what it found.
        """
        by_node = state.estimate.by_node
        measured = self.tuner.measured(state.decisions)
        if measured:
            value = self.nodes.estimators[0].grace.probing.sign * measured.value
            return np.tile(np.r_[value, sketch(measured.gradient)], (len(by_node), 1))
        values = [
            [estimator.grace.probing.weight * estimate.objective(self.stepper.blocks.arrays)]
            for estimator, estimate in zip(self.nodes.estimators, by_node, strict=True)
        ]
        sketches = self.gradient_sketches(state, self.stepper, self.tuner.units(state.decisions))
        return np.concatenate([values, sketches], axis=1)

    def own_readings(self, state: State, readings: HostArray) -> list[OwnReading]:
        """That of each local node. It takes the state's `readings`."""
        return [self._own_reading(state, node, reading) for node, reading in enumerate(readings)]

    def _own_reading(self, state: State, node: int, reading: HostArray) -> OwnReading:
        grace = self.nodes.estimators[node].grace
        estimate = state.estimate.by_node[node]
        weight = grace.probing.weight
        measured = self.tuner.measured(state.decisions)
        if measured:
            value = grace.probing.sign * float(measured.own_values[node]) / weight
            return OwnReading(value, float(measured.own_slopes[node]) / weight, estimate.noise, weight)
        shares_estimates = self.agreement is not None  # then g is the mean of all nodes'
        slope = math.sqrt(estimate.grace.own_squared_slope) if shares_estimates else length(reading[1:])
        return OwnReading(float(reading[0]) / weight, slope / weight, estimate.noise, weight)

    def _meets_tolerance(self, state: State, done: int) -> bool:
        """Whether a check is due, and finds the mean gradient estimate within the tolerance."""
        tolerance = self.limits.tolerance
        if not tolerance or not self.limits.checks.is_due(done):
            return False
        measured = self.tuner.measured(state.decisions)
        if measured:  # a gradient of exactly 0 may only mean that it has not been measured, or a plateau
            findings = self.tuner.findings(state.decisions)
            is_known = measured.gradient.any() or bool(findings and findings.evidence)
            return is_known and length(sketch(measured.gradient)) <= tolerance
        pool = self.nodes.pool
        stepped = done - state.decisions.searches
        gradients = self.readings(state)[:, 1:]
        # A node whose objective has always failed has an estimate of zero, which says nothing. Its NaN
        # spreads to the mean, and makes the comparison below false.
        gradients[[estimate.has_only_failed(stepped) for estimate in state.estimate.by_node]] = np.nan
        mean_gradient = pool.total(gradients) / pool.nodes
        # A tuner holds the steps at zero until it has measured the problem.
        is_still_measuring = self.tuner.is_adaptive and not any(state.decisions.steps)
        # Until their first exchange, the gradients also vanish when each node is at an optimum of its own.
        has_exchanged = stepped >= self.stepper.local_steps or pool.nodes == 1
        return length(mean_gradient) <= tolerance and has_exchanged and not is_still_measuring

    def _keep_to_budget(self, state: State, done: int, *, is_start: bool = False) -> State:
        """End the run unless the next round is sure to fit in `max_calls`."""
        if not self.limits.max_calls:
            return state.recounting()
        budget = CallBudget(self.nodes, self.limits.max_calls, self.limits.spent_before)
        stepped = done - state.decisions.searches

        def round_calls(estimator: NodeEstimator, on_any_node: bool) -> int:
            update_calls = estimator.most_calls(stepped, on_any_node=on_any_node)
            return self.tuner.most_calls(state.decisions, stepped, self.nodes, update_calls)

        # A restored state has its next round counted already, so the start must not add it again.
        find_bound = budget.bound_at_start if is_start else budget.bound
        state = state.deciding(spent=find_bound(state, done, round_calls))
        return self._ended(state, "max_calls") if state.decisions.spent > budget.limit else state

    def _with_calls_since(self, calls_before: int, state: State) -> State:
        """The state with the oracle calls counted that the tuner has made since, and their noise noted."""
        calls = self.nodes.trial_calls - calls_before
        if not calls:
            return state
        by_node = zip(state.estimate.by_node, self.nodes.estimators, strict=True)
        noted = [estimate.with_noise(estimator.grace.trials.noise) for estimate, estimator in by_node]
        state = state._replace(estimate=state.estimate.with_nodes(noted))
        return state.deciding(tuning_calls=state.decisions.tuning_calls + calls)

    def _with_pooled_bytes(self, state: State) -> State:
        """The state with the bytes counted that the pool has sent since the last time."""
        sent = self.nodes.pool.newly_sent()
        return state.deciding(pooled_bytes=state.decisions.pooled_bytes + sent) if sent else state

    def _ended(self, state: State, key: str) -> State:
        return state.deciding(ending=ENDINGS.index(key), ended_at=float(getattr(self.limits, key)))
