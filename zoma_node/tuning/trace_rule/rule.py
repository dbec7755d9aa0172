"""The tuner of the trace rule. It keeps a few numbers, and no vector of x's size.

At the end of a window, three values along a direction tell S and T (see `steps.py`). The change over the
window in the values of the same few samples tells ρ.
"""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import Array
from zoma_node.method.blocks import Blocks, Pair
from zoma_node.method.draws import ceil_divide
from zoma_node.method.findings import Findings
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.presets import Parameters
from zoma_node.method.sketch import length, sketch
from zoma_node.method.state import Decisions, State
from zoma_node.method.step_rule import StepRule
from zoma_node.method.stepper import Stepper
from zoma_node.method.storing import Stored
from zoma_node.method.tuner import Tuner
from zoma_node.tuning.common import released
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.common.given import Given
from zoma_node.tuning.common.rooms import room
from zoma_node.tuning.common.survey import NOISY
from zoma_node.tuning.trace_rule import probes, steps
from zoma_node.tuning.trace_rule.steps import Circumstances, TraceTuning

MANY_UNKNOWNS = 1000  # from which on this rule is used

_SHORTEST_WINDOW = 3
_LONGEST_WINDOW = 100
_WINDOWS_IN_RUN = 4  # a window is that part of the rounds so far
_FEWEST_TRIALS = 4  # of all nodes together
_MOST_TRIALS = 32  # of one node
_DIRECTIONS_A_TRIAL = 20  # so that the trials take about a tenth of the calls
_KEPT = 0.6  # of the moments, from one window to the next
_SIGNAL_KEPT = 0.8  # of the weight of the earlier estimates of ρ, which are noisier
_FIRST_REACHES_IN_SIZE = 100
_WIDEST = 16  # times the size of an entry, for a reach that feels nothing
_LEAST_ROUNDINGS = 1000  # of an entry, for a reach or a probe
_JITTER = 1e-5  # of the values. Less than that is a device's rounding, and no noise
_AFTER_FAILURE = 0.25


def _tuning_in(decisions: Decisions) -> TraceTuning:
    assert isinstance(decisions.tuning, TraceTuning)
    return decisions.tuning


@dataclass(frozen=True)
class TraceTuner(Tuner):
    blocks: Blocks
    given: Given
    parameters: Parameters
    first_probes: Pair

    def init(self, z: Array) -> TraceTuning:
        return TraceTuning(z[..., self.blocks.dim_x :] * 1, np.array(self.first_probes))

    def upgraded(self, checkpoint: Stored) -> Stored:
        return released.with_trace_fields(checkpoint)

    def begin(self, state: State, stepped: int, stepper: Stepper) -> State:
        tuning = _tuning_in(state.decisions)
        if tuning.began >= 0:
            return state
        tuning.began = stepped
        tuning.due = stepped + 1
        position = stepper.rescaled(state.position, state.decisions.steps, (0.0, 0.0))
        return state._replace(position=position).deciding(step_x=0.0, step_y=0.0).recounting()

    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule:
        for estimator in nodes.estimators:
            estimator.grace.differences.set_smoothing(_tuning_in(decisions).probes.tolist())
        return StepRule(stepper.with_steps(decisions.steps), self.given.optimism or 0.0)

    def most_calls(self, decisions: Decisions, stepped: int, nodes: LocalNodes, update_calls: int) -> int:
        tuning = _tuning_in(decisions)
        if stepped + 1 != tuning.due:
            return update_calls
        trials = self._trials(tuning.due, nodes)
        return update_calls + probes.most_calls(trials, tuning.watched_samples, is_game=self.blocks.dim_y > 0)

    def choices(self, decisions: Decisions) -> dict[str, float]:
        smoothing = _tuning_in(decisions).probes.tolist()
        return self.given.with_choices(decisions.steps, smoothing, self.blocks.dim_y, optimism=0.0)

    def findings(self, decisions: Decisions) -> Findings:
        return Findings("trace")

    def update(self, state: State, stepped: int, nodes: LocalNodes, stepper: Stepper) -> State:
        tuning = _tuning_in(state.decisions)
        if stepped != tuning.due:
            return state
        z = state.position.z
        sizes = self._entry_sizes(z, nodes)
        least_move = _LEAST_ROUNDINGS * self.blocks.arrays.eps * sizes
        reaches = np.where(
            tuning.reaches, tuning.reaches, np.where(sizes, sizes, 1.0) / _FIRST_REACHES_IN_SIZE
        )
        reaches = reaches.clip(least_move, _WIDEST * np.maximum(sizes, 1.0))
        is_first = not tuning.moments.squared_slopes.any()
        plan = probes.Plan(
            stepped, self._trials(stepped, nodes), reaches, is_first, tuning.began, tuning.watched_samples
        )
        sums = nodes.ask(
            lambda estimator, z, y: probes.measure(estimator.grace, z, y, plan), z, tuning.earlier_y
        )
        found = probes.Found.of(nodes.pool.total(sums))

        old_steps = np.array(state.decisions.steps)
        if found.worked:
            self._learn(tuning, found, old_steps[0], stepped, nodes.pool.nodes)
        now = self._circumstances(tuning, found, plan, nodes, stepper)
        new_steps = steps.next_steps(tuning, old_steps, now) if found.worked else _AFTER_FAILURE * old_steps
        if found.worked and self.given.step_y is not None:
            new_steps[1] = self.given.step_y

        rounds = min(_LONGEST_WINDOW, max(_SHORTEST_WINDOW, stepped // _WINDOWS_IN_RUN))
        moves = new_steps * np.sqrt(tuning.moments.squared_slopes / now.directions)  # of an entry in a round
        entry_probes = steps.next_entry_probes(
            tuning.moments, moves, now, self.parameters.differences == "one-sided"
        )
        tuning.probes = np.array(
            self.given.probes((np.maximum(entry_probes, least_move) * self._roots).tolist())
        )
        have_all_worked = found.worked == plan.trials * nodes.pool.nodes
        tuning.reaches = _AFTER_FAILURE * reaches
        tuning.watched_samples = 0
        if have_all_worked:
            tuning.reaches = steps.next_reaches(tuning.moments, moves * math.sqrt(rounds), now)
            tuning.watched_samples = plan.trials
        tuning.watched_value = found.value
        tuning.earlier_y = z[..., self.blocks.dim_x :] * 1
        tuning.began = stepped
        tuning.due = stepped + rounds
        step_x, step_y = new_steps.tolist()
        position = stepper.rescaled(state.position, state.decisions.steps, (step_x, step_y))
        return state._replace(position=position).deciding(step_x=step_x, step_y=step_y)

    @property
    def _roots(self) -> Vector:
        roots: Vector = np.sqrt(np.array([self.blocks.dim_x, max(1, self.blocks.dim_y)], float))
        return roots

    def _entry_sizes(self, z: Array, nodes: LocalNodes) -> Vector:
        """The user's scale of each block, or else its typical entry on the node where that is greatest."""
        lengths = [[length(sketch(part)) for part in self.blocks.split(row)] for row in self.blocks.rows(z)]
        sizes = nodes.pool.total(np.broadcast_to(lengths, (len(nodes.estimators), 2)), maxima=2) / self._roots
        given = np.array([scales.max(initial=0.0) for scales in self.given.scales])
        return np.where(given, given, sizes)

    def _trials(self, stepped: int, nodes: LocalNodes) -> int:
        rounds = min(_LONGEST_WINDOW, stepped // _WINDOWS_IN_RUN)
        fewest = ceil_divide(_FEWEST_TRIALS, nodes.pool.nodes)
        return min(_MOST_TRIALS, max(fewest, rounds * self.parameters.batch // _DIRECTIONS_A_TRIAL))

    def _circumstances(
        self, tuning: TraceTuning, found: probes.Found, plan: probes.Plan, nodes: LocalNodes, stepper: Stepper
    ) -> Circumstances:
        oracle = nodes.estimators[0].oracle
        directions = self.parameters.batch * nodes.pool.nodes
        # A node that mixes only with its neighbours keeps more of its own noise.
        averaged = directions / (math.sqrt(nodes.pool.nodes) if stepper.exchanges else 1) * stepper.stability
        diameters = [
            room(oracle.constraint_x, oracle.dim_x).diameter,
            room(oracle.constraint_y, oracle.dim_y).diameter,
        ]
        noise = max(tuning.value_noise, self.blocks.arrays.eps * found.level)
        return Circumstances(plan.key, directions, averaged, diameters / self._roots, noise, plan.reaches)

    def _learn(
        self, tuning: TraceTuning, found: probes.Found, step: float, stepped: int, node_count: int
    ) -> None:
        moments = tuning.moments.blended(found.moments, _KEPT if tuning.moments.squared_slopes.any() else 0.0)
        tuning.moments = moments
        noise = math.sqrt(found.variance)
        if noise > max(tuning.value_noise, _JITTER * found.level):
            log.warning(NOISY)
            tuning.value_noise = noise
        squared_slope = moments.squared_slopes[0]
        if not (tuning.watched_samples and step and squared_slope and math.isfinite(found.watched_sum)):
            return
        # A round gains η(ρS − ηST/2n), which is solved for ρ here.
        rounds = stepped - tuning.began
        directions = self.parameters.batch * node_count
        gain = tuning.watched_value - found.watched_sum / (tuning.watched_samples * node_count)
        share = gain / (rounds * step * squared_slope) + step * max(0.0, moments.traces[0]) / (2 * directions)
        weight = rounds * directions * tuning.watched_samples * node_count
        earlier_weight = _SIGNAL_KEPT * tuning.signal_weight
        tuning.signal_weight = earlier_weight + weight
        tuning.signal_share = float(
            (earlier_weight * tuning.signal_share + weight * min(1.0, share)) / tuning.signal_weight
        )
