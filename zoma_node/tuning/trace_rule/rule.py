"""The tuner of the trace rule."""

import math
from dataclasses import dataclass

import numpy as np

from zoma_node import log
from zoma_node.method.arrays import Array
from zoma_node.method.blocks import Blocks, Pair
from zoma_node.method.findings import Findings
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.presets import Parameters
from zoma_node.method.sketch import length, sketch_of
from zoma_node.method.state import Decisions, State
from zoma_node.method.step_rule import Carried, StepRule
from zoma_node.method.stepper import Stepper
from zoma_node.method.storing import Stored
from zoma_node.method.tempering import Tempering
from zoma_node.method.tuner import Tuner
from zoma_node.tuning.common import released
from zoma_node.tuning.common.algebra import Vector
from zoma_node.tuning.common.given import Given
from zoma_node.tuning.common.rooms import room
from zoma_node.tuning.common.survey import NOISY
from zoma_node.tuning.trace_rule import evidence, games, share, steps, windows
from zoma_node.tuning.trace_rule.evidence import Found
from zoma_node.tuning.trace_rule.state import Curvature, Gains, TraceTuning
from zoma_node.tuning.trace_rule.steps import Circumstances

MANY_UNKNOWNS = 1000  # from which on this rule is used

_CURVATURE_KEPT = 0.6  # of the weight of the earlier trials, in each window
_NOISE_KEPT = 0.5  # of the variance
_NOISE_FALL = 8.0  # a measurement so far below that is no chance: rounding falls with the values

_FIRST_REACHES_IN_SIZE = 16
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
    local_nodes: int

    def init(self, z: Array) -> TraceTuning:
        by_node = np.zeros(self.local_nodes)
        return TraceTuning(
            earlier_y=z[..., self.blocks.dim_x :] * 1,
            probes=np.array(self.first_probes),
            gains=Gains(values=np.zeros((self.local_nodes, 0)), first_values=np.zeros((self.local_nodes, 0))),
            recent_slopes=np.zeros((self.local_nodes, 2)),
            typical_slopes=by_node.copy(),
            summed_slopes=by_node.copy(),
            slope_rounds=by_node.copy(),
        )

    def upgraded(self, checkpoint: Stored) -> Stored:
        return released.without_old_trace_rule(checkpoint)

    def begin(self, state: State, stepped: int, stepper: Stepper) -> State:
        tuning = _tuning_in(state.decisions)
        if tuning.began >= 0:
            return state
        tuning.began = stepped
        tuning.due = stepped + 1
        position = stepper.rescaled(state.position, state.decisions.steps, (0.0, 0.0))
        return state._replace(position=position).deciding(step_x=0.0, step_y=0.0).recounting()

    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule:
        tuning = _tuning_in(decisions)
        for estimator, typical in zip(nodes.estimators, tuning.typical_slopes.tolist(), strict=True):
            differences = estimator.grace.differences
            differences.set_smoothing(tuning.probes.tolist())
            differences.tempering = Tempering(differences.stencil, typical, tuning.tempering)
        carried = Carried(tuning.began, tuning.carried.tolist())
        return StepRule(stepper.with_steps(decisions.steps), tuning.optimism, carried=carried)

    def most_calls(self, decisions: Decisions, stepped: int, nodes: LocalNodes, update_calls: int) -> int:
        tuning = _tuning_in(decisions)
        if stepped + 1 != tuning.due:
            return update_calls
        plan = windows.plan(tuning, tuning.reaches, self._directions(nodes), nodes.pool.nodes)
        return update_calls + plan.most_calls(is_game=self.blocks.dim_y > 0)

    def choices(self, decisions: Decisions) -> dict[str, float]:
        tuning = _tuning_in(decisions)
        return self.given.with_choices(
            decisions.steps, tuning.probes.tolist(), self.blocks.dim_y, tuning.optimism
        )

    def findings(self, decisions: Decisions) -> Findings:
        return evidence.findings(_tuning_in(decisions).gains)

    def update(self, state: State, stepped: int, nodes: LocalNodes, stepper: Stepper) -> State:
        tuning = _tuning_in(state.decisions)
        evidence.note_slopes(tuning, nodes, self._directions(nodes))
        if stepped != tuning.due:
            return state
        z = state.position.z
        old_steps = np.array(state.decisions.steps)
        old_look_ahead = tuning.optimism * old_steps
        new_steps = self._end_window(tuning, z, old_steps, nodes, stepper)
        tuning.carried = old_look_ahead / np.where(new_steps, new_steps, np.inf)
        tuning.earlier_y = z[..., self.blocks.dim_x :] * 1
        tuning.began = stepped
        tuning.due = stepped + windows.next_rounds(tuning, self._directions(nodes))
        step_x, step_y = new_steps.tolist()
        position = stepper.rescaled(state.position, state.decisions.steps, (step_x, step_y))
        return state._replace(position=position).deciding(step_x=step_x, step_y=step_y)

    def _end_window(
        self, tuning: TraceTuning, z: Array, old_steps: Vector, nodes: LocalNodes, stepper: Stepper
    ) -> Vector:
        """Measure, and return the next steps."""
        sizes = self._entry_sizes(z, nodes)
        least_move = _LEAST_ROUNDINGS * self.blocks.arrays.eps * sizes
        widest = _WIDEST * np.maximum(sizes, 1.0)
        first_reaches = np.where(sizes, sizes, 1.0) / _FIRST_REACHES_IN_SIZE
        reaches = np.where(tuning.reaches, tuning.reaches, first_reaches).clip(least_move, widest)
        plan = windows.plan(tuning, reaches, self._directions(nodes), nodes.pool.nodes)
        found = evidence.gathered(tuning, plan, nodes, z)
        rounds = tuning.due - tuning.began
        tuning.rounds += rounds

        new_steps = _AFTER_FAILURE * old_steps
        tuning.reaches = _AFTER_FAILURE * reaches
        if found.sums.trials:
            self._note_measurements(tuning, found)
            now = self._circumstances(tuning, found, reaches, nodes, stepper)
            evidence.note_gains(tuning.gains, found, old_steps[0], rounds, now)
            new_steps = self._choose(tuning, old_steps, now, least_move)
            if found.sums.trials == plan.trials:  # no trial has failed
                tuning.reaches = np.minimum(steps.next_reaches(new_steps, now), widest)
            if steps.is_drowned(now) and tuning.reaches[0] > reaches[0]:  # wider trials will tell more
                tuning.curvature = Curvature()
                tuning.share = 0.0
        evidence.begin_window(tuning, found)
        return new_steps

    @property
    def _dims(self) -> Vector:
        return np.array([self.blocks.dim_x, max(1, self.blocks.dim_y)], float)

    def _directions(self, nodes: LocalNodes) -> int:
        """The independent ones of all nodes in a round, or as many as would leave the same noise."""
        at_full_work = self.parameters.batch * self.parameters.stencil.slopes_a_sample * nodes.pool.nodes
        return max(1, round(at_full_work * nodes.estimators[0].grace.work.effective))

    def _entry_sizes(self, z: Array, nodes: LocalNodes) -> Vector:
        """The user's scale of each block, or else its typical entry on the node where that is greatest."""
        blocks = self.blocks
        lengths = [[length(sketch_of(part, blocks.arrays)) for part in row] for row in blocks.parts(z)]
        greatest = nodes.pool.total(np.broadcast_to(lengths, (len(nodes.estimators), 2)), maxima=2)
        given = np.array([scales.max(initial=0.0) for scales in self.given.scales])
        return np.where(given, given, greatest / np.sqrt(self._dims))

    def _note_measurements(self, tuning: TraceTuning, found: Found) -> None:
        sums = found.sums
        if math.sqrt(sums.repeat_variance) > _JITTER * sums.level:
            log.warning(NOISY)
        kept = 0.0 if tuning.is_afresh else _NOISE_KEPT
        earlier_variance = tuning.value_noise * tuning.value_noise
        blended = math.sqrt(kept * earlier_variance + (1 - kept) * sums.noise * sums.noise)
        tuning.value_noise = min(blended, _NOISE_FALL * sums.noise)
        tuning.curvature = tuning.curvature.blended(found.curvature, _CURVATURE_KEPT)
        if not self.blocks.dim_y and math.isfinite(found.rise):  # a game's value may rise for good reason
            tuning.gains.rise = found.rise
            tuning.gains.rise_error = found.rise_error

    def _circumstances(
        self, tuning: TraceTuning, found: Found, reaches: Vector, nodes: LocalNodes, stepper: Stepper
    ) -> Circumstances:
        oracle = nodes.estimators[0].oracle
        directions = self._directions(nodes)
        # A node that mixes only with its neighbours keeps more of its own noise.
        averaged = directions / (math.sqrt(nodes.pool.nodes) if stepper.exchanges else 1) * stepper.stability
        diameters = [
            room(oracle.constraint_x, oracle.dim_x).diameter,
            room(oracle.constraint_y, oracle.dim_y).diameter,
        ]
        return Circumstances(
            rounds=tuning.rounds,
            directions=directions,
            own_directions=max(1, directions // nodes.pool.nodes) if stepper.exchanges else directions,
            averaged_directions=averaged,
            rooms=diameters / np.sqrt(self._dims),
            squared_slopes=found.squared_slopes,
            curvature=tuning.curvature,
            noise=tuning.value_noise,
            reaches=reaches,
        )

    def _choose(
        self, tuning: TraceTuning, old_steps: Vector, now: Circumstances, least_move: Vector
    ) -> Vector:
        """Returns the steps, and notes in `tuning` all that goes with them."""
        old_share = tuning.share
        tuning.share = share.next_share(old_share, tuning.gains, now)
        longest = np.full(2, np.inf)
        if old_share:
            look_ahead = old_steps * (1 + tuning.optimism)
            longest = steps.longest_after(look_ahead, tuning.share / old_share, tuning.pooled_slopes, now)
        if tuning.optimism:
            games.note_slopes(tuning.modes, self._dims, old_steps, now.squared_slopes)
        # The game's stability is judged with the user's step for y, and may then shorten x's alone.
        wanted = self._with_given_step(steps.next_steps(tuning.share, longest, now))
        play = games.stable_play(wanted, self._dims, tuning.modes, self.given.optimism, now)
        new_steps = self._with_given_step(play.steps)
        tuning.optimism = play.optimism
        stencil = self.parameters.stencil
        if play.optimism:
            tuning.tempering = games.TEMPERING
        else:
            tuning.tempering = steps.next_tempering(new_steps[0], stencil.slopes_a_sample, now)
        entry_probes = np.maximum(steps.next_entry_probes(new_steps, now, stencil.is_two_sided), least_move)
        tuning.probes = np.array(self.given.probes((entry_probes * np.sqrt(self._dims)).tolist()))
        return new_steps

    def _with_given_step(self, chosen: Vector) -> Vector:
        return chosen if self.given.step_y is None else np.array([chosen[0], self.given.step_y])
