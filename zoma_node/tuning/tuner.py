"""Chooses steps, smoothing and optimism, a window of rounds at a time."""

from dataclasses import dataclass

import numpy as np

from zoma_node.method.arrays import Array
from zoma_node.method.blocks import Blocks
from zoma_node.method.local_nodes import LocalNodes
from zoma_node.method.state import Decisions, State
from zoma_node.method.step_rule import StepRule
from zoma_node.method.stepper import Stepper
from zoma_node.method.tuner import Tuner
from zoma_node.tuning import descent, pacing, starting
from zoma_node.tuning.estimator import tuned_grace
from zoma_node.tuning.review import Review, tuning_in
from zoma_node.tuning.state import DESCENDING, PACING, Anchor, Given, Height, Tuning

# By the rule that is in force.
_REVIEWS = (starting.review, descent.review, pacing.review)
_MOST_CALLS = (starting.most_calls, descent.most_calls, pacing.most_calls)


@dataclass(frozen=True)
class WindowTuner(Tuner):
    blocks: Blocks
    given: Given

    def init(self, z: Array) -> Tuning:
        probes = tuple(given or starting.FIRST_PROBE for given in self.given.smoothing)
        return Tuning(Anchor(z, z, z), z, z * 0, pacing.init(z, self.blocks), probes)

    def begin(self, state: State, first: int, stepper: Stepper) -> State:
        """A run that had other steps until now starts afresh from where it is."""
        tuning = tuning_in(state.decisions)
        if tuning.began >= 0:
            return state
        tuning = tuning._replace(began=first, due=first + 1, fresh_at=first)
        position = stepper.with_correction(state.position, stepper.correction(state.position) * 0)
        return state._replace(position=position).deciding(step_x=0.0, step_y=0.0, spent=0, tuning=tuning)

    def step_rule(self, decisions: Decisions, nodes: LocalNodes, stepper: Stepper) -> StepRule:
        tuning = tuning_in(decisions)
        for estimator in nodes.estimators:
            tuned_grace(estimator).tune(tuning)
        bounds = None
        if any(tuning.clip):
            clip = self.blocks.spread([limit or np.inf for limit in tuning.clip])
            bounds = tuning.anchor.anchor_g - clip, tuning.anchor.anchor_g + clip
        return StepRule(stepper.with_steps(decisions.steps), self._optimism(tuning), tuning.fresh_at, bounds)

    def update(self, state: State, done: int, nodes: LocalNodes, stepper: Stepper) -> State:
        tuning = tuning_in(state.decisions)
        if tuning.rule == PACING:
            state = state.deciding(tuning=pacing.followed(tuning, state.position.z, done))
        if done != tuning.due:
            return state
        return _REVIEWS[tuning.rule](Review(state, done, nodes, stepper, self.blocks, self.given))

    def most_calls(self, decisions: Decisions, done: int, nodes: LocalNodes) -> int:
        tuning = tuning_in(decisions)
        return _MOST_CALLS[tuning.rule](tuned_grace(nodes.estimators[0])) if done == tuning.due else 0

    def model(self, state: State) -> Array:
        """What the run gives as its result, which is never a mere trial where values can be compared."""
        tuning = tuning_in(state.decisions)
        z = state.position.z
        dim_x = self.blocks.dim_x
        if tuning.rule == PACING and tuning.pacing.jumps:  # the mean of several maxima in y is no maximum
            return self.blocks.arrays.xp.concatenate([tuning.result[..., :dim_x], z[..., dim_x:]], axis=-1)
        is_averaged = tuning.rule == PACING and pacing.averages(tuning)
        return tuning.result if is_averaged or self.measured(state) else z

    def measured(self, state: State) -> Height | None:
        tuning = tuning_in(state.decisions)
        if tuning.rule == DESCENDING and tuning.descent.descents:
            return Height(*tuning.descent.at_best)
        return None

    def choices(self, decisions: Decisions) -> dict[str, float]:
        tuning = tuning_in(decisions)
        return self.given.with_choices(
            decisions.steps, tuning.probes, self.blocks.dim_y, self._optimism(tuning)
        )

    def _optimism(self, tuning: Tuning) -> float:
        if self.given.optimism is not None:
            return self.given.optimism
        return float(tuning.rule == PACING and self.blocks.dim_y > 0)
